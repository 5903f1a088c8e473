"""The sizes of a field and of its modes."""

from dataclasses import dataclass

import numpy as np

from puq_hpc.problem import ParameterLaw
from puq_hpc.support.types import Floats


@dataclass(frozen=True, eq=False)
class LogSizes:
    """Finite sizes of a = ā exp(g), which may itself be unbounded."""

    median: tuple[float, float]  # the range of ā
    rms: Floats  # of each ψ_j over the domain
    deviation: float  # the largest standard deviation of log a
    growth: float  # at least E[a/ā] and E[ā/a], at every point


@dataclass(frozen=True, eq=False)
class FieldBounds:
    """The sizes of a field, from which its rule is built.

    For a logarithmic law the modes are those of log a, `relative` and `uncut` equal `sup`, and
    a_min and a_max are 0 and infinite if Θ is unbounded.
    """

    law: ParameterLaw
    a_min: float  # least value over x of ā − max|Θ| Σ|ψ_j|
    a_max: float
    sup: Floats  # sup|ψ_j|
    relative: Floats  # sup|ψ_j/ā|
    uncut: Floats  # the same, without the cells in which ψ_j has a jump or a peak
    log: LogSizes | None = None  # for a logarithmic law

    @property
    def unit(self) -> float:
        """Return a positive size of the coefficient where it is low."""
        return self.a_min if self.log is None else self.log.median[0]

    @property
    def b(self) -> Floats:
        """Return the b_j of the SPOD weights: sup|ψ_j|/a_min, times max|Θ| if Θ is periodic."""
        if self.log is not None:
            return self.beta
        return self.sup / self.a_min * (self.law.amplitude if self.law.periodic else 1)

    @property
    def beta(self) -> Floats:
        """Return the β_j of the analytic criterion: max|Θ| sup|ψ_j/ā|.

        For a logarithmic law it and b_j are max|Θ| sup|ψ_j|, or the root mean square of ψ_j if Θ
        is unbounded.
        """
        if self.log is not None and not self.law.bounded:
            return self.log.rms
        return self.law.amplitude * self.relative


def without_zeros(sizes: Floats) -> Floats:
    """Return the sizes with those of 0 as the least: such a parameter may yet matter."""
    zero = sizes <= np.finfo(float).eps * sizes.max()
    return np.where(zero, 1.0 if zero.all() else sizes[~zero].min() / 10, sizes)
