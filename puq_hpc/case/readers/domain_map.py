"""The keys of `[domain]` that move the mesh: `map`, `modes` and `terms`."""

from typing import Any

from puq_hpc.case import limits
from puq_hpc.case.formulas import Role, read_formula
from puq_hpc.case.tables import Table
from puq_hpc.case.values import Read, Scope, is_list, shown
from puq_hpc.problem import DomainMap, Vector


def read_domain_map(table: Table, scope: Scope) -> DomainMap | None:
    """Return where the points of the mesh go, or None if they stay."""
    if "modes" not in table:
        table.forbid_with("modes", "belongs with domain.modes. Remove it.")
        if "map" not in table:
            return None
    position = None
    if "map" in table:
        position, resolved, _ = _vector(table.values["map"], table.at("map"), scope, "plain")
        table.keep("map", resolved)
    modes, series = _modes(table, scope) if "modes" in table else ((), False)
    terms = table.resolved.get("terms", 0)
    if len({len(vector) for vector in (position, *modes) if vector}) > 1:
        raise table.error("modes", "each vector needs an entry for each dimension, as map does.")
    return DomainMap(scope.key(table.place), position, modes[:terms], series, modes[terms:])


def _modes(table: Table, scope: Scope) -> tuple[tuple[Vector, ...], bool]:
    given, place, terms = table.values["modes"], table.at("modes"), table.read("terms")
    if not (is_list(given) and len(given) and all(map(is_list, given))):
        family = _vector(given, place, scope, "family")
        if family.numbered:
            table.require("terms", "Say how many modes to take: j runs from 1 to terms.")
        table.keep("modes", family.resolved)
        return (family.record,) * table.keep("terms", terms or 1), family.numbered
    if len(given) > limits.TERMS:
        raise table.error("modes", f"lists {len(given):,} modes. Give 1 to {limits.TERMS:,}.")
    if (terms or 0) > len(given):
        raise table.error(
            "terms", f"is {terms}, and domain.modes lists only {len(given)}. Lower or remove it."
        )
    listed = [_vector(item, f"{place}[{j}]", scope, "mode") for j, item in enumerate(given, 1)]
    table.keep("modes", [mode.resolved for mode in listed])
    table.keep("terms", terms or len(given))
    return tuple(mode.record for mode in listed), False


def _vector(given: Any, place: str, scope: Scope, role: Role) -> Read[Vector]:
    if not is_list(given) or not 1 <= len(given) <= 3:
        raise scope.error(
            place,
            'must be a list with an expression for each dimension, such as ["x1", "2 * x2"], '
            f"not {shown(given)}.",
        )
    parts = [read_formula(item, f"{place}[{i}]", scope, role) for i, item in enumerate(given, 1)]
    numbered = any(part.numbered for part in parts)
    return Read(tuple(part.record for part in parts), [part.resolved for part in parts], numbered)
