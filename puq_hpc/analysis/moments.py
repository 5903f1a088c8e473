"""The moments of a quantity, from its values at a rule's points.

With Q the average over all N points of all shifts, and m_k = Q[(G − Q[G])^k]:

- the variance is m₂, the rule's own: it divides by N, for the points are no random sample;
- the skewness is m₃ / m₂^(3/2) and the kurtosis m₄ / m₂², so 3 for a normal law (not the excess);
- the standard errors, of the mean and of these three, come from the spread between the shifts.

What is undefined is None. Every sum is exact and rounded once, so no order of terms matters.
"""

import math
from dataclasses import dataclass

import numpy as np

from puq_hpc.sampling.exact_sums import average
from puq_hpc.support.errors import PuqError
from puq_hpc.support.types import Floats

type ShapeErrors = tuple[float | None, float | None, float | None]


@dataclass(frozen=True)
class Statistics:
    """What is reported of one quantity."""

    mean: float
    variance: float
    skewness: float | None  # None if the quantity is constant up to rounding or the solver
    kurtosis: float | None
    standard_error: float | None  # None for one deterministic rule, or one shift
    cubature_bound: float | None = None
    total_error: float | None = None
    variance_error: float | None = None  # these three are standard errors, of the cubature alone
    skewness_error: float | None = None
    kurtosis_error: float | None = None

    @property
    def standard_deviation(self) -> float:
        """Return the root of the variance."""
        return math.sqrt(self.variance)


def statistics(values: Floats, *, independent: bool = False, noise: float = 0.0) -> Statistics:
    """Return the statistics of `values` (copies, n); `independent` means Monte Carlo.

    `noise` is the error of one value. A spread no larger than that has no skewness or kurtosis.
    """
    copies, n = values.shape
    # Scaling by a power of two is exact, and keeps fourth powers in range.
    largest = float(np.abs(values).max())
    if not math.isfinite(largest):
        raise PuqError(f"A quantity is {largest} at some point, and so has no statistics.")
    exponent = max(math.frexp(largest)[1], -1000)
    deviations = values * 2.0**-exponent
    mean = average(deviations)
    deviations -= mean
    deviations -= average(deviations)  # what rounding the mean left
    squares = deviations * deviations
    second = average(squares)
    shaped = math.sqrt(second) > max(4 * np.finfo(float).eps, noise * 2.0**-exponent)
    third = average(squares * deviations)
    skewness = third / second**1.5 if shaped else None
    kurtosis = average(squares * squares) / second**2 if shaped else None
    error = None
    errors: ShapeErrors = (None, None, None)
    if (copies * n if independent else copies) > 1:
        powers = (deviations, squares, squares * deviations, squares * squares)
        m1, m2, m3, m4 = (
            power.ravel() if independent else np.array([average(row) for row in power])
            for power in powers
        )
        error = _standard_error(m1)
        # To first order, these are the moments about each copy's own mean.
        errors = shape_errors(np.column_stack([m2, m3 - 3 * second * m1, m4 - 4 * third * m1]))
    try:
        variance = math.ldexp(second, 2 * exponent)
    except OverflowError:
        raise PuqError("A quantity's variance exceeds 1e308. Choose larger units.") from None
    return Statistics(
        mean=math.ldexp(mean, exponent),
        variance=variance,
        skewness=skewness,
        kurtosis=kurtosis,
        standard_error=None if error is None else math.ldexp(error, exponent),
        variance_error=None if errors[0] is None else math.ldexp(errors[0], 2 * exponent),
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
