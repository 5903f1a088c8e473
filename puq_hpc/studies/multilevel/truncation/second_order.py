"""What the modes that are left out, or that a mesh cannot resolve, would add to a mean.

Θ has mean 0, so to second order mode j adds E[Θ²] gᵀA⁻¹A_jA⁻¹A_jA⁻¹f. On every mesh
that is at most E[Θ²] ‖u₀‖ ‖g‖ sup|ψ_j/ā|². No solves go into it, since a coarse mesh averages
the fast modes away and would find them harmless. That needs a bounded sum of modes: for the
logarithmic models see `mode_effects`.
"""

import math

import numpy as np

from puq_hpc.problem import ParameterLaw
from puq_hpc.support.types import Floats

FEWEST_TERMS = 4


def effects(beta: Floats, law: ParameterLaw) -> Floats:
    """Return the most that each mode adds, in units of ‖u₀‖ ‖g‖."""
    higher_orders = (1 - min(math.fsum(beta), 0.9) ** 2) ** -2.5  # the mean of (1 − β sin t)⁻³
    return higher_orders * (beta / law.amplitude) ** 2 / law.precision


def terms_for(ranked: Floats, allowed: float) -> int:
    """Return how many of the `ranked` effects leave at most `allowed`."""
    counts = term_counts(len(ranked))
    return next((terms for terms in counts if math.fsum(ranked[terms:]) <= allowed), counts[-1])


def term_counts(most: int) -> list[int]:
    """Return the counts that a run may take: powers of two, so that tolerances share solves."""
    powers = (FEWEST_TERMS << i for i in range(most.bit_length()))
    return [*(terms for terms in powers if terms < 0.6 * most), most]


def unresolved(sizes: Floats, resolved_fraction: Floats) -> float:
    """Return the effects of the modes of which averaging over the cells leaves little.

    The changes from mesh to mesh show nothing of them yet.
    """
    return math.fsum(sizes * np.clip((0.7 - resolved_fraction) / 0.4, 0, 1))
