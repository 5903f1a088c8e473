"""Tell when repeated components will keep a lattice's error from falling.

If z_i = ±z_j, the rule cannot tell y_i from y_j, and errs by a term in proportion to b_i·b_j
however many points it has. What counts is the share of Σ_{i<j} b_i·b_j that falls on such pairs.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from puq_hpc.rules.cbc.cyclic_group import folded
from puq_hpc.rules.points.sizes import prime_factors, residues
from puq_hpc.support.types import Floats

_NEGLIGIBLE = 1e-13  # a relative error that a solver's tolerance hides
_SAFE_SUM = 0.25  # of the sizes; weights this small have not been seen to stall


def stall_warning(z: ArrayLike, n: int, sizes: ArrayLike) -> str | None:
    """Return a warning if the repeats in z matter, for modes of these sizes (b_j or β_j).

    They matter if their share is above 8/n, four times that of random components, or above 1000/n²,
    far behind the rate n⁻²; and if so few points do not force them anyway.
    """
    b = np.abs(np.asarray(sizes, dtype=np.float64))
    values, group = np.unique(folded(residues(z, n), 1, n), return_inverse=True)
    masses = [_pairs(b[group == i]) for i in np.flatnonzero(np.bincount(group) > 1)]
    repeated = sum(masses)
    tolerated = max(min(8 / n, 1000 / n**2) * _pairs(b), 4 * _forced(b, n), _NEGLIGIBLE)
    if repeated <= tolerated:
        return None
    worst = np.flatnonzero(np.bincount(group) > 1)[np.argmax(masses)]
    members = (np.flatnonzero(group == worst) + 1).tolist()
    names = ", ".join(map(str, members[:4])) + (" …" if len(members) > 4 else "")
    scale = min(_SAFE_SUM / b.sum(), 0.5)
    return (
        f"The lattice repeats components: {len(members)} of them (numbers {names}) are all "
        f"±{values[worst]}. It cannot tell those modes apart, so its error will stall, or fall "
        "slowly, as points are added. Weights that are too large cause this. "
        f'Leave rule.kind out, or set rule.kind = "analytic", or rule.scale below 1 '
        f"(try {scale:.1g}); outside a case, scale the weights down."
    )


def _pairs(b: Floats) -> float:
    """Return Σ_{i<j} b_i·b_j."""
    return float(b[1:] @ np.cumsum(b[:-1]))


def _forced(b: Floats, n: int) -> float:
    """Estimate the least repeated sum: the largest modes stand alone, and the rest share evenly."""
    classes = max(round(n * math.prod(1 - 1 / p for p in prime_factors(n)) / 2), 1)
    if len(b) <= classes:
        return 0.0
    rising = np.sort(b)
    pairs = np.cumsum(rising[1:] * np.cumsum(rising[:-1]))[::-1][:classes]
    return float(np.min(pairs / np.arange(classes, 0, -1)))
