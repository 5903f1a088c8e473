"""The Karhunen–Loève modes of any covariance on any domain.

The modes are combinations of k(·, p) over a few thousand anchors p, however fine the mesh. They are
the exact modes of the field's best prediction from its values at the anchors, so they are
orthogonal, and never hold more variance than the field. See docs/karhunen-loeve.md.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from puq_hpc.fields.anisotropy import check_axes
from puq_hpc.fields.binning import Quadrature, binned
from puq_hpc.fields.covariances import Kernel, Matern
from puq_hpc.fields.eigenpairs import leading
from puq_hpc.fields.spectrum import (
    HOPELESS,
    LARGEST_ERROR,
    TARGET_ERROR,
    Expansion,
    Spectrum,
    kernel_blocks,
    kernel_times,
    pair_in_words,
    rayleigh_errors,
    total_variance,
    truncated,
)
from puq_hpc.support import memory
from puq_hpc.support.errors import InputError
from puq_hpc.support.types import Floats, Progress, silent

MOST_TERMS = 1000
ANCHORS = (2048, 4096, 8192)  # tried in turn


def karhunen_loeve(
    kernel: Kernel,
    points: Floats,
    weights: Floats,
    *,
    terms: int | None = None,
    share: float | None = None,
    length: tuple[float, ...] = (1.0,),
    rotation: tuple[float, ...] = (),
    anchors: tuple[int, ...] = ANCHORS,
    precision: float = 12.0,
    whole: bool = True,
    progress: Progress = silent,
) -> Expansion:
    """Return `terms` modes, or the fewest that hold a `share` of the variance.

    (points (n, d), weights) is a quadrature of the domain; the error estimate takes it as exact.
    The correlation `length` and its `rotation` only guide the spacing of the anchors.
    `precision` is 1/E[Θ²]. With `whole`, a share takes all or none of some equal eigenvalues.
    """
    if (terms is None) == (share is None):
        raise InputError("it needs either a number of terms or a share of the variance.")
    check_axes(length, rotation, points.shape[1])
    thinned = partial(binned, points, weights, length=length, rotation=rotation)
    most = min(MOST_TERMS, len(points) // 4, anchors[-1] // 4)
    wanted = min(32, most) if terms is None else terms
    if not 1 <= wanted <= most:
        raise InputError(f"{wanted:,} terms are asked for, and 1 to {most:,} can be resolved.")
    if not isinstance(kernel, Matern):
        check_kernel(kernel, thinned(1024)[0])
    counts = list(anchors)
    while True:
        counts = [count for count in counts if count >= 4 * wanted]
        spectrum = _spectrum(kernel, thinned, counts[0], wanted, progress)
        found = len(spectrum.values)
        needed = terms or 1 + int(np.searchsorted(spectrum.shares, share or 0))
        error = spectrum.errors[min(needed, wanted, found) - 1]
        if share and needed > wanted and error <= LARGEST_ERROR and found >= wanted:
            wanted = _more_terms(spectrum.shares, wanted, share, most)
        elif error > TARGET_ERROR and len(counts) > 1 and spectrum.errors[0] < HOPELESS:
            counts = counts[-1:] if error > 3 * TARGET_ERROR else counts[1:]
        else:
            return truncated(kernel, spectrum, needed, wanted, precision, whole and not terms)


def _spectrum(
    kernel: Kernel,
    thinned: Callable[[int], Quadrature],
    count: int,
    wanted: int,
    progress: Progress,
) -> Spectrum:
    """Return the `wanted` leading eigenpairs, and some less accurate ones, from `count` anchors."""
    size = wanted + min(wanted, 100 + wanted // 4) + 20
    memory.require(10 * count * (count + 24 * size), "the expansion", "Take fewer terms.")
    progress("modes", 0, 4)
    anchors, masses = thinned(count)
    points, weights = thinned(8 * count)
    roots = np.sqrt(masses)
    matrix = np.empty((len(anchors), len(anchors)))
    for rows, block in kernel_blocks(kernel, anchors, anchors):
        matrix[rows] = roots[rows, None] * block * roots
    progress("modes", 1, 4)
    values, vectors = leading(matrix, wanted, size)
    progress("modes", 3, 4)
    del matrix
    # With C = coefficients, CᵀKC = I: the functions k(·, anchors) C have independent amplitudes.
    coefficients = roots[:, None] * vectors / np.sqrt(values)
    functions = kernel_times(kernel, points, anchors, coefficients)
    values, rotation = np.linalg.eigh(functions.T @ (weights[:, None] * functions))
    positive = values[::-1] > 0
    values = values[::-1][positive]
    rotation = rotation[:, ::-1][:, positive] / np.sqrt(values)
    errors = rayleigh_errors(kernel, (points, weights), functions @ rotation, values)
    shares = np.minimum(np.cumsum(values) / total_variance(kernel, (points, weights)), 1)
    progress("modes", 4, 4)
    return Spectrum(anchors, coefficients @ rotation, values, shares, errors)


def _more_terms(shares: Floats, wanted: int, share: float, most: int) -> int:
    """Return how many terms to try next, unless the share is plainly out of reach."""
    tails = 1 - shares[[wanted // 4, wanted // 2, wanted - 1]] + 1e-15
    earlier, rate = np.log2(tails[:-1] / tails[1:]) + 1e-9  # the tail falls like terms^−rate
    doublings = math.log2(tails[-1] / (1 - share)) / rate
    steady = wanted >= 128 and rate < 1.15 * earlier
    least = wanted + (share - shares[wanted - 1]) / (np.diff(shares, prepend=0)[wanted - 1] + 1e-18)
    if wanted == most or least > most or (steady and doublings > 1.2 * math.log2(most / wanted)):
        raise InputError(
            f"a share of {share:g} of the variance needs more than {most:,} terms; {wanted} hold "
            f"{shares[wanted - 1]:.4g}. Lower the share, or take a smoother or longer covariance."
        )
    guess = 1 + int(np.searchsorted(shares, share)) if shares[-1] >= share else 4 * wanted
    return min(most, guess + guess // 8, math.ceil(1.1 * wanted * 2 ** min(doublings, 2)))


def check_kernel(kernel: Kernel, points: Floats) -> None:
    """Refuse a function that is no covariance at these points."""
    matrix = np.vstack([block for _, block in kernel_blocks(kernel, points, points)])
    largest = np.abs(matrix).max()
    if largest == 0:
        raise InputError("it is zero everywhere. Give a field that varies.")
    if (gaps := np.abs(matrix - matrix.T)).max() > 1e-10 * largest:
        i, k = np.unravel_index(gaps.argmax(), gaps.shape)
        raise InputError(
            f"it is not symmetric: it is {matrix[i, k]:.6g} for "
            f"{pair_in_words(points[i], points[k])}, and {matrix[k, i]:.6g} the other way round. "
            "A covariance has k(x, y) = k(y, x)."
        )
    values = np.linalg.eigvalsh(matrix)
    if values[0] < -1e-9 * np.abs(values).max():
        raise InputError(
            f"it is not positive semi-definite (on {len(points)} points its eigenvalues run from "
            f"{values[0]:.3g} to {values[-1]:.3g}), so no random field has it. Check the formula."
        )
