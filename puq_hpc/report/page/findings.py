"""What the page says of each quantity, with no more digits than its errors support."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from puq_hpc.analysis.records import Exceedance, Quantile, QuantityAnalysis, Sobol
from puq_hpc.pipeline.record import PARTS, RunRecord
from puq_hpc.report.analysis import mesh_effect, probability_text, quantile_text
from puq_hpc.report.digits import limit, rounded
from puq_hpc.report.page.pictures import Picture, distribution

_IN_FULL = 12
_BARS = 8
_SLIGHT = 1e-4  # a parameter with a smaller total index gets no bar


@dataclass(frozen=True)
class Bar:
    """One parameter's first-order and total index: as numbers, and as (value, error) in words."""

    parameter: str
    first: float
    total: float
    texts: tuple[tuple[str, float], tuple[str, float]]


@dataclass(frozen=True)
class Finding:
    """A quantity's distribution and sensitivities."""

    name: str
    analysis: QuantityAnalysis
    picture: Picture | None
    quantiles: list[tuple[str, str, float | None]]  # level, value, error
    thresholds: list[tuple[float, str, float | None]]  # threshold, probability, error
    bars: list[Bar]
    others: tuple[int, str]  # how many parameters have no bar, and a limit on their joint share


def leading(record: RunRecord) -> list[str]:
    """Return the quantities that are shown in full: the first, and before all those with limits."""
    limited = record.case.get("analysis", {}).get("exceed") or {}
    chosen = set(sorted(record.quantities, key=lambda name: name not in limited)[:_IN_FULL])
    return [name for name in record.quantities if name in chosen]


def findings(record: RunRecord) -> tuple[list[Finding], list[Finding]]:
    """Return the quantities that are shown in full, and the other analysed ones."""
    analyses = record.analysis.quantities if record.analysis else {}
    full, samples = leading(record), record.samples or {}
    found = []
    for name, analysis in analyses.items():
        moved, deviations = mesh_effect(record, name)
        picture = distribution(name, samples.get(name), analysis) if name in full else None
        quantiles = [_quantile(item, moved) for item in analysis.quantiles]
        thresholds = [_exceedance(item, deviations) for item in analysis.exceedance]
        bars, others = _bars(analysis.sobol) if analysis.sobol else ([], (0, ""))
        found.append(Finding(name, analysis, picture, quantiles, thresholds, bars, others))
    return [f for f in found if f.name in full], [f for f in found if f.name not in full]


def budget(record: RunRecord, name: str) -> Mapping[str, tuple[float, bool]]:
    """Return each part of a mean's error, infinite if unknown, and whether it is guaranteed."""
    if record.errors:
        found = record.errors[name]
        return {part: (found.parts[part], part in found.guaranteed) for part in PARTS}
    moments, parts = record.quantities[name], dict.fromkeys(PARTS, (math.inf, False))
    cubature = [(moments.standard_error, False), (moments.cubature_bound, True)]
    known = [(error, sure) for error, sure in cubature if error is not None]
    parts["cubature"] = min(known, default=parts["cubature"])
    parts["solver"] = (record.solver_error or {}).get(name, math.inf), False
    return parts


def _quantile(item: Quantile, moved: float) -> tuple[str, str, float | None]:
    return f"{100 * item.level:.12g}%", quantile_text(item, moved), item.error


def _exceedance(item: Exceedance, deviations: float) -> tuple[float, str, float | None]:
    text = probability_text(item, deviations)
    return item.threshold, text, None if text[0] in "<>" else item.error


def _bars(sobol: Sobol) -> tuple[list[Bar], tuple[int, str]]:
    order = np.argsort(np.negative(sobol.total), kind="stable").tolist()
    count = int(np.clip(sum(total >= _SLIGHT for total in sobol.total), 1, _BARS))
    columns = (sobol.first, sobol.first_error), (sobol.total, sobol.total_error)
    bars = []
    for j in order[:count]:
        first, total = (_index(values[j], errors[j]) for values, errors in columns)
        bars.append(Bar(sobol.parameters[j], sobol.first[j], sobol.total[j], (first, total)))
    # The others' share is at most the sum of their totals, and at most what the bars leave.
    share = min(
        sum(sobol.total[j] + sobol.total_error[j] for j in order[count:]),
        1 - sum(sobol.first[j] - sobol.first_error[j] for j in order[:count]),
    )
    return bars, (len(order) - count, limit(min(max(share, 1e-16), 1.0)))


def _index(value: float, error: float) -> tuple[str, float]:
    error = max(error, 1e-6)  # nobody reads more digits of a share
    return rounded(value, error), error
