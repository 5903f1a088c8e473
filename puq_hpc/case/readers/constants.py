"""The `[constants]` table."""

import re
from collections.abc import Mapping
from typing import Any

from puq_hpc.case.values import Scope
from puq_hpc.expressions.lexer import NAME, NUMBER
from puq_hpc.expressions.parser import FAMILY, PAIR, parse

_RESERVED = {*FAMILY, "pi", "π", "and", "or", "not"}


def check_name(name: Any, place: str, scope: Scope) -> None:
    """Refuse a name that an expression cannot hold, or that has a meaning there already."""
    if not isinstance(name, str) or not re.fullmatch(NAME, name):
        raise scope.error(place, "a name has letters, digits and _, and starts with no digit.")
    if name.lower() in _RESERVED:
        raise scope.error(place, f"expressions use {name.lower()} already. Rename it.")


def read_constants(table: Mapping[str, Any], scope: Scope) -> dict[str, float | str]:
    """Return numbers, and in their standard spelling the expressions that stand for a name."""
    constants: dict[str, float | str] = {}
    for name, value in table.items():
        place = f"constants.{name}"
        check_name(name, place, scope)
        literal = isinstance(value, str) and re.fullmatch(rf"\s*[-+−]?{NUMBER}\s*", value)
        is_text = isinstance(value, str) and not literal
        constants[name] = value if is_text else scope.number(value, place)
    known = {**constants, **dict.fromkeys(scope.centres)}
    variables = FAMILY | {name: name for name in PAIR if name not in known}
    return {
        name: parse(value, scope.key(f"constants.{name}"), known, variables).text
        if isinstance(value, str)
        else value
        for name, value in constants.items()
    }
