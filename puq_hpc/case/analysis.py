"""The `[analysis]` table."""

from collections.abc import Collection, Mapping
from typing import Any

from puq_hpc.case.tables import Table
from puq_hpc.case.values import is_list, shown
from puq_hpc.problem import AnalysisSpec
from puq_hpc.support.errors import suggestion


def read_analysis(table: Table, names: Collection[str]) -> AnalysisSpec:
    """Return what is asked of the quantities with these names."""
    levels = _numbers(table, "quantiles", table.values.get("quantiles", []))
    for level in levels:
        if not 0 < level < 1:
            raise table.error(
                "quantiles", f"a level lies between 0 and 1, such as 0.99 for 99%, not {level:g}."
            )
    given = table.values.get("exceed", {})
    if not isinstance(given, Mapping):
        raise table.error(
            "exceed", f"must be a table by quantity, such as {{ q = [1.1] }}, not {shown(given)}."
        )
    for name in given:
        if name not in names:
            nearest = suggestion(str(name), names)
            raise table.error("exceed", f"{shown(name)} is no quantity. {nearest}")
    exceed = {name: _numbers(table, f"exceed.{name}", given[name]) for name in given}
    table.keep("quantiles", list(levels))
    table.keep("exceed", {name: list(thresholds) for name, thresholds in exceed.items()})
    return table.record(AnalysisSpec, quantiles=levels, exceed=exceed)


def _numbers(table: Table, key: str, given: Any) -> tuple[float, ...]:
    items = given if is_list(given) else [given]
    return tuple(table.scope.number(item, table.at(key)) for item in items)
