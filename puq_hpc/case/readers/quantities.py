"""The `[quantities]` table."""

import re
from collections.abc import Mapping
from typing import Any

from puq_hpc.case import limits
from puq_hpc.case.formulas import read_tags
from puq_hpc.case.keys import PART, QUANTITIES
from puq_hpc.case.readers.equation import read_patch
from puq_hpc.case.tables import Table
from puq_hpc.case.values import Scope, fold, shown
from puq_hpc.expressions.formulas import formula, restricted
from puq_hpc.problem import Energy, Flux, Integral, Patch, Piecewise, PointValue, Quantity

_SURROGATE = re.compile(r"[\ud800-\udfff]")  # from undecodable bytes; no file could hold it


def read_quantities(
    given: Mapping[str, Any], scope: Scope, dimension: int | None
) -> tuple[dict[str, Quantity], dict[str, Any]]:
    """Return the quantities by name, and their resolved table. `dimension` may be unknown."""
    if not 1 <= len(given) <= limits.QUANTITIES:
        raise scope.error(
            "quantities",
            f"has {len(given):,} entries. Give 1 to {limits.QUANTITIES:,}, "
            'such as total = { integral = "1" }.',
        )
    quantities: dict[str, Quantity] = {}
    resolved = {}
    for name, entry in given.items():
        if not isinstance(name, str) or not name.strip() or _SURROGATE.search(name):
            raise scope.error("quantities", f"{shown(name)} is not a name. Give some text.")
        place = f"quantities.{name}"
        if not isinstance(entry, Mapping):
            raise scope.error(
                place,
                f'must be a table such as {{ integral = "1" }} or {{ point = [0.5, 0.5] }}, '
                f"not {shown(entry)}.",
            )
        table = Table(entry, place, QUANTITIES | PART, scope)
        quantities[name], resolved[name] = _quantity(table, dimension), table.resolved
    return quantities, resolved


def _quantity(table: Table, dimension: int | None) -> Quantity:
    kind, key = table.one_of(*QUANTITIES), table.scope.key(table.place)
    if kind == "integral":
        return Integral(_weight(table))
    if kind == "flux":
        return Flux(_flux_patch(table, key))
    table.forbid(PART, f"belongs with an integral or a flux, not with {kind}.")
    if kind == "energy":
        if not table.read("energy"):
            raise table.error("energy", "must be true. To leave the quantity out, remove it.")
        return Energy()
    point = table.read("point")
    if dimension is not None:
        if len(point) < dimension or any(point[dimension:]):
            raise table.error(
                "point",
                f"has {len(point)} coordinate(s), and the domain has {dimension} dimension(s).",
            )
        point = tuple(table.keep("point", list(point[:dimension])))
    return PointValue(key, point)


def _weight(table: Table) -> Piecewise:
    given = table.read("integral")
    key, regions, rest = given.key, given.regions, given.rest
    if "tags" in table:
        if regions or rest is None:
            raise table.error("tags", "the weight is given by region already. Remove one of them.")
        regions, rest = tuple((tag, rest) for tag in table.read("tags")), formula(0, key)
    if "where" in table:
        test = table.read("where")
        cut = {id(weight): restricted(weight, test) for _, weight in regions}
        regions = tuple((tag, cut[id(weight)]) for tag, weight in regions)
        rest = rest and restricted(rest, test)
    return Piecewise(key, regions, rest)


def _flux_patch(table: Table, key: str) -> Patch:
    given = table.values["flux"]
    table.keep("flux", True)
    if fold(given) == "true":
        return read_patch(table)
    table.forbid(PART, "flux names the boundary already. Write flux = true.")
    tags, table.resolved["tags"], _ = read_tags(given, table.at("flux"), table.scope)
    return Patch(key, tags, place=table.place)
