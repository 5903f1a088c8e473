"""The central moments of a = ā + Σ_j Θ(y_j) ψ_j, in closed form. `modes` has a row for each ψ_j."""

from puq_hpc.fields.models import ModelName
from puq_hpc.support.types import Floats

FOURTH: dict[ModelName, float] = {"periodic": 1 / 96, "affine": 1 / 80}
"""E[Θ⁴]. In both models E[Θ²] = 1/12."""


def variance(modes: Floats) -> Floats:
    """Return E[(a − ā)²] = Σ ψ_j² / 12, which is the same in both models."""
    return (modes * modes).sum(axis=0) / 12


def fourth_moment(model: ModelName, modes: Floats) -> Floats:
    """Return E[(a − ā)⁴] = E[Θ⁴] Σ ψ_j⁴ + Σ_{j<k} ψ_j² ψ_k² / 24."""
    squares = modes * modes
    return 3 * variance(modes) ** 2 + (FOURTH[model] - 1 / 48) * (squares * squares).sum(axis=0)
