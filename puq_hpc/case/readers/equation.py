"""The `[pde]` table."""

from collections.abc import Mapping
from typing import Any

from puq_hpc.case.formulas import REST, by_tag, read_formula
from puq_hpc.case.keys import CONDITION, ROBIN
from puq_hpc.case.tables import Table
from puq_hpc.case.values import fold, is_list
from puq_hpc.problem import Condition, Equation, Patch, Robin


def read_equation(table: Table) -> Equation:
    """Return the source, the reaction and the boundary conditions."""
    if not table.values.keys() & {"dirichlet", "neumann", "robin"}:
        table.require("source", 'With none, u is zero. Give one, such as source = "1".')
    dirichlet, neumann = _conditions(table, "dirichlet"), _conditions(table, "neumann") or ()
    if not neumann:
        table.keep("neumann", None)
    robin = _robin(table)
    patches = [c.patch for c in (*(dirichlet or ()), *neumann)] + [c.patch for c in robin]
    free = dirichlet == () or (dirichlet is None and any(patch.is_whole for patch in patches))
    if free and not robin and "reaction" not in table:
        raise table.error(
            "dirichlet",
            "no part of the boundary has a Dirichlet condition, so u is not unique. "
            'Fix u on some part, as in dirichlet = { left = "0" }, or give robin or reaction.',
        )
    _refuse_repeats(table, patches)
    key = table.scope.key(table.place)
    return table.record(Equation, key=key, dirichlet=dirichlet, neumann=neumann, robin=robin)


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


def _robin(table: Table) -> tuple[Robin, ...]:
    given, place = table.values.get("robin", []), table.at("robin")
    if is_list(given):
        entries = [(f"{place}[{i}]", item) for i, item in enumerate(given, 1)]
    elif not isinstance(given, Mapping) or ROBIN.keys() & set(map(fold, given)):
        entries = [(place, given)]
    else:
        entries = [
            (
                f"{place}.{tag}",
                {"tags": None if tag == REST else tag, **item}
                if isinstance(item, Mapping)
                else item,
            )
            for tag, item in by_tag(given, place, table.scope).items()
        ]
    conditions, resolved = [], []
    for where, item in entries:
        entry = Table(item, where, ROBIN, table.scope)
        entry.require("transfer", "Give it for a ∂u/∂n = transfer · (value − u).")
        entry.require("value", "Give the value outside this part of the boundary.")
        patch, value = read_patch(entry), entry.read("value", type=read_formula)
        conditions.append(Robin(patch, entry.read("transfer"), value))
        resolved.append(entry.resolved)
    table.keep("robin", resolved or None)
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
