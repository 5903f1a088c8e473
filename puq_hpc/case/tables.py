"""One table of a case, read key by key into checked values."""

import math
import numbers
import os
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from puq_hpc.case.paths import existing_file
from puq_hpc.expressions.parser import Constants, Parsed, parse
from puq_hpc.support.errors import InputError, suggestion

_TRUTH = {"true": True, "yes": True, "on": True, "1": True}
_TRUTH |= {"false": False, "no": False, "off": False, "0": False}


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
    used: set[str] = field(default_factory=set)  # the constants named so far

    def key(self, place: str) -> str:
        """Return the start of a message about `place`, such as "case.toml: rule.points"."""
        return f"{self.name}: {place}" if place else self.name

    def error(self, place: str, text: str) -> InputError:
        """Return the error to raise about `place`."""
        return InputError(text, key=self.key(place))

    def parse(self, text: str, place: str, variables: Mapping[str, str]) -> Parsed:
        """Parse an expression with the case's constants."""
        parsed = parse(text, self.key(place), self.constants, variables)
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


class Table:
    """A table with known keys, in any letter case. `resolved` gathers what has been read.

    A key whose value is None is absent.
    """

    def __init__(self, given: Any, place: str, known: Sequence[str], scope: Scope) -> None:
        self.place, self.scope = place, scope
        self.values = known_keys(given, place, known, scope)
        self.resolved: dict[str, Any] = {}

    def __contains__(self, key: str) -> bool:
        return key in self.values

    def at(self, key: str) -> str:
        """Return the place of a key in the case."""
        return f"{self.place}.{key}"

    def error(self, key: str, text: str) -> InputError:
        """Return the error to raise about a key."""
        return self.scope.error(self.at(key), text)

    def keep[T](self, key: str, value: T) -> T:
        """Note a key's resolved value, and return it."""
        self.resolved[key] = value
        return value

    def require(self, key: str, remedy: str) -> Any:
        """Return the value of a key that must be given."""
        if key not in self:
            raise self.error(key, f"is missing. {remedy}")
        return self.values[key]

    def forbid(self, keys: Iterable[str], reason: str) -> None:
        """Refuse keys that would have no effect."""
        for key in keys:
            if key in self:
                raise self.error(key, reason)

    def one_of(self, *keys: str) -> str:
        """Return which of some alternatives is given."""
        given = [key for key in keys if key in self]
        if len(given) > 1:
            raise self.scope.error(self.place, f"has both {given[0]} and {given[1]}. Keep one.")
        if not given:
            choices = f"{', '.join(keys[:-1])} or {keys[-1]}"
            raise self.scope.error(self.place, f"needs one of the keys {choices}.")
        return given[0]

    def choice(self, key: str, choices: Iterable[str], default: str | None = None) -> Any:
        """Return one of `choices`."""
        value, known = self.values.get(key, default), list(choices)
        for choice in known:
            if fold(value).replace("_", "").lstrip(".") == choice:
                return self.keep(key, choice)
        raise self.error(key, f"unknown choice {shown(value)}. {suggestion(str(value), known)}")

    def flag(self, key: str, default: bool = False) -> bool:
        """Return true or false."""
        value = self.values.get(key, default)
        if fold(value) not in _TRUTH:
            raise self.error(key, f"must be true or false, not {shown(value)}.")
        return self.keep(key, _TRUTH[fold(value)])

    def integer[D: (int, None)](self, key: str, least: int, most: int, default: D) -> int | D:
        """Return a whole number from `least` to `most`."""
        if key not in self:
            return self.keep(key, default)
        value = self.values[key]
        text = value.strip() if isinstance(value, str) else ""
        if re.fullmatch(r"[1-9]\d{0,2}([.,]\d{3})+", text):
            raise self.error(key, f"{text!r} is ambiguous. Write it without a point or comma.")
        if re.fullmatch(r"[0-9]{1,40}", text):
            value = int(text)  # a seed may have more digits than a float
        if not (is_number(value) and isinstance(value, numbers.Integral)):
            value = self.scope.number(value, self.at(key))
            if not value.is_integer():
                raise self.error(key, f"must be a whole number, not {value!r}.")
        if (whole := int(value)) < least:
            raise self.error(key, f"must be at least {least}, not {shown(whole)}.")
        if whole > most:
            raise self.error(key, f"{shown(whole)} is over the limit of {most:,}.")
        return self.keep(key, whole)

    def real[D: (float, None)](
        self, key: str, default: D, *, above: float = 0.0, below: float = math.inf
    ) -> float | D:
        """Return a number strictly between `above` and `below`."""
        if key not in self:
            return self.keep(key, default)
        value = self.scope.number(self.values[key], self.at(key))
        if not above < value < below:
            upper = f" and below {below:g}" if below < math.inf else ""
            raise self.error(key, f"must be above {above:g}{upper}, not {value:g}.")
        return self.keep(key, value)

    def reals(self, key: str) -> tuple[float, ...]:
        """Return a number for each direction, given as a list or as one number."""
        value = self.values[key]
        items = value if is_list(value) else [value]
        if not 1 <= len(items) <= 3:
            raise self.error(
                key, f"has {len(items)} numbers. Give 1 to 3, with a point in each decimal."
            )
        return tuple(self.keep(key, [self.scope.number(item, self.at(key)) for item in items]))

    def text(self, key: str) -> str | None:
        """Return a name, exactly as it is written."""
        value = self.values.get(key)
        if not (value is None or isinstance(value, str | int)):
            raise self.error(key, f"must be a name in quotes, not {shown(value)}.")
        return self.keep(key, None if value is None else str(value))

    def path(self, key: str) -> Path:
        """Return the absolute path of a file that exists."""
        value = self.values[key]
        if not isinstance(value, str | os.PathLike) or not str(value).strip():
            raise self.error(key, f"must be the path of a file, in quotes, not {shown(value)}.")
        return Path(self.keep(key, str(existing_file(value, self.scope.key(self.at(key))))))


def known_keys(given: Any, place: str, known: Sequence[str], scope: Scope) -> dict[str, Any]:
    """Return a table with its keys in their standard spelling, and without those set to None."""
    if not isinstance(given, Mapping):
        raise scope.error(
            place, f"must be a table with keys among {', '.join(known)}, not {shown(given)}."
        )
    spellings: dict[str, Any] = {}
    for key in given:
        if fold(key) not in known:
            where = f"{place}.{str(key)[:60]}" if place else str(key)[:60]
            raise scope.error(where, f"unknown key. {suggestion(str(key), known)}")
        if (first := spellings.setdefault(fold(key), key)) != key:
            raise scope.error(place, f"has both '{first}' and '{key}', the same key. Keep one.")
    return {name: given[key] for name, key in spellings.items() if given[key] is not None}
