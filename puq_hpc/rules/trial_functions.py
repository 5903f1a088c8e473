"""Rate any rule against Monte Carlo, on trial functions whose moments are known exactly.

A trial function is exp(Σ a_j Θ(y_j)), with random a_j in proportion to the sizes of the modes. It
has terms of every order, as a quantity has, and costs next to nothing. In half of them the a_j
have one sign, as for a flux through layers; these show a point at which all the Θ(y_j) align.
"""

import math
from dataclasses import replace

import numpy as np

from puq_hpc.problem import ParameterLaw
from puq_hpc.rules.points.montecarlo import random_points
from puq_hpc.rules.points.rule import Rule
from puq_hpc.support.types import Floats

TRIALS = 32
SPREAD = 0.2  # the standard deviation of the exponent
RESOLUTION = 1e-9  # a smaller share of Monte Carlo's error is rounding
_SHIFTS = 4  # over which the error of a shifted rule is averaged
_BLOCK = 2**18  # numbers that are held at a time


def relative_errors(rule: Rule, law: ParameterLaw, sizes: Floats) -> Floats:
    """Return the errors in mean, variance and kurtosis, each over Monte Carlo's.

    Each is the root mean square over a quarter of the trial functions, and the worst of the four.
    Neither the seed nor the number of shifts changes them.
    """
    if not sizes.any():
        return np.full(3, RESOLUTION)
    slopes = _slopes(sizes, law)
    mean, deviation, m = _exact_moments(slopes, law)
    rule = replace(rule, shifts=_SHIFTS if rule.shifts else 0, seed=0)
    sums = np.zeros((3, rule.copies, TRIALS))
    step = max(_BLOCK // (rule.dims + TRIALS), 1)
    for copy in range(rule.copies):
        for first in range(0, rule.n, step):
            y = rule.points(copy, range(first, min(first + step, rule.n)))
            g = (np.exp(law.theta(y) @ slopes) - mean) / deviation
            square = g * g
            sums[:, copy] += [p.sum(axis=0) for p in (g, square, square * square)]
    q1, q2, q4 = sums / rule.n
    # The kurtosis is taken to first order, which a rule of very few points has too.
    errors = np.array([q1, q2 - 1, q4 - m[4] - 4 * m[3] * q1 - 2 * m[4] * (q2 - 1)])
    kurtosis = m[8] - 4 * m[4] * m[6] + 4 * m[4] ** 3 - m[4] ** 2
    kurtosis += 8 * m[3] * (2 * m[3] * (m[4] + 1) - m[5])
    monte_carlo = np.array([m[2], m[4] - 1, kurtosis]) / rule.n
    squares = (errors**2 / monte_carlo[:, None]).reshape(3, -1, 4)
    return np.asarray(np.maximum(np.sqrt(squares.mean(axis=1).max(axis=1)), RESOLUTION))


def _slopes(sizes: Floats, law: ParameterLaw) -> Floats:
    """Return the a_j, a column for each trial function."""
    factors = random_points(TRIALS, range(len(sizes)), seed=0, copy=0, offset=0.5)
    factors[:, 0::4] += 1
    factors[:, 1::4] -= 1
    slopes = factors * (sizes / sizes.max())[:, None]
    return np.asarray(SPREAD * slopes / np.sqrt(np.sum(slopes**2, axis=0) / law.precision))


def _exact_moments(slopes: Floats, law: ParameterLaw) -> tuple[Floats, Floats, Floats]:
    """Return the mean, the standard deviation and the standardised moments of orders 0 to 8."""
    orders = np.arange(9)
    raw = np.ones((len(orders), TRIALS))
    for k in orders[1:]:
        square, term, excess = (k * slopes) ** 2, np.ones(slopes.shape), np.zeros(slopes.shape)
        for i in range(1, 20):  # the power series of E exp(aΘ), so that small slopes lose no digits
            term *= square / (2 * i * (2 * i - 1))
            excess += law.moment(2 * i) * term
        raw[k] = np.exp(np.log1p(excess).sum(axis=0))
    mean = raw[1]
    central = np.array(
        [sum(math.comb(k, i) * raw[i] * (-mean) ** (k - i) for i in range(k + 1)) for k in orders]
    )
    deviation = np.sqrt(central[2])
    return mean, deviation, central / deviation ** orders[:, None]
