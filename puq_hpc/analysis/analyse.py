"""Sensitivities and distributions of the quantities, from their values at a rule's points."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from threadpoolctl import threadpool_limits

from puq_hpc.analysis.counting import Counts, independent_count
from puq_hpc.analysis.distribution import distribution_of
from puq_hpc.analysis.fits import Fit, fit_all
from puq_hpc.analysis.moments import Statistics, statistics
from puq_hpc.analysis.records import (
    COVERAGE,
    Checks,
    Exceedance,
    Parameters,
    Quantile,
    QuantityAnalysis,
)
from puq_hpc.analysis.sobol import partial_variances, sobol_indices
from puq_hpc.problem import AnalysisSpec
from puq_hpc.rules.points.rule import Rule
from puq_hpc.support.notices import warn
from puq_hpc.support.types import Floats, Progress, silent

_BINS = 40  # of a density, at most
_CROWDED = 0.1  # of the range: with half the samples in less, bins are equal in log |G|
_USELESS = 0.5  # a relative error that leaves the indices anywhere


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
    progress("analysis", 0, len(values) + 1)
    with threadpool_limits(1):  # for the same bits everywhere
        fits = fit_all(parameters, rule, values, checks)
        independent = independent_count(rule, parameters)
        for done, (name, samples) in enumerate(values.items(), start=1):
            progress("analysis", done, len(values) + 1)
            counts = Counts(samples, independent, (solver_errors or {}).get(name, 0.0))
            found[name] = _Quantity(name, spec, parameters, counts, fits[name]).analysis()
            for text in found[name].warnings:
                warn(text)
    progress("analysis", len(values) + 1, len(values) + 1)
    return found


@dataclass(frozen=True, eq=False)
class _Quantity:
    name: str
    spec: AnalysisSpec
    parameters: Parameters
    counts: Counts
    fit: Fit

    def analysis(self) -> QuantityAnalysis:
        spec, counts, surrogate = self.spec, self.counts, self.fit.surrogate
        moments = statistics(counts.values, noise=counts.noise)
        found = QuantityAnalysis(
            "samples",
            surrogate,
            surrogate.error,
            quantiles=tuple(map(counts.quantile, spec.quantiles)),
            exceedance=tuple(map(counts.exceedance, spec.exceed.get(self.name, ()))),
        )
        if moments.kurtosis is None or not moments.variance:
            reason = "it is constant, up to rounding and the solver's error"
            if moments.kurtosis is not None:
                reason = "its variance is below 1e-308. Choose smaller units"
            elif counts.values.size == 1:
                reason = "one sample has no variance"
            return replace(found, no_sobol=reason if spec.sobol else None)
        relative = self.fit.error / moments.standard_deviation
        # A counted median errs by about the standard deviation over the root of the count.
        good = relative < counts.independent**-0.5
        if spec.sobol:
            found = self._with_indices(found, moments, good)
        if good:
            found = self._from_surrogate(found)
        else:
            found = replace(found, warnings=(self._poor(relative),))
            if spec.density:
                bins = min(_BINS, math.ceil(2 * counts.independent ** (1 / 3)))
                found = replace(found, density=counts.density(self._edges(bins)))
        warnings = found.warnings + self._unbounded(found)
        return replace(found, exceedance=_falling(found.exceedance), warnings=warnings)

    def _with_indices(
        self, found: QuantityAnalysis, moments: Statistics, good: bool
    ) -> QuantityAnalysis:
        surrogate = self.fit.surrogate
        if surrogate.error is None:
            return replace(found, no_sobol="they need a surrogate whose error was measured")
        surplus = max(self._surplus(moments, good), surrogate.error - self.fit.error)
        relative = (self.fit.error + surplus) / moments.standard_deviation
        if not relative < _USELESS or self.fit.misfit is None:
            reason = f"the surrogate errs by {relative:.2g} standard deviations"
            return replace(found, no_sobol=reason)
        if surrogate.logarithmic:
            surplus /= math.hypot(moments.mean, moments.standard_deviation)
        # A poor surrogate often errs in narrow places, which checks underrate: count it twice.
        further = self._inner_noise() + surplus + (0 if good else self.fit.misfit.norm)
        sobol = sobol_indices(surrogate, self.fit.misfit, further, self.parameters.names)
        return replace(found, sobol=sobol)

    def _surplus(self, moments: Statistics, good: bool) -> float:
        """Return the root of the variance that the polynomial has, and the samples do not show.

        Along a normal parameter it can be huge far out, unseen by any check. Only a good fit is
        given the benefit of the samples' own error.
        """
        surrogate = self.fit.surrogate
        if surrogate.logarithmic or "hermite" not in surrogate.families:
            return 0.0
        spread = math.sqrt(max((moments.kurtosis or 1) - 1, 0) / self.counts.independent)
        shown = moments.variance * (1 + good * 2 * COVERAGE * spread)
        return math.sqrt(max(partial_variances(surrogate)[1] - shown, 0))

    def _from_surrogate(self, counted: QuantityAnalysis) -> QuantityAnalysis:
        """Return the surrogate's numbers, but where the counted ones are better."""
        found = replace(counted, method="surrogate")
        if not (counted.quantiles or counted.exceedance or self.spec.density):
            return found
        assert self.fit.misfit is not None
        noise, samples = self._inner_noise(), self.counts.values.size
        law = distribution_of(self.fit.surrogate, self.fit.misfit, noise, samples)
        quantiles = [_better(law.quantile(q.level, q.value), q) for q in counted.quantiles]
        exceedance = [_better(law.exceedance(p.threshold), p) for p in counted.exceedance]
        known = (q for q in quantiles if q.error is not None)
        fallen = [f"the quantile at {q.level:g}" for q in known if q.method == "samples"]
        resolved = (p for p in exceedance if p.limit is None)
        fallen += [f"P(> {p.threshold:g})" for p in resolved if p.method == "samples"]
        text = (
            f"analysis: the surrogate of {self.name!r} does worse than the samples for "
            f"{', '.join(fallen)}, so there they were counted. More points would help."
        )
        return replace(
            found,
            quantiles=tuple(quantiles),
            exceedance=tuple(exceedance),
            density=law.density(self._edges(_BINS)) if self.spec.density else None,
            warnings=(text,) if fallen else (),
        )

    def _inner_noise(self) -> float:
        """Return the solver's error in the polynomial, which may stand for log G."""
        least = float(np.abs(self.counts.values).min())
        return self.counts.noise / (least if self.fit.surrogate.logarithmic else 1.0)

    def _edges(self, bins: int) -> Floats:
        """Return bins that hold all but the farthest samples: equal in G, or else in log |G|."""
        values = self.counts.values
        ends = np.quantile(values, [1e-3, 1 - 1e-3])
        if not np.ptp(ends) > self.counts.noise:
            ends = np.array([values.min(), values.max()])
        near, median = np.abs(ends).min(), abs(np.median(values))
        one_sign = values.min() > self.counts.noise or values.max() < -self.counts.noise
        heavy = one_sign and median - near < _CROWDED * np.ptp(ends) and np.ptp(ends) > near
        low, high = np.log(np.abs(ends)) if heavy else ends
        room = (high - low) / (2 * bins - 2)
        edges = np.linspace(low - room, high + room, bins + 1)
        return np.unique(np.sign(ends[0]) * np.exp(edges) if heavy else edges)

    def _poor(self, relative: float) -> str:
        counted = "Quantiles, probabilities and the density are counted from the samples."
        if math.isinf(relative):
            return f"analysis: the error of the surrogate of {self.name!r} is unknown. {counted}"
        return (
            f"analysis: the surrogate of {self.name!r} is poor: it errs by {relative:.2g} standard "
            f"deviations. {counted} More points would help, unless the quantity has a kink or jump."
        )

    def _unbounded(self, found: QuantityAnalysis) -> tuple[str, ...]:
        return tuple(
            f"analysis: the quantile of {self.name!r} at {q.level} lies too far out for "
            f"{self.counts.values.size:,} samples, so its error is unknown. Take more points."
            for q in found.quantiles
            if q.error is None
        )


def _falling(found: tuple[Exceedance, ...]) -> tuple[Exceedance, ...]:
    """Return the probabilities, with each limit as tight as the other thresholds make it."""

    def tightened(p: Exceedance) -> Exceedance:
        if p.limit == "upper":
            high = min(q.bounds[1] for q in found if q.threshold <= p.threshold)
            return replace(p, probability=high, error=high)
        if p.limit == "lower":
            low = max(q.bounds[0] for q in found if q.threshold >= p.threshold)
            return replace(p, probability=low, error=1 - low)
        return p

    return tuple(map(tightened, found))


def _better[T: (Quantile, Exceedance)](fitted: T, counted: T) -> T:
    """Return the more precise of the two; but the counted one if it refutes the other."""
    if fitted.error is None or counted.error is None:
        return fitted if counted.error is None else counted
    refuted = abs(_estimate(fitted) - _estimate(counted)) > 2 * (fitted.error + counted.error)
    return counted if refuted or counted.error < fitted.error else fitted


def _estimate(found: Quantile | Exceedance) -> float:
    return found.value if isinstance(found, Quantile) else found.probability
