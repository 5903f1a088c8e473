"""Modes as combinations of a kernel at anchors: their record, their errors and their truncation."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from puq_hpc.fields.binning import Quadrature
from puq_hpc.fields.covariances import Kernel, Matern
from puq_hpc.fields.eigenpairs import standardised
from puq_hpc.support.errors import InputError
from puq_hpc.support.types import Floats, Ints

TARGET_ERROR, LARGEST_ERROR = 0.02, 0.1  # relative, of the least accurate eigenvalue
HOPELESS = 0.6  # an error that four times the anchors cannot bring within those
TOO_FINE = (
    "the field varies on too fine a scale for the domain, and no mode can be resolved. "
    "Raise the correlation length, and check that it is in the mesh's units."
)
_PAIRED = 1e-3  # a quadrature may set equal eigenvalues so far apart, relatively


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
    band: float = math.inf  # that of a Matérn kernel which has been filtered

    def at(self, x: Floats, places: Ints | slice = slice(None)) -> Floats:
        """Return the modes, or those in some `places`, at the points (m, d), as (terms, m)."""
        return kernel_times(self.kernel, x, self.anchors, self.coefficients[:, places]).T


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The leading eigenpairs, before they are truncated and scaled."""

    anchors: Floats
    coefficients: Floats  # of the eigenfunctions of norm 1
    values: Floats
    shares: Floats  # cumulative
    errors: Floats  # the largest up to each eigenvalue


def total_variance(kernel: Kernel, domain: Quadrature) -> float:
    """Return ∫k(x, x)."""
    points, weights = domain
    parts = np.array_split(points, 1 + len(points) // 64)
    return float(weights @ np.concatenate([np.diagonal(kernel(part, part)) for part in parts]))


def rayleigh_errors(
    kernel: Kernel, domain: Quadrature, functions: Floats, values: Floats
) -> Floats:
    """Compare each eigenvalue with its Rayleigh quotient, taken on a sample of the points."""
    points, weights = domain
    chosen = np.random.default_rng(0).permutation(len(points))[:1024]
    weighted = weights[:, None] * functions
    images = kernel_times(kernel, points[chosen], points, weighted)
    products = (weighted[chosen] * images).sum(axis=0)
    squares = (weighted[chosen] * functions[chosen]).sum(axis=0)
    return np.maximum.accumulate(np.abs(1 - values * squares / np.maximum(products, 1e-300)))


def truncated(
    kernel: Kernel, spectrum: Spectrum, terms: int, converged: int, precision: float, whole: bool
) -> Expansion:
    """Return `terms` of the `converged` modes; if `whole`, also any that are equal to the last."""
    resolved = int(np.count_nonzero(spectrum.errors[:converged] <= LARGEST_ERROR))
    if resolved == 0:
        raise InputError(TOO_FINE)
    if resolved < terms:
        exhausted = resolved == len(spectrum.values)
        raise InputError(
            f"only {resolved} term(s) can be resolved, which hold "
            f"{spectrum.shares[resolved - 1]:.6g} of the variance; the next "
            f"{'are lost in rounding' if exhausted else 'vary on too fine a scale'}. "
            f"Set terms to {resolved} or less."
        )
    samples = kernel_times(kernel, spectrum.anchors, spectrum.anchors, spectrum.coefficients)
    values, rotation = standardised(spectrum.values, samples)
    if whole:
        terms = int(np.count_nonzero(values >= (1 - _PAIRED) * values[terms - 1]))
    coefficients = spectrum.coefficients @ rotation[:, :terms] * np.sqrt(precision * values[:terms])
    share, error = float(spectrum.shares[terms - 1]), float(spectrum.errors[terms - 1])
    return Expansion(kernel, spectrum.anchors, coefficients, values[:terms], share, error)


def kernel_times(kernel: Kernel, x: Floats, y: Floats, columns: Floats) -> Floats:
    """Return k(x, y) @ columns, without holding k(x, y)."""
    result = np.empty((len(x), columns.shape[1]))
    for rows, block in kernel_blocks(kernel, x, y):
        np.matmul(block, columns, out=result[rows])
    return result


def kernel_blocks(kernel: Kernel, x: Floats, y: Floats) -> Iterator[tuple[slice, Floats]]:
    """Yield some rows at a time, and k(x[rows], y), which is finite."""
    step = max(64, 2**18 // len(y))
    for start in range(0, len(x), step):
        block = kernel(x[start : start + step], y)
        if not isinstance(kernel, Matern) and not np.isfinite(block).all():
            i, k = np.argwhere(~np.isfinite(block))[0]
            raise InputError(
                f"it is {block[i, k]} for {pair_in_words(x[start + i], y[k])}, and it must be "
                "finite. Use where(r > 0, …, …) for a formula that has only a limit at r = 0."
            )
        yield slice(start, start + step), block


def pair_in_words(x: Floats, y: Floats) -> str:
    """Return two points, for a message."""
    first, second = (", ".join(f"{value:.6g}" for value in point) for point in (x, y))
    return f"x = ({first}) and y = ({second})"
