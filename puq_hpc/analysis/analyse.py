"""Sensitivities and distributions of the quantities, from their values at a rule's points."""

from collections.abc import Mapping

import numpy as np

from puq_hpc.analysis.records import (
    Checks,
    Density,
    Exceedance,
    Parameters,
    Quantile,
    QuantityAnalysis,
)
from puq_hpc.problem import AnalysisSpec
from puq_hpc.rules.points.rule import Rule
from puq_hpc.support.notices import warn
from puq_hpc.support.types import Floats, Progress, silent


def analyse(
    spec: AnalysisSpec,
    parameters: Parameters,
    rule: Rule,
    values: Mapping[str, Floats],
    checks: Checks | None = None,
    solver_errors: Mapping[str, float] | None = None,
    progress: Progress = silent,
) -> dict[str, QuantityAnalysis]:
    """Return what `spec` asks of each quantity, and issue its warnings. Call it on one rank.

    `values[name]` has the shape (rule.copies, rule.n), and `solver_errors[name]` is the error of
    one of them.
    """
    found = {}
    for done, (name, samples) in enumerate(values.items()):
        progress("analysis", done, len(values))
        found[name] = _counted(spec, name, samples.ravel(), (solver_errors or {}).get(name, 0.0))
        for text in found[name].warnings:
            warn(text)
    progress("analysis", len(values), len(values))
    return found


def _counted(spec: AnalysisSpec, name: str, g: Floats, noise: float) -> QuantityAnalysis:
    quantiles, exceedance, density, n = [], [], None, len(g)
    for p in spec.quantiles:
        value, width = float(np.quantile(g, p)), 2 * (p * (1 - p) / n) ** 0.5
        error = None
        if width < min(p, 1 - p):
            error = float(abs(np.quantile(g, [p - width, p + width]) - value).max()) + noise
        quantiles.append(Quantile(p, value, error))
    for threshold in spec.exceed.get(name, ()):
        p, least = float(np.mean(g > threshold)), 3 / (n + 3)
        if p == 0:
            exceedance.append(Exceedance(threshold, least, least, "upper"))
        elif p == 1:
            exceedance.append(Exceedance(threshold, 1 - least, least, "lower"))
        else:
            exceedance.append(Exceedance(threshold, p, 2 * (p * (1 - p) / n) ** 0.5))
    if spec.density and g.std() > noise:
        counts, edges = np.histogram(g, "rice")
        rows = edges, counts / n / np.diff(edges), 2 * (counts + 1) ** 0.5 / n / np.diff(edges)
        density = Density(*(tuple(row.tolist()) for row in rows))
    return QuantityAnalysis(
        "samples",
        no_sobol="there is no surrogate" if spec.sobol else None,
        quantiles=tuple(quantiles),
        exceedance=tuple(exceedance),
        density=density,
    )
