"""The `[pde]` table."""

from collections.abc import Mapping
from typing import Any

from puq_hpc.case.formulas import REST, by_tag, read_formula
from puq_hpc.case.keys import CONDITION
from puq_hpc.case.tables import Table
from puq_hpc.case.values import fold, is_list
from puq_hpc.problem import Condition, Equation, Patch


def read_equation(table: Table) -> Equation:
    """Return the source and the boundary conditions."""
    if "dirichlet" not in table and "neumann" not in table:
        table.require("source", 'With none, u is zero. Give one, such as source = "1".')
    source = table.read("source")
    dirichlet, neumann = _conditions(table, "dirichlet"), _conditions(table, "neumann") or ()
    if not neumann:
        table.keep("neumann", None)
    if dirichlet == () or (dirichlet is None and any(c.patch.is_whole for c in neumann)):
        raise table.error(
            "dirichlet",
            "no part of the boundary has a Dirichlet condition, so u is not unique. "
            'Fix u on some part, as in dirichlet = { left = "0" }.',
        )
    _refuse_repeats(table, [condition.patch for condition in (*(dirichlet or ()), *neumann)])
    key = table.scope.key(table.place)
    return table.record(Equation, key=key, source=source, dirichlet=dirichlet, neumann=neumann)


def read_patch(table: Table) -> Patch:
    """Return the part of the boundary that the keys `tags` and `where` choose."""
    chosen = table.one_of("tags", "where") if "tags" in table or "where" in table else None
    tags = table.read("tags") if chosen == "tags" else ()
    test = table.read("where") if chosen == "where" else None
    return Patch(table.scope.key(table.place), tags, test, table.place)


def _conditions(table: Table, key: str) -> tuple[Condition, ...] | None:
    if key not in table:
        return table.keep(key, None)
    conditions, resolved = [], []
    for place, given, value_place in _entries(table, key):
        entry = Table(given, place, CONDITION, table.scope)
        patch = read_patch(entry)
        value = entry.require("value", "Give the value on this part of the boundary.")
        function = read_formula(value, value_place, table.scope)
        conditions.append(Condition(patch, function.record))
        resolved.append(entry.resolved | {"value": function.resolved})
    table.keep(key, resolved)
    return tuple(conditions)


def _entries(table: Table, key: str) -> list[tuple[str, Any, str]]:
    """Return every spelling as a list of (place, entry, the place of its value)."""
    given, place = table.values[key], table.at(key)
    if is_list(given):
        return [(f"{place}[{i}]", item, f"{place}[{i}].value") for i, item in enumerate(given, 1)]
    if not isinstance(given, Mapping):
        return [(place, {"value": given}, place)]
    if CONDITION.keys() & set(map(fold, given)):
        return [(place, given, f"{place}.value")]
    return [
        (f"{place}.{tag}", {"tags": None if tag == REST else tag, "value": value}, f"{place}.{tag}")
        for tag, value in by_tag(given, place, table.scope).items()
    ]


def _refuse_repeats(table: Table, patches: list[Patch]) -> None:
    owners: dict[str, Patch] = {}
    for patch in patches:
        parts = ["the whole boundary"] if patch.is_whole else map(repr, patch.tags)
        for part in parts:
            if (first := owners.setdefault(part, patch)) is not patch:
                raise table.scope.error(
                    patch.place, f"{part} has a condition already, in {first.place}. Keep one."
                )
