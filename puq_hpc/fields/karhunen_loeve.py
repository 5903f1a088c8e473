"""The Karhunen–Loève modes of a covariance on any domain.

The modes are combinations of k(·, p) over a few thousand anchors p, however fine the mesh. They are
the exact modes of the field's best prediction from its values at the anchors, so they are
orthogonal, and never hold more variance than the field. See docs/karhunen-loeve.md.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from puq_hpc.fields.binning import Quadrature, binned
from puq_hpc.fields.covariances import Kernel, Matern, check_length
from puq_hpc.fields.eigenpairs import leading, standardised
from puq_hpc.support import memory
from puq_hpc.support.errors import InputError
from puq_hpc.support.types import Floats

MOST_TERMS = 1000
ANCHORS = (2048, 4096, 8192)  # tried in turn
TARGET_ERROR, LARGEST_ERROR = 0.02, 0.1  # relative, of the least accurate eigenvalue
_HOPELESS = 0.6  # an error that four times the anchors cannot bring within those


@dataclass(frozen=True, eq=False)
class Expansion:
    """ψ_j(x) = Σ_i k(x, anchors[i]) coefficients[i, j], with ∫ψ_j² = λ_j/E[Θ²].

    So Σ Θ_j ψ_j has the covariance k, but for the terms left out.
    """

    kernel: Kernel
    anchors: Floats
    coefficients: Floats
    eigenvalues: Floats
    share: float  # Σλ_j over ∫k(x, x)
    error: float  # the estimated relative error of the least accurate eigenvalue

    def at(self, x: Floats) -> Floats:
        """Return the modes at the points (m, d), of shape (terms, m)."""
        return _products(self.kernel, x, self.anchors, self.coefficients).T


@dataclass(frozen=True, eq=False)
class _Spectrum:
    anchors: Floats
    coefficients: Floats  # of the eigenfunctions of norm 1
    values: Floats
    shares: Floats  # cumulative
    errors: Floats  # the largest up to each eigenvalue


def karhunen_loeve(
    kernel: Kernel,
    points: Floats,
    weights: Floats,
    *,
    terms: int | None = None,
    share: float | None = None,
    length: tuple[float, ...] = (1.0,),
    anchors: tuple[int, ...] = ANCHORS,
    precision: float = 12.0,
) -> Expansion:
    """Return `terms` modes, or the fewest that hold a `share` of the variance.

    (points (n, d), weights) is a quadrature of the domain; the error estimate takes it as exact.
    The correlation `length` of each direction only guides the spacing of the anchors.
    `precision` is 1/E[Θ²].
    """
    if (terms is None) == (share is None):
        raise InputError("it needs either a number of terms or a share of the variance.")
    check_length(length, points.shape[1])
    most = min(MOST_TERMS, len(points) // 4, anchors[-1] // 4)
    wanted = min(32, most) if terms is None else terms
    if not 1 <= wanted <= most:
        raise InputError(f"{wanted:,} terms are asked for, and 1 to {most:,} can be resolved.")
    if not isinstance(kernel, Matern):
        _check_kernel(kernel, binned(points, weights, 1024, length)[0])
    counts = list(anchors)
    while True:
        counts = [count for count in counts if count >= 4 * wanted]
        spectrum = _spectrum(kernel, (points, weights), counts[0], wanted, length)
        found = len(spectrum.values)
        needed = terms or 1 + int(np.searchsorted(spectrum.shares, share or 0))
        error = spectrum.errors[min(needed, wanted, found) - 1]
        if share and needed > wanted and error <= LARGEST_ERROR and found >= wanted:
            wanted = _more_terms(spectrum.shares, wanted, share, most)
        elif error > TARGET_ERROR and len(counts) > 1 and spectrum.errors[0] < _HOPELESS:
            counts = counts[-1:] if error > 3 * TARGET_ERROR else counts[1:]
        else:
            return _truncated(kernel, spectrum, needed, wanted, precision)


def _spectrum(
    kernel: Kernel, domain: Quadrature, count: int, wanted: int, length: tuple[float, ...]
) -> _Spectrum:
    """Return the `wanted` leading eigenpairs, and some less accurate ones, from `count` anchors."""
    size = wanted + min(wanted, 100 + wanted // 4) + 20
    memory.require(10 * count * (count + 24 * size), "the expansion", "Take fewer terms.")
    anchors, masses = binned(*domain, count, length)
    points, weights = binned(*domain, 8 * count, length)
    roots = np.sqrt(masses)
    matrix = np.empty((len(anchors), len(anchors)))
    for rows, block in _blocks(kernel, anchors, anchors):
        matrix[rows] = roots[rows, None] * block * roots
    values, vectors = leading(matrix, wanted, size)
    del matrix
    # With C = coefficients, CᵀKC = I: the functions k(·, anchors) C have independent amplitudes.
    coefficients = roots[:, None] * vectors / np.sqrt(values)
    functions = _products(kernel, points, anchors, coefficients)
    values, rotation = np.linalg.eigh(functions.T @ (weights[:, None] * functions))
    positive = values[::-1] > 0
    values = values[::-1][positive]
    rotation = rotation[:, ::-1][:, positive] / np.sqrt(values)
    parts = np.array_split(points, 1 + len(points) // 64)
    variance = weights @ np.concatenate([np.diagonal(kernel(part, part)) for part in parts])
    errors = _errors(kernel, (points, weights), functions @ rotation, values)
    shares = np.minimum(np.cumsum(values) / variance, 1)
    return _Spectrum(anchors, coefficients @ rotation, values, shares, errors)


def _errors(kernel: Kernel, domain: Quadrature, functions: Floats, values: Floats) -> Floats:
    """Compare each eigenvalue with its Rayleigh quotient, taken on a sample of the points."""
    points, weights = domain
    chosen = np.random.default_rng(0).permutation(len(points))[:1024]
    weighted = weights[:, None] * functions
    images = _products(kernel, points[chosen], points, weighted)
    products = (weighted[chosen] * images).sum(axis=0)
    squares = (weighted[chosen] * functions[chosen]).sum(axis=0)
    return np.maximum.accumulate(np.abs(1 - values * squares / np.maximum(products, 1e-300)))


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


def _truncated(
    kernel: Kernel, spectrum: _Spectrum, terms: int, converged: int, precision: float
) -> Expansion:
    resolved = int(np.count_nonzero(spectrum.errors[:converged] <= LARGEST_ERROR))
    if resolved == 0:
        raise InputError(
            "the field varies on too fine a scale for the domain, and no mode can be resolved. "
            "Raise the correlation length, and check that it is in the mesh's units."
        )
    if resolved < terms:
        exhausted = resolved == len(spectrum.values)
        raise InputError(
            f"only {resolved} term(s) can be resolved, which hold "
            f"{spectrum.shares[resolved - 1]:.6g} of the variance; the next "
            f"{'are lost in rounding' if exhausted else 'vary on too fine a scale'}. "
            f"Set terms to {resolved} or less."
        )
    samples = _products(kernel, spectrum.anchors, spectrum.anchors, spectrum.coefficients)
    values, rotation = standardised(spectrum.values, samples)
    coefficients = spectrum.coefficients @ rotation[:, :terms] * np.sqrt(precision * values[:terms])
    share, error = float(spectrum.shares[terms - 1]), float(spectrum.errors[terms - 1])
    return Expansion(kernel, spectrum.anchors, coefficients, values[:terms], share, error)


def _check_kernel(kernel: Kernel, points: Floats) -> None:
    """Refuse a function that is no covariance at these points."""
    matrix = np.vstack([block for _, block in _blocks(kernel, points, points)])
    largest = np.abs(matrix).max()
    if largest == 0:
        raise InputError("it is zero everywhere. Give a field that varies.")
    if (gaps := np.abs(matrix - matrix.T)).max() > 1e-10 * largest:
        i, k = np.unravel_index(gaps.argmax(), gaps.shape)
        raise InputError(
            f"it is not symmetric: it is {matrix[i, k]:.6g} for {_pair(points[i], points[k])}, and "
            f"{matrix[k, i]:.6g} the other way round. A covariance has k(x, y) = k(y, x)."
        )
    values = np.linalg.eigvalsh(matrix)
    if values[0] < -1e-9 * np.abs(values).max():
        raise InputError(
            f"it is not positive semi-definite (on {len(points)} points its eigenvalues run from "
            f"{values[0]:.3g} to {values[-1]:.3g}), so no random field has it. Check the formula."
        )


def _products(kernel: Kernel, x: Floats, y: Floats, columns: Floats) -> Floats:
    """Return k(x, y) @ columns, without holding k(x, y)."""
    result = np.empty((len(x), columns.shape[1]))
    for rows, block in _blocks(kernel, x, y):
        np.matmul(block, columns, out=result[rows])
    return result


def _blocks(kernel: Kernel, x: Floats, y: Floats) -> Iterator[tuple[slice, Floats]]:
    step = max(64, 2**18 // len(y))
    for start in range(0, len(x), step):
        block = kernel(x[start : start + step], y)
        if not isinstance(kernel, Matern) and not np.isfinite(block).all():
            i, k = np.argwhere(~np.isfinite(block))[0]
            raise InputError(
                f"it is {block[i, k]} for {_pair(x[start + i], y[k])}, and it must be finite. "
                "Use where(r > 0, …, …) for a formula that has only a limit at r = 0."
            )
        yield slice(start, start + step), block


def _pair(x: Floats, y: Floats) -> str:
    first, second = (", ".join(f"{value:.6g}" for value in point) for point in (x, y))
    return f"x = ({first}) and y = ({second})"
