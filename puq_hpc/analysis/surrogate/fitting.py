"""From a run's points and values to a surrogate of each quantity.

There are several candidate terms for each sample, so the coefficients come from Bayesian regression
with a prior variance for each. Those start from the parameters' sizes, and are learnt in a few
passes, as in sparse Bayesian learning (Tipping, 2001), but with like terms informing each other.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array
from threadpoolctl import threadpool_limits

from puq_hpc.analysis.surrogate.basis import Family, family_of
from puq_hpc.analysis.surrogate.designs import Design, design_of
from puq_hpc.analysis.surrogate.posterior import Posterior, posterior
from puq_hpc.analysis.surrogate.prior import Prior, first_prior, learnt_sizes, next_prior
from puq_hpc.analysis.surrogate.record import Surrogate
from puq_hpc.analysis.surrogate.terms import MOST_ORDER
from puq_hpc.problem import ParameterLaw
from puq_hpc.rules.points.rule import Rule
from puq_hpc.support.types import Floats

_SKEWED = 0.2  # the coefficient of variation from which log G is tried too
_CLOSE = 1e-5  # of the deviation: a fit of G that is this good stands, as its indices are exact
_THINNING = (4, 2, 2, 1)  # of the points, in each pass that learns the prior
_ROUGH = 512  # points at most in a rough fit; twice as many in a pass that learns
_HERMITE_DEGREES = 12, 6  # for G and log G; higher ones are large only where no sample falls
_EPSILON = float(np.finfo(float).eps)

type _Pass = tuple[Prior, Posterior]


def fit(
    points: Rule | Floats,
    values: Floats,
    laws: Sequence[ParameterLaw],
    sizes: Floats,
    checks: tuple[Floats, Floats] | None = None,
    *,
    of_theta: bool = True,
) -> list[Surrogate]:
    """Return a surrogate for each column of `values`, whose rows go copy by copy for a rule.

    `laws` and `sizes` have an entry for each parameter. `checks` holds independent random points
    and the values there, which measure the error. `of_theta` is false for a user's function, which
    may depend on y in other ways than through Θ(y).

    Where there is a choice, of families or between G and log G, a quarter of the checks make it,
    and only the others measure the error.
    """
    by_law = {law: family_of(law) for law in set(laws)}
    families = tuple(by_law[law] for law in laws)
    general = tuple("trigonometric" if f == "chebyshev" and not of_theta else f for f in families)
    design = design_of(points, all(law.periodic for law in laws))
    y, checked = checks or (np.empty((0, len(laws))), values[:0])
    exponential = not all(law.link.linear for law in laws)
    fitted = []
    with threadpool_limits(1):  # the bits depend on the number of threads
        for g, true in zip(values.T, checked.T, strict=True):
            variation = _variation(g, true)
            skewed = variation > _SKEWED
            spent = len(y) // 4 if skewed or general != families else 0
            trial = y[:spent], true[:spent]
            part = design.first(_ROUGH) if spent and len(design.rows) > 2 * _ROUGH else design
            best = _fitted(part, general, sizes, g, skewed and exponential and not spent)
            if spent and general != families:
                best = _better(best, _fitted(part, families, sizes, g, False), *trial)
            if spent and skewed and _distance(best, *trial) > _CLOSE * variation * abs(g.mean()):
                best = _better(best, _fitted(part, best.families, sizes, g, True), *trial)
            if len(part.rows) < len(design.rows):
                best = _fitted(design, best.families, sizes, g, best.logarithmic)
            error = _distance(best, y[spent:], true[spent:]) if len(y) else None
            fitted.append(replace(best, error=error))
    return fitted


def rough_fits(
    points: Rule | Floats, values: Floats, sizes: Floats, surrogates: Sequence[Surrogate]
) -> list[Surrogate]:
    """Return fits like these, from half the points or fewer.

    Their Hermite degree is lower by two, so that it is lower for an even or odd function too.
    """
    design = design_of(points, periodic=False)
    part = design.first(min((len(design.rows) + 1) // 2, _ROUGH))
    with threadpool_limits(1):
        return [
            _fitted(part, like.families, sizes, g, like.logarithmic, lowered=2)
            for g, like in zip(values.T, surrogates, strict=True)
        ]


def _variation(g: Floats, checked: Floats) -> float:
    """Return the coefficient of variation of g, or 0 unless all the values have one sign."""
    if abs(np.sign(np.r_[g, checked]).mean()) < 1:
        return 0.0
    sizes = np.abs(g) / np.abs(g).max()
    return float(sizes.std() / sizes.mean())


def _distance(surrogate: Surrogate, y: Floats, true: Floats) -> float:
    """Return the root mean square error, which is never below the values' rounding."""
    rounding = _EPSILON * float(np.abs(true).max())
    return max(math.hypot(*(surrogate(y) - true)) / math.sqrt(len(y)), rounding)


def _better(first: Surrogate, second: Surrogate, y: Floats, true: Floats) -> Surrogate:
    return min(second, first, key=lambda surrogate: _distance(surrogate, y, true))


def _fitted(
    design: Design,
    families: tuple[Family, ...],
    sizes: Floats,
    values: Floats,
    logarithmic: bool,
    lowered: int = 0,
) -> Surrogate:
    sign = -1 if logarithmic and values[0] < 0 else 1
    values = np.log(sign * values) if logarithmic else values
    centre, largest = float(np.median(values)), float(np.abs(values).max())
    if np.ptp(values[design.rows]) <= 8 * _EPSILON * largest:
        constant = csr_array((1, len(families)), dtype=np.int64)
        return Surrogate(families, constant, np.array([centre]), None, logarithmic, sign)
    scale = largest * float(np.std(values / largest))
    g, rounding = (values - centre) / scale, _EPSILON * largest / scale / 2
    factors = _factors(families)

    def count(part: Design) -> int:
        return part.pool * max(len(part.rows), 16) + factors.shape[0]

    def solved(part: Design, prior: Prior, shares: bool = True) -> _Pass:
        systems = part.systems(families, prior.terms @ factors, g)
        return prior, posterior(systems, prior.variances, prior.guess, rounding, shares)

    fewest, n = max(256, 2 * len(families)), len(design.rows)
    parts = [design.first(max(min(n // factor, 2 * _ROUGH), fewest)) for factor in _THINNING]
    most = np.where(np.diff(factors.indices, append=-1) == 0, 1, MOST_ORDER)
    normal = (np.array(families) == "hermite")[factors.indices]
    most[normal] = _HERMITE_DEGREES[logarithmic] - lowered

    def likeliest(guesses: list[Floats], *rivals: _Pass) -> _Pass:
        priors = (first_prior(guess[factors.indices], most, count(parts[0])) for guess in guesses)
        passes = [*rivals, *(solved(parts[0], prior) for prior in priors)]
        return max(passes, key=lambda one: one[1].evidence)

    place = np.arange(len(families))
    flat = likeliest([np.full(len(place), 0.3 / math.sqrt(len(place)))])
    given = np.isfinite(sizes).all() and np.ptp(sizes) > 0
    prior, found = likeliest([_summable(sizes)] if given else [], flat)
    if prior is flat[0]:  # the sizes tell nothing: try decay, in the given order and the data's
        seen = np.bincount(factors.indices, learnt_sizes(*flat))
        ranks = place, np.argsort(np.argsort(-seen, kind="stable"))
        decaying = [0.3 / (1.0 + rank) ** rate for rank in ranks for rate in (1, 2)]
        prior, found = likeliest(decaying, flat)
    for part in parts[1:]:
        prior, found = solved(part, next_prior(prior, found, count(part)))
    prior, found = solved(design, next_prior(prior, found, count(design)), shares=False)

    # Terms that together are far below what the data resolve only make an evaluation slower.
    squares = found.mean**2
    rising = np.argsort(squares, kind="stable")
    negligible = np.cumsum(squares[rising]) <= 1e-3 * len(design.rows) * found.resolution
    kept = np.union1d(rising[~negligible], [0])
    coefficients = scale * found.mean[kept]
    coefficients[0] += centre
    degrees = prior.terms[kept] @ factors
    degrees.sort_indices()
    return Surrogate(families, degrees, coefficients, None, logarithmic, sign)


def _factors(families: tuple[Family, ...]) -> csr_array:
    """Return the matrix that turns powers of the factors into degrees.

    A parameter is one factor. A trigonometric one is two: the first, whose power is 0 or 1, turns
    a cosine into a sine, and the two powers add up to the frequency.
    """
    steps = [(1, 2) if family == "trigonometric" else (1,) for family in families]
    parameter = np.repeat(np.arange(len(families)), [len(step) for step in steps])
    return csr_array((np.concatenate(steps), parameter, np.arange(len(parameter) + 1)))


def _summable(sizes: Floats) -> Floats:
    """Return the sizes, scaled down if need be so that their products have a finite sum."""
    scaled = sizes / max(1, math.hypot(*sizes) / 0.7)
    return np.maximum(scaled, 1e-8 * max(scaled.max(), 1e-8))
