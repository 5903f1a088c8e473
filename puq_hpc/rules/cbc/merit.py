"""The criterion P_α of a given rank-1 lattice."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from puq_hpc.rules.cbc.double_double import DoubleDouble
from puq_hpc.rules.cbc.korobov import korobov_table
from puq_hpc.rules.cbc.order_truncation import schedule
from puq_hpc.rules.cbc.recursion import TILE, recursion_kernel
from puq_hpc.rules.points.sizes import check_limits, residues
from puq_hpc.rules.weights import Weights, check_alpha
from puq_hpc.support import memory
from puq_hpc.support.bridge import aligned
from puq_hpc.support.errors import InputError
from puq_hpc.support.notices import warn
from puq_hpc.support.types import Ints

RESOLUTION = 2.0**-100  # of the mean size of the terms
_CHUNK = 2**12  # points in one call of the kernel, between which Ctrl-C is heard


def merit(z: ArrayLike, n: int, weights: Weights, alpha: float) -> float:
    """Return P_α = Σ_u γ_u · mean over k of Π_{j ∈ u} ω(k z_j/n), for any z and any n.

    The terms are of the size of the weights, and cancel. A merit too small for 32 digits to resolve
    is returned as the resolution, which bounds it from above, with a warning.

    Args:
        z: The generating vector, with a component for each dimension of the weights.
        n: The number of points.
        weights: The γ_u, from `general_weights`.
        alpha: The smoothness α > 1 in ω(x) = Σ_{h≠0} e^{2πihx}/|h|^α.

    >>> from puq_hpc import general_weights
    >>> round(merit([1], 10, general_weights([1], orders=[1]), alpha=2), 6)  # 2ζ(2)/n²
    0.032899
    """
    check_limits(n, weights.dims)
    check_alpha(alpha)
    n = int(n)
    vector = matching_vector(z, n, weights.dims)
    memory.require(8 * n, f"The merit of {n} points", "Use fewer points.")
    sizes = []

    def terms() -> Iterator[float]:
        for chunk in _terms(vector, n, weights, alpha):
            sizes.append(float(np.abs(chunk[0]).sum()))
            yield from chunk.ravel().tolist()

    value = math.fsum(terms()) / n
    resolution = RESOLUTION * max(sum(sizes) / n, float(weights.singletons().sum()))
    if value < resolution:
        warn(f"The merit is too small to resolve; {2 * resolution:.1e} is an upper bound on it.")
        return 2 * resolution
    return value


def matching_vector(z: ArrayLike, n: int, dims: int) -> Ints:
    """Return z modulo n, refusing it unless it has one component for each weight."""
    vector = residues(z, n)
    if len(vector) != dims:
        raise InputError(
            f"The vector has {len(vector)} components, and there are {dims} weights. "
            "Give one weight for each component."
        )
    return vector


def _terms(z: Ints, n: int, weights: Weights, alpha: float) -> Iterator[DoubleDouble]:
    table = korobov_table(n, alpha)
    plan = schedule(weights, n, table[0, 0], float(n) ** -alpha)
    rows = aligned((2, plan.kept[0], TILE))
    fill = recursion_kernel("merit_terms", weights, plan, plan.initial, len(z), z, n, table, *rows)
    for first in range(0, n // 2 + 1, _CHUNK):
        last = min(first + _CHUNK, n // 2 + 1)
        chunk = np.empty((2, last - first))
        fill(chunk, first, last)
        yield chunk
