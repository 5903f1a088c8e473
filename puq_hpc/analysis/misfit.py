"""How far a surrogate's polynomial may be from the truth, and where.

A few checks tell the size of the error, but only where points often fall. Its shape is taken from
the surrogate's smallest terms. These resemble the missing ones, and grow in the tails as they do.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from puq_hpc.analysis.records import COVERAGE
from puq_hpc.analysis.surrogate import Surrogate
from puq_hpc.analysis.surrogate.basis import term_values
from puq_hpc.support.types import Floats, Ints

_FINEST = 1e-7  # of the standard deviation; the integration resolves no less
_POINTS = 256  # at which the smallest terms are sized


@dataclass(frozen=True, eq=False)
class Misfit:
    """A polynomial P, cut into its `large` and `small` terms. P is log Ĝ if Ĝ is logarithmic."""

    large: Surrogate
    small: Surrogate  # `factor` times this stands for the error
    factor: float
    measured: float  # the error's root mean square at random points
    typical: float  # the same, but no less than the integration resolves
    norm: float  # the measured one with the tails
    far: float = 0.0  # the same by `tails`, most of which may lie beyond the samples

    def hidden(self, probability: float, samples: int) -> float:
        """Return the error that may hide in a tail of this probability, where a fit extrapolates.

        All of the mean square may lie there, unless more than a few samples do. Along a normal
        parameter a polynomial also loses its digits: it is taken to keep the share (x₀/x)⁴ of
        them at x, if the samples thin out at x₀.
        """
        few = COVERAGE**2
        error = self.norm / math.sqrt(probability) / (1 + samples * probability / few)
        if "hermite" in self.large.families and probability < few / samples < 1:
            deviation = math.hypot(*self.large.coefficients[1:], *self.small.coefficients)
            kept = (math.log(few / samples) / math.log(probability)) ** 2
            beyond = self.far / math.sqrt(probability) * (1 - samples * probability / few)
            error = max(error, beyond, deviation * (self.norm / deviation) ** kept)
        return error


def misfit_of(surrogate: Surrogate, points: Floats, error: float) -> Misfit:
    """Return the model of a polynomial's error, which has the size `error` at these points."""
    c, points = surrogate.coefficients, points[:_POINTS]
    rising = 1 + np.argsort(np.abs(c[1:]), kind="stable")
    typical = max(error, _FINEST * float(np.linalg.norm(c[1:])))
    squares = np.zeros(len(rising))  # of the sums of the smallest terms
    for _, values in term_values(surrogate.families, surrogate.degrees[rising], points):
        squares += (np.cumsum(c[rising, None] * values, axis=0) ** 2).sum(axis=1)
    sizes = np.sqrt(squares / len(points)).clip(1e-300)  # the squares may underflow
    last = int(np.argmax(sizes >= min(typical, sizes.max())))
    factor = typical / float(sizes[last])
    norms = np.sqrt(np.cumsum(c[rising] ** 2))
    first = min(last, int(np.searchsorted(norms, typical / 3)))  # those before it are left out
    large, small = np.r_[0, rising[last + 1 :]], rising[first : last + 1]
    norm = error * max(1.0, float(norms[last] / sizes[last]))
    return Misfit(_part(surrogate, large), _part(surrogate, small), factor, error, typical, norm)


def _part(surrogate: Surrogate, terms: Ints) -> Surrogate:
    degrees, coefficients = surrogate.degrees[terms], surrogate.coefficients[terms]
    return replace(surrogate, degrees=degrees, coefficients=coefficients)
