"""The `[pde]` table."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from puq_hpc.case.formulas import by_tag, read_formula, read_piecewise, read_tags
from puq_hpc.case.keys import REST
from puq_hpc.case.tables import Table, fold, is_list
from puq_hpc.problem import Condition, Equation, Patch


def read_equation(table: Table) -> Equation:
    """Return the source and the boundary conditions."""
    if "dirichlet" not in table and "neumann" not in table:
        table.require("source", 'With none, u is zero. Give one, such as source = "1".')
    source = read_piecewise(table.values.get("source", 0), table.at("source"), table.scope)
    table.keep("source", source.resolved)
    dirichlet, neumann = _conditions(table, "dirichlet"), _conditions(table, "neumann") or ()
    if not neumann:
        table.keep("neumann", None)
    if dirichlet == () or (dirichlet is None and any(_is_whole(c.patch) for c in neumann)):
        raise table.error(
            "dirichlet",
            "no part of the boundary has a Dirichlet condition, so u is not unique. "
            'Fix u on some part, as in dirichlet = { left = "0" }.',
        )
    _refuse_repeats(table, [condition.patch for condition in (*(dirichlet or ()), *neumann)])
    return Equation(table.scope.key("pde"), source.record, dirichlet, neumann)


def read_patch(table: Table) -> Patch:
    """Return the part of the boundary that the keys `tags` and `where` choose."""
    whole = Patch(table.scope.key(table.place), place=table.place)
    if "tags" not in table and "where" not in table:
        return whole
    if table.one_of("tags", "where") == "tags":
        tags = read_tags(table.values["tags"], table.at("tags"), table.scope)
        return replace(whole, tags=tuple(table.keep("tags", list(tags))))
    test = read_formula(table.values["where"], table.at("where"), table.scope)
    table.keep("where", test.resolved)
    return replace(whole, test=test.record)


def _conditions(table: Table, key: str) -> tuple[Condition, ...] | None:
    if key not in table:
        return table.keep(key, None)
    conditions, resolved = [], []
    for place, given, value_place in _entries(table, key):
        entry = Table(given, place, ("tags", "where", "value"), table.scope)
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
    if {"value", "where", "tags"} & set(map(fold, given)):
        return [(place, given, f"{place}.value")]
    return [
        (f"{place}.{tag}", {"tags": None if tag == REST else tag, "value": value}, f"{place}.{tag}")
        for tag, value in by_tag(given, place, table.scope).items()
    ]


def _is_whole(patch: Patch) -> bool:
    return not patch.tags and patch.test is None


def _refuse_repeats(table: Table, patches: list[Patch]) -> None:
    owners: dict[str, Patch] = {}
    for patch in patches:
        parts = ["the whole boundary"] if _is_whole(patch) else map(repr, patch.tags)
        for part in parts:
            if (first := owners.setdefault(part, patch)) is not patch:
                raise table.scope.error(
                    patch.place, f"{part} has a condition already, in {first.place}. Keep one."
                )
