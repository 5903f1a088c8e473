"""The sizes of a field and of its modes."""

from dataclasses import dataclass

from puq_hpc.problem import ParameterLaw
from puq_hpc.support.types import Floats


@dataclass(frozen=True, eq=False)
class FieldBounds:
    """The sizes of a field, from which its rule is built."""

    law: ParameterLaw
    a_min: float  # least value over x of ā − max|Θ| Σ|ψ_j|
    a_max: float
    sup: Floats  # sup|ψ_j|
    relative: Floats  # sup|ψ_j/ā|
    uncut: Floats  # the same, without the cells in which ψ_j has a jump or a peak

    @property
    def b(self) -> Floats:
        """Return the b_j of the SPOD weights: sup|ψ_j|/a_min, times max|Θ| if Θ is periodic."""
        return self.sup / self.a_min * (self.law.amplitude if self.law.periodic else 1)

    @property
    def beta(self) -> Floats:
        """Return the β_j of the analytic criterion: max|Θ| sup|ψ_j/ā|."""
        return self.law.amplitude * self.relative
