"""The moments of a quantity, from its values at a rule's points.

With Q the average over all N points of all shifts, and m_k = Q[(G − Q[G])^k]:

- the variance is m₂, the rule's own: it divides by N, for the points are no random sample;
- the skewness is m₃ / m₂^(3/2) and the kurtosis m₄ / m₂², so 3 for a normal law (not the excess);
- the standard error is that of the mean, from the spread between the shifts.

What is undefined is None. Every sum is exact and rounded once, so no order of terms matters.
"""

import math
from dataclasses import dataclass

import numpy as np

from puq_hpc.errors import PuqError
from puq_hpc.hints import Floats
from puq_hpc.sampling.sums import average


@dataclass(frozen=True)
class Statistics:
    """What is reported of one quantity."""

    mean: float
    variance: float
    skewness: float | None  # None if the quantity is constant up to rounding
    kurtosis: float | None
    standard_error: float | None  # None for one deterministic rule, or one shift
    cubature_bound: float | None = None
    total_error: float | None = None


def statistics(values: Floats, *, independent: bool = False) -> Statistics:
    """Return the statistics of `values` (copies, n); `independent` means Monte Carlo."""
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
    skewness = kurtosis = error = None
    if math.sqrt(second) > 4 * np.finfo(float).eps:
        skewness = average(squares * deviations) / second**1.5
        kurtosis = average(squares * squares) / second**2
    if independent and copies * n > 1:
        error = math.sqrt(second / (copies * n - 1))
    elif copies > 1:
        means = np.array([average(row) for row in deviations])
        error = math.sqrt(average((means - average(means)) ** 2) / (copies - 1))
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
    )
