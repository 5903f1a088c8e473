"""Rate any rule against Monte Carlo, on trial functions whose moments are known exactly.

A trial function is exp(Σ a_j Θ(y_j)), with random a_j in proportion to the sizes of the modes. It
has terms of every order, as a quantity has, and costs next to nothing. In half of them the a_j
have one sign, as for a flux through layers; these show a point at which all the Θ(y_j) align.

A quantity also has a part that is even in Θ, and little else if the modes' linear effect vanishes.
So as many functions have Θ² less its mean in place of Θ, and a_j in proportion to the squares of
the sizes; these show a point at which all the Θ(y_j) vanish.
"""

import math
from dataclasses import replace

import numpy as np

from puq_hpc.problem import ParameterLaw
from puq_hpc.rules.points.montecarlo import random_points
from puq_hpc.rules.points.rule import Rule
from puq_hpc.support.types import Floats

TRIALS = 32  # of each parity
SPREAD = 0.2  # the standard deviation of the exponent
RESOLUTION = 1e-9  # a smaller share of Monte Carlo's error is rounding
_SHIFTS = 4  # over which the error of a shifted rule is averaged
_BLOCK = 2**18  # numbers that are held at a time
_TERMS = 24  # of the power series of an exponential


def relative_errors(rule: Rule, law: ParameterLaw, sizes: Floats) -> Floats:
    """Return the errors in mean, variance and kurtosis, each over Monte Carlo's.

    Each is the root mean square over a group of eight trial functions, and the worst of the groups.
    Neither the seed nor the number of shifts changes them.
    """
    if not sizes.any():
        return np.full(3, RESOLUTION)
    if not law.bounded:  # exp(aΘ²) would lack the moments; a rule's flaws show in y too
        law = replace(law, theta=np.asarray, moment=lambda order: 2.0**-order / (order + 1))
    odd, even = (_slopes(sizes, power, law) for power in (1, 2))
    raw = np.hstack([_raw_moments(odd, 1, law), _raw_moments(even, 2, law)])
    mean, deviation, m = _standardised(raw)
    rule = replace(rule, shifts=_SHIFTS if rule.shifts else 0, seed=0)
    sums = np.zeros((3, rule.copies, len(mean)))
    step = max(_BLOCK // (rule.dims + len(mean)), 1)
    for copy in range(rule.copies):
        for first in range(0, rule.n, step):
            theta = law.theta(rule.points(copy, range(first, min(first + step, rule.n))))
            exponents = np.hstack([theta @ odd, (theta * theta - law.moment(2)) @ even])
            g = (np.exp(exponents) - mean) / deviation
            square = g * g
            sums[:, copy] += [p.sum(axis=0) for p in (g, square, square * square)]
    q1, q2, q4 = sums / rule.n
    # The kurtosis is taken to first order, which a rule of very few points has too.
    errors = np.array([q1, q2 - 1, q4 - m[4] - 4 * m[3] * q1 - 2 * m[4] * (q2 - 1)])
    kurtosis = m[8] - 4 * m[4] * m[6] + 4 * m[4] ** 3 - m[4] ** 2
    kurtosis += 8 * m[3] * (2 * m[3] * (m[4] + 1) - m[5])
    monte_carlo = np.array([m[2], m[4] - 1, kurtosis]) / rule.n
    squares = (errors**2 / monte_carlo[:, None]).reshape(3, rule.copies, 2, -1, 4)
    worst = squares.mean(axis=(1, 3)).max(axis=(1, 2))
    return np.asarray(np.maximum(np.sqrt(worst), RESOLUTION))


def _slopes(sizes: Floats, power: int, law: ParameterLaw) -> Floats:
    """Return the factors a_j of Θ(y_j)^power, a column for each trial function."""
    factors = random_points(TRIALS, range(len(sizes)), seed=0, copy=0, offset=0.5)
    factors[:, 0::4] += 1
    factors[:, 1::4] -= 1
    slopes = factors * (sizes / sizes.max())[:, None] ** power
    variance = _central_moments(power, law)[2]
    return np.asarray(SPREAD * slopes / np.sqrt(variance * np.sum(slopes**2, axis=0)))


def _central_moments(power: int, law: ParameterLaw) -> Floats:
    """Return those of Θ^power, of the orders below `_TERMS`."""
    raw = np.array([0.0 if power * k % 2 else law.moment(power * k) for k in range(_TERMS)])
    return np.array([_about_mean(raw, k) for k in range(_TERMS)])


def _raw_moments(slopes: Floats, power: int, law: ParameterLaw) -> Floats:
    """Return the moments of orders 0 to 8 of exp(Σ a_j (Θ^power − its mean)), one order a row."""
    series = [m / math.factorial(i) for i, m in enumerate(_central_moments(power, law))]
    # Without its leading 1, so that small slopes lose no digits.
    excess = (np.polyval([*series[:0:-1], 0], k * slopes) for k in range(9))
    return np.exp([np.log1p(part).sum(axis=0) for part in excess])


def _standardised(raw: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the mean, the standard deviation and the standardised moments."""
    central = np.array([_about_mean(raw, k) for k in range(len(raw))])
    deviation = np.sqrt(central[2])
    return raw[1], deviation, central / deviation ** np.arange(len(raw))[:, None]


def _about_mean(raw: Floats, order: int) -> Floats:
    """Return a central moment from the moments about 0."""
    terms = (math.comb(order, i) * raw[i] * (-raw[1]) ** (order - i) for i in range(order + 1))
    return np.asarray(sum(terms))
