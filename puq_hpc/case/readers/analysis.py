"""The `[analysis]` table."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from puq_hpc.case.keys import KEYS
from puq_hpc.case.overrides import overridden
from puq_hpc.case.tables import Table
from puq_hpc.case.values import Scope, fold, is_list, shown
from puq_hpc.problem import AnalysisSpec
from puq_hpc.support.errors import suggestion

_USUAL = {"sobol": True, "quantiles": [0.01, 0.5, 0.99], "density": True}


@dataclass(frozen=True)
class Request:
    """Changes to what a finished run asked for; if that was nothing, to the usual analysis."""

    keys: Mapping[str, Any]
    settings: Sequence[str]  # as for `--set`

    def applied(
        self, tables: Mapping[str, Any], names: Collection[str], name: str
    ) -> tuple[AnalysisSpec, dict[str, Any]]:
        """Return what is now asked of a resolved case's quantities, and the resolved table."""
        scope = Scope(name, tables.get("constants", {}))
        for setting in self.settings:
            if fold(setting.partition("=")[0].partition(".")[0].strip()) != "analysis":
                raise scope.error(
                    f"--set {shown(setting)}",
                    "only keys of [analysis] can be set here, as in analysis.checks=64. For "
                    "others use `puq run`.",
                )
        spec, table = analysis_of(tables.get("analysis", {}), names, scope)
        table |= {} if spec.wanted else _USUAL
        exceed = table["exceed"] | self.keys.get("exceed", {})
        whole = {"analysis": {**table, **self.keys, "exceed": exceed}}
        spec, table = analysis_of(overridden(whole, self.settings, scope)["analysis"], names, scope)
        if not spec.wanted:
            raise scope.error(
                "analysis", "nothing is asked for. Give --sobol, say, or --quantiles."
            )
        return spec, table


def analysis_of(
    given: Any, names: Collection[str], scope: Scope
) -> tuple[AnalysisSpec, dict[str, Any]]:
    """Return what a table on its own asks for, and its resolved form."""
    table = Table(given, "analysis", KEYS["analysis"], scope)
    return read_analysis(table, names), {key: table.resolved[key] for key in table.keys}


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
