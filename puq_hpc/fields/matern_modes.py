"""The Karhunen–Loève modes of the named covariances, by thousands if they are rough.

Anchors cannot tell a field's short waves from its long ones, so a rough field needs very many. But
the leading modes hold only long waves, and those are sampled well by about two anchors a mode.
These are the exact modes of the field's best prediction from its long waves at the anchors. See
docs/karhunen-loeve.md.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from puq_hpc.fields.anisotropy import check_axes, scaled
from puq_hpc.fields.binning import Quadrature
from puq_hpc.fields.covariances import Kernel, Matern
from puq_hpc.fields.eigenpairs import NEGLIGIBLE
from puq_hpc.fields.kriging import Kriging, whitened
from puq_hpc.fields.spectrum import (
    HOPELESS,
    TARGET_ERROR,
    Expansion,
    Spectrum,
    kernel_times,
    rayleigh_errors,
    total_variance,
    truncated,
)
from puq_hpc.support import memory
from puq_hpc.support.errors import InputError
from puq_hpc.support.types import Floats, Progress, silent

MOST_TERMS = 4000
_FEWEST, _MOST = 640, 9000  # anchors
_PER_TERM = {1: 1.6, 2: 2.2, 3: 5.0}  # anchors that give about 1% in the last eigenvalue
_TINY = 1e-9  # of the largest eigenvalue: more anchors do nothing for smaller ones
_BLOCK = 1024  # points
_SPARE = 24  # eigenpairs after the last, among which are those equal to it


def matern_modes(
    kernel: Matern,
    domain: Callable[[int], Quadrature],
    *,
    terms: int | None = None,
    share: float | None = None,
    precision: float = 12.0,
    kriging: Kriging | None = None,
    progress: Progress = silent,
) -> Expansion | None:
    """Return `terms` modes, or the fewest whole eigenspaces that hold a `share` of the variance.

    `domain(n)` is a quadrature of about n evenly spread points, and `precision` is 1/E[Θ²]. With
    `kriging`, the modes and the share are those of the conditional covariance.

    None says that `karhunen_loeve` does better: the eigenvalues are near rounding, or a few modes
    need many anchors.
    """
    points, weights = domain(_FEWEST)
    dimension = points.shape[1]
    check_axes(kernel.length, kernel.rotation, dimension)
    most = min(MOST_TERMS, int(_MOST / _PER_TERM[dimension]))
    if (terms or 0) > most:
        raise InputError(f"{terms:,} terms are asked for, and 1 to {most:,} can be resolved.")
    wanted = terms or _weyl(kernel, dimension, weights.sum(), share or 0)
    count = 0
    while wanted <= 1.2 * most:
        count = min(max(int(_PER_TERM[dimension] * wanted), 3 * count // 2, _FEWEST), _MOST)
        spectrum, band = _spectrum(kernel, domain, count, terms, share, kriging, progress)
        needed = terms or 1 + int(np.searchsorted(spectrum.shares, share or 0))
        found = len(spectrum.values)
        if count == _MOST or (needed <= found and spectrum.errors[needed - 1] <= TARGET_ERROR):
            if needed > most:
                break
            basis = anchor_kernel(kernel, band, kriging)
            expansion = truncated(basis, spectrum, needed, found, precision, not terms)
            return replace(expansion, band=band)
        tiny = spectrum.values[-1] < _TINY * spectrum.values[0]
        if tiny or count > 3 * _PER_TERM[dimension] * needed or spectrum.errors[0] > HOPELESS:
            return None
        wanted = min(needed, most)
    raise InputError(
        f"a share of {share:g} of the variance needs more than {most:,} terms. Lower the share, or "
        "take a smoother or longer covariance, and check that its length is in the mesh's units."
    )


def anchor_kernel(kernel: Kernel, band: float, kriging: Kriging | None) -> Kernel:
    """Return the covariance of the field at x, given any data, with its waves in `band` at y."""
    part = replace(kernel, band=band) if isinstance(kernel, Matern) else kernel
    return kriging.conditional(part) if kriging else part


def _weyl(kernel: Matern, dimension: int, volume: float, share: float) -> float:
    """Return about how many terms hold the share: as many as there are waves that do."""
    from scipy.special import betaincinv, gammaincinv

    nu, half = kernel.smoothness, dimension / 2
    if nu == math.inf:
        square = 2 * gammaincinv(half, share)
    else:
        square = 2 * nu * (1 / max(betaincinv(nu, half, 1 - share), 1e-100) - 1)
    volume /= np.prod(np.ones(dimension) * kernel.length)
    return float(volume * (square / (4 * math.pi)) ** half / math.gamma(half + 1))


def _spectrum(
    kernel: Matern,
    domain: Callable[[int], Quadrature],
    count: int,
    terms: int | None,
    share: float | None,
    kriging: Kriging | None,
    progress: Progress,
) -> tuple[Spectrum, float]:
    """Return the eigenpairs up to a little past those asked for, and the band of their kernel."""
    from scipy.linalg import eigh, solve_triangular
    from scipy.linalg.blas import dsyrk

    memory.require(40 * count**2, "the expansion", "Take fewer terms.")
    anchors, (points, weights) = domain(count)[0], domain(max(3 * count, 2**23 // count))
    band, starts = _nyquist(kernel, anchors), range(0, len(points), _BLOCK)
    steps = 2 * len(starts)  # the eigenproblem takes about as long as its matrix
    progress("modes", 0, steps)
    basis, factor = anchor_kernel(kernel, band, kriging), _factor(kernel, band, anchors, kriging)
    gram = np.zeros((len(anchors), len(anchors)), order="F")
    for done, start in enumerate(starts, start=1):
        rows = slice(start, start + _BLOCK)
        # These functions have independent amplitudes of variance 1.
        functions = whitened(factor, basis(points[rows], anchors).T) * np.sqrt(weights[rows])
        gram = dsyrk(1.0, functions, 1.0, gram, lower=True, overwrite_c=True)
        progress("modes", done, steps)
    values, vectors = eigh(gram, overwrite_a=True, check_finite=False, driver="evd")
    progress("modes", steps - 1, steps)
    values = values[values > NEGLIGIBLE * values[-1]][::-1]
    variance = total_variance(anchor_kernel(kernel, math.inf, kriging), (points, weights))
    shares = np.minimum(np.cumsum(values) / variance, 1)
    values = values[: (terms or 1 + int(np.searchsorted(shares, share or 0))) + _SPARE]
    vectors = vectors[:, ::-1][:, : len(values)] / np.sqrt(values)
    coefficients = solve_triangular(factor, vectors, trans="T", lower=True, check_finite=False)
    # The error grows steadily with j, so some eigenvalues stand for those just before them.
    step = 1 + len(values) // 256
    tried = np.minimum(np.arange(step - 1, len(values) + step - 1, step), len(values) - 1)
    finer = anchor_kernel(kernel, _nyquist(kernel, points), kriging)
    functions = kernel_times(basis, points, anchors, coefficients[:, tried])
    errors = rayleigh_errors(finer, (points, weights), functions, values[tried])
    progress("modes", steps, steps)
    errors, shares = np.repeat(errors, step)[: len(values)], shares[: len(values)]
    return Spectrum(anchors, np.ascontiguousarray(coefficients), values, shares, errors), band


def _nyquist(kernel: Matern, points: Floats) -> float:
    """Return the highest wave number in r that evenly spread points resolve."""
    from scipy.spatial import KDTree

    x = scaled(points, points, kernel.length, kernel.rotation)[0]
    return math.pi / float(np.median(KDTree(x).query(x[:: 1 + len(x) // 512], k=2)[0][:, 1]))


def _factor(kernel: Matern, band: float, anchors: Floats, kriging: Kriging | None) -> Floats:
    """Return the Cholesky factor of the long waves' covariance at the anchors, given any data."""
    from scipy.linalg.lapack import dpotrf

    part = replace(kernel, band=band)
    matrix = part(anchors, anchors)
    if kriging:
        matrix -= kriging.explained(part, anchors)
    for noise in 10.0 ** np.arange(-12, 1):  # the least that outweighs rounding
        factor, failed = dpotrf(
            matrix + np.diag(np.full(len(matrix), noise * kernel.variance)), lower=True
        )
        if not failed:
            break
    return np.asarray(factor)
