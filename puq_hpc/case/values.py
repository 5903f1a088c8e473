"""The types of a case's values. Each checks what the user wrote, or refuses it."""

import math
import numbers
import os
import re
import unicodedata
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from puq_hpc.case.paths import existing_file
from puq_hpc.expressions.lexer import NUMBER
from puq_hpc.expressions.parser import Constants, Parsed, parse
from puq_hpc.support.errors import InputError, suggestion

type ValueType = Callable[[Any, str, Scope], Any]
"""From a value and its place to the checked value, or to a `Read` if JSON holds another form."""

_TRUTH = {"true": True, "yes": True, "on": True, "1": True}
_TRUTH |= {"false": False, "no": False, "off": False, "0": False}
_UNITS = {"b": 1} | {
    prefix + suffix: base**power
    for power, prefix in enumerate("kmgt", start=1)
    for suffix, base in (("b", 1000), ("ib", 1024), ("", 1024))  # a bare G is SLURM's
}


def fold(word: object) -> str:
    """Return a key or a choice in lower case, without accents, and with _ between its words."""
    letters = unicodedata.normalize("NFKD", str(word)).strip().lower()
    return re.sub(r"[- ]", "_", "".join(c for c in letters if not unicodedata.combining(c)))


def is_list(value: object) -> bool:
    """Tell whether `value` is a list, or what stands for one in Python."""
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


def is_number(value: object) -> bool:
    """Tell whether `value` is a real number; `true` is not one."""
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def shown(value: object) -> str:
    """Return a short form of a user's value, for a message."""
    if isinstance(value, Mapping) or is_list(value):
        return "a table" if isinstance(value, Mapping) else "a list"
    if isinstance(value, int) and abs(value) > 10**40:
        return "a number of over 40 digits"
    text = repr(value) if isinstance(value, str) else str(value)
    return text.lower() if isinstance(value, bool) else text[:60] + "…" * (len(text) > 60)


@dataclass(frozen=True)
class Scope:
    """What the tables of one case share."""

    name: str
    constants: Constants = field(default_factory=dict)
    dimension: int = 3  # the mesh's, or while that is unknown the most it can be
    used: set[str] = field(default_factory=set)  # the constants and parameters named so far
    centres: Mapping[str, float] = field(default_factory=dict)  # of the random parameters

    def key(self, place: str) -> str:
        """Return the start of a message about `place`, such as "case.toml: rule.points"."""
        return f"{self.name}: {place}" if place else self.name

    def error(self, place: str, text: str) -> InputError:
        """Return the error to raise about `place`."""
        return InputError(text, key=self.key(place))

    def parse(
        self, text: str, place: str, variables: Mapping[str, str], *, random: bool = False
    ) -> Parsed:
        """Parse an expression with the case's constants, and if `random` its parameters."""
        known = {**self.constants, **dict.fromkeys(self.centres)}
        parsed = parse(text, self.key(place), known, variables)
        if not random and (names := parsed.program[-1].parameters):
            raise self.error(
                place,
                f"uses the random parameter {names[0]}, and cannot be random. Parameters may stand "
                "in the field's mean, median, modes and tensor, in the values under [pde], and in "
                "the domain's map and modes.",
            )
        self.used.update(parsed.constants)
        return parsed

    def number(self, value: Any, place: str) -> float:
        """Return a finite number, given as one or as an expression in the constants."""
        if isinstance(value, str):
            return self.parse(value, place, {}).program[-1].value
        if not is_number(value):
            raise self.error(place, f"must be a number, not {shown(value)}.")
        if (isinstance(value, int) and abs(value) > 10**308) or not math.isfinite(value):
            raise self.error(place, f"must be a finite number, not {shown(value)}.")
        return float(value)


class Read[T](NamedTuple):
    """A record, its form in the resolved case, and whether it depends on j."""

    record: T
    resolved: Any
    numbered: bool = False


@dataclass(frozen=True)
class Choice:
    """One of some names."""

    names: Collection[str]

    def __call__(self, value: Any, place: str, scope: Scope) -> str:
        """Return the name in its standard spelling."""
        if (name := fold(value).replace("_", "").lstrip(".")) not in self.names:
            hint = suggestion(str(value), self.names)
            raise scope.error(place, f"unknown choice {shown(value)}. {hint}")
        return name


@dataclass(frozen=True)
class Whole:
    """A whole number from `least` to `most`."""

    least: int
    most: int

    def __call__(self, value: Any, place: str, scope: Scope) -> int:
        """Return the number."""
        text = value.strip() if isinstance(value, str) else ""
        if re.fullmatch(r"[1-9]\d{0,2}([.,]\d{3})+", text):
            raise scope.error(place, f"{text!r} is ambiguous. Write it without a point or comma.")
        if re.fullmatch(r"[0-9]{1,40}", text):
            value = int(text)  # a seed may have more digits than a float
        if not (is_number(value) and isinstance(value, numbers.Integral)):
            value = scope.number(value, place)
            if not value.is_integer():
                raise scope.error(place, f"must be a whole number, not {value!r}.")
        if (whole := int(value)) < self.least:
            raise scope.error(place, f"must be at least {self.least}, not {shown(whole)}.")
        if whole > self.most:
            raise scope.error(place, f"{shown(whole)} is over the limit of {self.most:,}.")
        return whole


@dataclass(frozen=True)
class Real:
    """A number strictly between `above` and `below`."""

    above: float = 0.0
    below: float = math.inf

    def __call__(self, value: Any, place: str, scope: Scope) -> float:
        """Return the number."""
        if not self.above < (number := scope.number(value, place)) < self.below:
            upper = f" and below {self.below:g}" if self.below < math.inf else ""
            raise scope.error(place, f"must be above {self.above:g}{upper}, not {number:g}.")
        return number


def read_flag(value: Any, place: str, scope: Scope) -> bool:
    """Read true or false."""
    if fold(value) not in _TRUTH:
        raise scope.error(place, f"must be true or false, not {shown(value)}.")
    return _TRUTH[fold(value)]


def read_vector(value: Any, place: str, scope: Scope) -> Read[tuple[float, ...]]:
    """Read a number for each direction, given as a list or as one number."""
    items = value if is_list(value) else [value]
    if not 1 <= len(items) <= 3:
        raise scope.error(
            place, f"has {len(items)} numbers. Give 1 to 3, with a point in each decimal."
        )
    vector = [scope.number(item, place) for item in items]
    return Read(tuple(vector), vector)


def read_name(value: Any, place: str, scope: Scope) -> str:
    """Read a name, exactly as it is written."""
    if not isinstance(value, str | int):
        raise scope.error(place, f"must be a name in quotes, not {shown(value)}.")
    return str(value)


def read_path(value: Any, place: str, scope: Scope) -> Read[Path]:
    """Read the path of a file that exists. Loading has made it absolute."""
    if not isinstance(value, str | os.PathLike) or not str(value).strip():
        raise scope.error(place, f"must be the path of a file, in quotes, not {shown(value)}.")
    path = existing_file(value, scope.key(place))
    return Read(path, str(path))


def read_seconds(value: Any, place: str, scope: Scope) -> float:
    """Read a length of time."""
    if (seconds := scope.number(value, place)) < 0:
        raise scope.error(place, f"must be 0 seconds or more, not {seconds:g}.")
    return seconds


def read_size(value: Any, place: str, scope: Scope) -> int:
    """Read an amount of memory, into bytes."""
    match = re.fullmatch(rf"({NUMBER})\s*([a-z]*)", shown(value).strip("' ").lower())
    size = float(match[1]) * _UNITS.get(match[2] or "b", 0) if match else 0
    if not 1e6 <= size <= 1e18:
        raise scope.error(
            place, f'must be 1 MB or more, with a unit, such as "4 GB"; not {shown(value)}.'
        )
    return round(size)


def read_petsc(given: Any, place: str, scope: Scope) -> dict[str, str]:
    """Read a table of PETSc's options."""
    if not isinstance(given, Mapping):
        raise scope.error(
            place, f'must be a table such as {{ pc_type = "gamg" }}, not {shown(given)}.'
        )
    options: dict[str, str] = {}
    for key, value in given.items():
        name = str(key).strip().lstrip("-").lower()
        if not re.fullmatch(r"[a-z][a-z0-9_]*", name) or name in options:
            raise scope.error(place, f"{shown(key)} is given twice, or is no option's name.")
        if value is None or isinstance(value, bool):
            value = "false" if value is False else "true"  # a bare flag, as petsc4py writes it
        if not (isinstance(value, str) or is_number(value)):
            raise scope.error(f"{place}.{name}", f"must be text or a number, not {shown(value)}.")
        text = str(value).strip()
        options[name] = text.lower() if name.endswith("_type") else text
    return options
