"""The moments of a quantity, from its values at a rule's points.

With Q the average over all N points of all shifts, and m_k = Q[(G − Q[G])^k]:

- the variance is m₂, the rule's own: it divides by N, for the points are no random sample;
- the skewness is m₃ / m₂^(3/2) and the kurtosis m₄ / m₂², so 3 for a normal law (not the excess);
- the standard errors, of the mean and of these three, come from the spread between the shifts.

What is undefined is None. Every sum is exact and rounded once, so no order of terms matters.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from puq_hpc.sampling.exact_sums import average
from puq_hpc.support.errors import PuqError
from puq_hpc.support.types import Floats

type ShapeErrors = tuple[float | None, float | None, float | None]

_ROUNDING = 4 * np.finfo(float).eps
_STANDARD_ERRORS = ("standard_error", "variance_error", "skewness_error", "kurtosis_error")


@dataclass(frozen=True)
class Statistics:
    """What is reported of one quantity. What is unknown or undefined is None.

    Attributes:
        mean: The average over all points, or the multilevel estimate.
        variance: The second central moment.
        skewness: None, like `kurtosis`, if the quantity is constant up to rounding or the solver.
        kurtosis: It is 3 for a normal law.
        standard_error: Of the mean; None for one deterministic rule, or one shift.
        cubature_bound: A guaranteed bound on the cubature error of the mean.
        total_error: The mean's errors from truncation, mesh, cubature and solver, added up.
        variance_error: A standard error, of the cubature alone.
        skewness_error: Likewise.
        kurtosis_error: Likewise.

    >>> from puq_hpc import estimate
    >>> found = estimate(lambda y: y[0], [0.1], model="affine").quantities["value"]
    >>> round(found.variance, 4), round(found.kurtosis, 2), found.cubature_bound  # 1/12, 9/5
    (0.0833, 1.8, None)
    """

    mean: float
    variance: float
    skewness: float | None
    kurtosis: float | None
    standard_error: float | None
    cubature_bound: float | None = None
    total_error: float | None = None
    variance_error: float | None = None
    skewness_error: float | None = None
    kurtosis_error: float | None = None

    @property
    def standard_deviation(self) -> float:
        """Return the root of the variance."""
        return math.sqrt(self.variance)


def statistics(values: Floats, *, independent: bool = False, noise: float = 0.0) -> Statistics:
    """Return the statistics of `values` (copies, n); `independent` means Monte Carlo.

    `noise` is the error of one value. A spread no larger than that has no skewness or kurtosis.

    The mean of a step function moves in steps, so all copies may agree by chance. The errors are
    then those that one value on the other side of a step would give.
    """
    found = _statistics(values, independent, noise)
    error = found.standard_error
    if error is None or found.kurtosis is None or error > _ROUNDING * np.abs(values).max():
        return found
    distinct, places = np.unique(values, return_index=True)
    if len(distinct) > values.shape[1]:  # each copy has values of its own: the rule is exact
        return found
    step, moved = np.diff(distinct).argmax(), values.copy()
    moved.flat[places[step]] = distinct[step + 1]
    other = _statistics(moved, independent, noise)
    return replace(found, **{key: getattr(other, key) for key in _STANDARD_ERRORS})


def _statistics(values: Floats, independent: bool, noise: float) -> Statistics:
    copies, n = values.shape
    exponent = scale_exponent(values)
    deviations = values * 2.0**-exponent
    mean = average(deviations)
    deviations -= mean
    deviations -= average(deviations)  # what rounding the mean left
    squares = deviations * deviations
    second = average(squares)
    shaped = math.sqrt(second) > max(_ROUNDING, noise * 2.0**-exponent)
    third = average(squares * deviations)
    fourth = average(squares * squares)
    error = None
    errors: ShapeErrors = (None, None, None)
    if (copies * n if independent else copies) > 1:
        powers = (deviations, squares, squares * deviations, squares * squares)
        m1, m2, m3, m4 = (
            power.ravel() if independent else np.array([average(row) for row in power])
            for power in powers
        )
        error = math.ldexp(_standard_error(m1), exponent)
        # To first order, these are the moments about each copy's own mean.
        errors = shape_errors(np.column_stack([m2, m3 - 3 * second * m1, m4 - 4 * third * m1]))
    mean = math.ldexp(mean, exponent)
    return from_moments(mean, error, (second, third, fourth), errors, exponent, shaped=shaped)


def scale_exponent(values: Floats) -> int:
    """Return e such that the values over 2^e, which is exact, have fourth powers within range."""
    largest = float(np.abs(values).max())
    if not math.isfinite(largest):
        raise PuqError(f"A quantity is {largest} at some point, and so has no statistics.")
    return max(math.frexp(largest)[1], -1000)


def from_moments(
    mean: float,
    standard_error: float | None,
    central: Sequence[float],
    errors: ShapeErrors,
    exponent: int,
    *,
    shaped: bool,
) -> Statistics:
    """Return the statistics, given m₂, m₃, m₄ and the `shape_errors` of G / 2^exponent.

    Only a spread that is `shaped`, and no mere noise, has a skewness and a kurtosis.
    """
    second, third, fourth = central
    try:
        variance = math.ldexp(second, 2 * exponent)
        variance_error = None if errors[0] is None else math.ldexp(errors[0], 2 * exponent)
    except OverflowError:
        raise PuqError("A quantity's variance exceeds 1e308. Choose larger units.") from None
    return Statistics(
        mean,
        variance,
        skewness=third / second**1.5 if shaped else None,
        kurtosis=fourth / second**2 if shaped else None,
        standard_error=standard_error,
        variance_error=variance_error,
        skewness_error=errors[1] if shaped else None,
        kurtosis_error=errors[2] if shaped else None,
    )


def shape_errors(central: Floats) -> ShapeErrors:
    """Return the standard errors of the variance, the skewness and the kurtosis.

    Each row of `central` (copies, 3) is an independent estimate of m₂, m₃ and m₄, such as one
    shift's, and the statistics are those of the rows' mean. This is the delta method.
    """
    if len(central) < 2 or not np.isfinite(central).all():
        return None, None, None
    second, variance_error = average(central[:, 0]), _standard_error(central[:, 0])
    if not second > 0:
        return variance_error, None, None
    m2, m3, m4 = (central / second).T
    m3, m4 = m3 / math.sqrt(second), m4 / second
    return (
        variance_error,
        _standard_error(m3 - 1.5 * average(m3) * m2),
        _standard_error(m4 - 2 * average(m4) * m2),
    )


def _standard_error(estimates: Floats) -> float:
    deviations = estimates - average(estimates)
    unit = float(np.abs(deviations).max()) or 1.0  # keeps the squares in range
    return unit * math.sqrt(average((deviations / unit) ** 2) / (len(estimates) - 1))
