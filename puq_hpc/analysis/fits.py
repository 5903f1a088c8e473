"""The surrogate of each quantity, and the evidence for its error."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from puq_hpc.analysis.misfit import Misfit, misfit_of
from puq_hpc.analysis.records import Checks, Parameters
from puq_hpc.analysis.surrogate import Surrogate, fit, rough_fits
from puq_hpc.analysis.tails import errors_with_tails
from puq_hpc.rules.points.montecarlo import MonteCarlo
from puq_hpc.rules.points.rule import Rule
from puq_hpc.support.types import Floats, Ints

_HELD_OUT = 8, 256  # the fewest and the most samples that stand in for checks
_RESIDUALS = 2048  # samples at which a fit is compared with its own data


@dataclass(frozen=True, eq=False)
class Fit:
    """A surrogate, and its root mean square `error` at the solves: infinite if not measured.

    The surrogate's own `error` holds the tails too.
    """

    surrogate: Surrogate
    error: float = math.inf
    misfit: Misfit | None = None  # None too if the surrogate is constant


def fit_all(
    parameters: Parameters, rule: Rule, values: Mapping[str, Floats], checks: Checks | None
) -> dict[str, Fit]:
    """Return the fits. Without checks, samples that are independent of the rest are held out."""
    columns = np.column_stack([samples.ravel() for samples in values.values()])
    if checks is not None and len(checks.points):
        held = checks.points, np.column_stack([checks.values[name] for name in values])
    elif (rest := _without_some(rule)) is not None:
        kept = rest.copies * rest.n
        rows = _some(kept, len(columns), _HELD_OUT[1])
        held = _points(rule, rows), columns[rows]
        rule, columns = rest, columns[:kept]
    else:
        held = None
    laws, sizes = parameters.laws, parameters.sizes
    surrogates = fit(rule, columns, laws, sizes, held, of_theta=parameters.through_theta)
    if held is None:
        return {name: Fit(one) for name, one in zip(values, surrogates, strict=True)}
    rows = _some(0, len(columns), _RESIDUALS)
    own = _points(rule, rows)
    normal = "hermite" in surrogates[0].families
    rough = rough_fits(rule, columns, sizes, surrogates) if normal else [None] * len(values)
    return {
        name: _measured(one, rough[i], [(held[0], held[1][:, i]), (own, columns[rows, i])])
        for i, (name, one) in enumerate(zip(values, surrogates, strict=True))
    }


def _measured(
    surrogate: Surrogate, rough: Surrogate | None, evidence: list[tuple[Floats, Floats]]
) -> Fit:
    """Return the fit with the larger of its errors at the checks and at its own samples.

    The samples are many, and so may show a narrow feature that the checks miss.
    """
    pairs = [(surrogate(y), true) for y, true in evidence]
    error = inner = max(surrogate.error or 0, *(_rms(found - true) for found, true in pairs))
    if surrogate.logarithmic:
        with np.errstate(all="ignore"):
            inner = float(np.max([_rms(np.log(found / true)) for found, true in pairs]))
    if not surrogate.coefficients[1:].any() or not math.isfinite(inner):
        return Fit(replace(surrogate, error=error), error)
    checks = evidence[0][0]
    misfit, whole = misfit_of(surrogate, checks, inner), error
    if rough is not None or surrogate.logarithmic:
        far, whole = errors_with_tails(surrogate, misfit, rough, checks)
        misfit = replace(misfit, far=far)
    return Fit(replace(surrogate, error=max(error, whole)), error, misfit)


def _without_some(rule: Rule) -> Rule | None:
    """Return the rule less its last shift or its last random points, or None if it has neither.

    Points of one lattice or net tell nothing of the terms that it aliases.
    """
    if rule.copies > 1 and rule.n >= _HELD_OUT[0]:
        return replace(rule, shifts=rule.shifts - 1)
    count = min(rule.n // 8, _HELD_OUT[1])
    if isinstance(rule.point_set, MonteCarlo) and count >= _HELD_OUT[0]:
        return replace(rule, point_set=MonteCarlo(rule.n - count, rule.dims))
    return None


def _some(start: int, stop: int, most: int) -> Ints:
    """Return numbers from this range, in order: at random, but the same on every run."""
    chosen = np.random.default_rng(0).choice(stop - start, min(most, stop - start), replace=False)
    return start + np.sort(chosen)


def _points(rule: Rule, rows: Ints) -> Floats:
    """Return the points of these samples, which are numbered copy by copy."""
    runs = np.split(rows, 1 + np.flatnonzero((np.diff(rows) > 1) | (rows[1:] % rule.n == 0)))
    starts = ((*divmod(int(run[0]), rule.n), len(run)) for run in runs)
    return np.vstack([rule.points(copy, range(k, k + count)) for copy, k, count in starts])


def _rms(values: Floats) -> float:
    return math.hypot(*values) / math.sqrt(len(values))
