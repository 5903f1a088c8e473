"""The values of a case that are functions of position: expressions, callables, region tables."""

import numbers
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

from puq_hpc.case.python.callables import python_formula, takes_number
from puq_hpc.case.python.fingerprints import MARK, fingerprint
from puq_hpc.case.values import Read, Scope, fold, is_list, is_number, shown
from puq_hpc.expressions.formulas import formula, random_formula
from puq_hpc.expressions.lexer import spell_number
from puq_hpc.expressions.parser import FAMILY, POSITION
from puq_hpc.problem import Formula, Piecewise, Tag

type Role = Literal["fixed", "plain", "mode", "family"]
"""A listed "mode" may use j, and a "family" is expected to. A "fixed" one is never random."""

REST = "rest"
"""In a table by region, the key for the cells that no other key names."""


def read_formula(value: Any, place: str, scope: Scope, role: Role = "plain") -> Read[Formula]:
    """Read a number, an expression or a Python callable."""
    key = scope.key(place)
    if callable(value):
        numbered = takes_number(value, key, "plain" if role == "fixed" else role)
        return Read(python_formula(value, key, numbered), fingerprint(value), numbered)
    if is_number(value):
        value = spell_number(scope.number(value, place))
    if not isinstance(value, str):
        raise scope.error(place, f"must be a number or an expression, not {shown(value)}.")
    if value.startswith(MARK):
        raise scope.error(place, "was a Python function, which no file holds. Give it again.")
    variables = POSITION if role in ("fixed", "plain") else FAMILY
    parsed = scope.parse(value, place, variables, random=role != "fixed")
    function = random_formula(parsed.program, key, scope.centres)
    if function.dimensions > scope.dimension:
        raise scope.error(
            place,
            f"uses x{function.dimensions}, and the domain has {scope.dimension} dimension(s). "
            "Remove that coordinate, or change the domain.",
        )
    return Read(function, parsed.text, "j" in parsed.program[-1].uses)


@dataclass(frozen=True)
class ByRegion:
    """The type of a key that holds one function, or a table of them by region."""

    role: Role = "plain"
    zero_elsewhere: bool = True  # else the regions must cover the mesh

    def __call__(self, value: Any, place: str, scope: Scope) -> Read[Piecewise]:
        """Return the function."""
        key = scope.key(place)
        if not isinstance(value, Mapping):
            whole = read_formula(value, place, scope, self.role)
            return Read(Piecewise(key, (), whole.record), whole.resolved, whole.numbered)
        if not value:
            raise scope.error(place, f'is empty. Write {{ clay = "1", {REST} = "2" }}, say.')
        parts = {
            tag: read_formula(item, f"{place}.{tag}", scope, self.role)
            for tag, item in by_tag(value, place, scope).items()
        }
        numbered = any(part.numbered for part in parts.values())
        rest = parts.pop(REST, Read(formula(0, key), "0") if self.zero_elsewhere else None)
        tags = sorted(parts, key=str)
        resolved = {str(tag): parts[tag].resolved for tag in tags}
        if rest:
            resolved = resolved | {REST: rest.resolved} if tags else rest.resolved
        regions = tuple((tag, parts[tag].record) for tag in tags)
        return Read(Piecewise(key, regions, rest.record if rest else None), resolved, numbered)


def by_tag(table: Mapping[Any, Any], place: str, scope: Scope) -> dict[Tag, Any]:
    """Return a table with tags for keys."""
    result: dict[Tag, Any] = {}
    for key, value in table.items():
        tag = REST if fold(key) == REST else read_tag(key, place, scope)
        if tag in result:
            raise scope.error(place, f"names {tag!r} twice. Keep one.")
        result[tag] = value
    return result


def read_tag(value: Any, place: str, scope: Scope) -> Tag:
    """Read the name or number of a part of the mesh. Digits are a number, also in quotes."""
    if isinstance(value, str) and value.strip():
        return int(value) if re.fullmatch(r"\s*-?[0-9]{1,18}\s*", value) else value.strip()
    if is_number(value) and isinstance(value, numbers.Integral) and abs(int(value)) < 10**18:
        return int(value)
    raise scope.error(place, f"a tag is a name or a whole number, not {shown(value)}.")


def read_tags(value: Any, place: str, scope: Scope) -> Read[tuple[Tag, ...]]:
    """Read one tag or a list of them."""
    items = value if is_list(value) else [value]
    if len(items) == 0:
        raise scope.error(place, "is an empty list. Name at least one tag.")
    tags = sorted({read_tag(item, place, scope) for item in items}, key=str)
    return Read(tuple(tags), tags)
