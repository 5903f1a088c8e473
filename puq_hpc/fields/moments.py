"""The central moments of a = ā + Σ_j Θ(y_j) ψ_j, in closed form. `modes` has a row for each ψ_j."""

from puq_hpc.problem import ParameterLaw
from puq_hpc.support.types import Floats


def variance(law: ParameterLaw, modes: Floats) -> Floats:
    """Return E[(a − ā)²] = E[Θ²] Σ ψ_j²."""
    return (modes * modes).sum(axis=0) / law.precision


def fourth_moment(law: ParameterLaw, modes: Floats) -> Floats:
    """Return E[(a − ā)⁴] = E[Θ⁴] Σ ψ_j⁴ + 6 E[Θ²]² Σ_{j<k} ψ_j² ψ_k²."""
    squares, cumulant = modes * modes, law.moment(4) - 3 / law.precision**2
    return 3 * variance(law, modes) ** 2 + cumulant * (squares * squares).sum(axis=0)
