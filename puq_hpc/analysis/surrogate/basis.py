"""Products of functions that are orthonormal for y uniform on [−1/2, 1/2], with φ_0 = 1.

chebyshev       φ_m = √2 T_m(sin 2πy) = √2 cos mθ,  with θ = π/2 − 2πy
trigonometric   φ_2k = √2 cos kθ,  φ_2k−1 = √2 sin kθ
legendre        φ_m = √(2m + 1) P_m(2y)
hermite         φ_m = He_m(Φ⁻¹(y + 1/2)) / √m!
"""

import math
from collections.abc import Iterator, Sequence
from typing import Literal

import numpy as np
from scipy.sparse import csr_array
from scipy.special import eval_hermitenorm, eval_legendre, factorial

from puq_hpc.fields.laws import LOGNORMAL
from puq_hpc.problem import ParameterLaw
from puq_hpc.support.types import Floats, Ints

type Family = Literal["chebyshev", "trigonometric", "legendre", "hermite"]

FAMILIES: tuple[Family, ...] = ("chebyshev", "trigonometric", "legendre", "hermite")
MOST_DEGREE = 128
_BLOCK = 2**18  # numbers in a block of values, which should stay in the cache


def family_of(law: ParameterLaw) -> Family:
    """Return a family in which every function of Θ(y) has an expansion."""
    if not law.periodic:
        return "legendre" if law.bounded else "hermite"
    y = np.linspace(0, 0.25, 24)
    of_sine = np.allclose(law.theta(y), law.theta(0.5 - y), rtol=0, atol=1e-12 * law.amplitude)
    return "chebyshev" if of_sine else "trigonometric"


def basis_values(family: Family, degree: Ints, y: Floats) -> Floats:
    """Return φ_degree(y); the two arrays are broadcast together."""
    if family == "legendre":
        return np.asarray(np.sqrt(2.0 * degree + 1) * eval_legendre(degree, 2 * y))
    if family == "hermite":
        return np.asarray(eval_hermitenorm(degree, LOGNORMAL.theta(y)) / np.sqrt(factorial(degree)))
    frequency, phase = wave(np.asarray(family == "trigonometric"), degree)
    return np.where(degree, math.sqrt(2), 1) * np.cos(2 * np.pi * (frequency * y - phase))


def wave(trigonometric: np.ndarray, degree: Ints) -> tuple[Ints, Floats]:
    """Return k and p such that φ_degree = √2 cos 2π(k y − p), in the two periodic families."""
    frequency = np.where(trigonometric, (degree + 1) // 2, degree)
    return frequency, (frequency - trigonometric * (degree % 2)) % 4 / 4


def term_values(
    families: Sequence[Family], degrees: csr_array, y: Floats
) -> Iterator[tuple[slice, Floats]]:
    """Yield a block of the points y, and each term's values there: a term a row."""
    codes = degrees.indices.astype(np.int64) * (MOST_DEGREE + 1) + degrees.data
    codes, factor = np.unique(codes, return_inverse=True)
    variable, degree = np.divmod(codes, MOST_DEGREE + 1)
    kind = np.array(families)[variable]
    groups = [(family, np.flatnonzero(kind == family)) for family in set(families)]
    support = np.diff(degrees.indptr)
    order = np.argsort(-support, kind="stable")  # so the terms that have a k-th factor come first
    starts, back = degrees.indptr[order], np.argsort(order)
    slots = [factor[starts[: np.sum(support > k)] + k] for k in range(support.max(initial=0))]
    step = max(16, _BLOCK // max(len(support), 1))
    for start in range(0, len(y), step):
        block = y[start : start + step].T
        table = np.empty((len(codes), block.shape[1]))
        for family, rows in groups:
            table[rows] = basis_values(family, degree[rows, None], block[variable[rows]])
        values = np.ones((len(support), block.shape[1]))
        for slot in slots:
            values[: len(slot)] *= table[slot]
        yield slice(start, start + step), values[back]


def combine(
    families: Sequence[Family], degrees: csr_array, weights: Floats | csr_array, y: Floats
) -> Floats:
    """Return sums of the terms at the points y: a row for each row of `weights`."""
    sums = np.empty((weights.shape[0], len(y)))
    by_rows = csr_array(weights)  # its sums do not depend on the threads or on the block
    for block, values in term_values(families, degrees, y):
        sums[:, block] = by_rows @ values
    return sums
