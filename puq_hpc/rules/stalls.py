"""Tell when repeated components will keep a lattice's error from falling."""

import numpy as np
from numpy.typing import ArrayLike

from puq_hpc.rules.sizes import residues
from puq_hpc.rules.units import folded


def stall_warning(z: ArrayLike, n: int, sizes: ArrayLike) -> str | None:
    """Return a warning if repeats in z matter for modes of these sizes (b_j or β_j)."""
    classes = folded(residues(z, n), 1, n)
    b = np.abs(np.asarray(sizes, dtype=float))
    _, group = np.unique(classes, return_inverse=True)
    repeated = (np.bincount(group, b) ** 2 - np.bincount(group, b * b)).sum()
    if repeated <= 8 / n * (b.sum() ** 2 - b @ b):
        return None
    return 'The lattice repeats components. Set rule.kind = "analytic", or rule.scale below 1.'
