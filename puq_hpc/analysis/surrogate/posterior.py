"""Bayesian linear regression with independent priors c_ν ~ N(0, v_ν), and more terms than data."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, cho_solve, cholesky, lapack

from puq_hpc.analysis.surrogate.designs import Matrix, System
from puq_hpc.support.types import Floats

_RANGE = 1e8  # of the variances that the data resolve, within one Gram matrix
_NUGGET = 1e-4  # at least, over the least of those
_SWEEPS = 4


@dataclass(frozen=True)
class Posterior:
    """What the data say of each coefficient."""

    mean: Floats
    determined: Floats  # the share of the prior variance that they remove; 0 if not asked for
    evidence: float  # the log likelihood, at the best multiple of the prior; without a guess
    resolution: float  # the prior variance below which little is determined


def posterior(
    systems: list[System], variances: Floats, guess: Floats | None, rounding: float, shares: bool
) -> Posterior:
    """Return c = V Bᵀ (B V Bᵀ + τ I)⁻¹ g. The matrices are overwritten.

    The nugget τ stands for the terms that are left out, and for the values' `rounding`. To resolve
    more than seven digits, large variances are capped and those priors centred on a `guess` of c,
    which iterated regularisation improves. Only the guess then tells apart aliased capped terms.
    """
    n = sum(len(g) for _, _, g in systems)
    falling = np.sort(variances)[::-1]
    half = len(falling) // 2
    resolution = max(falling[min(n, half)], rounding**2 / n)
    nugget = max(falling[half:].sum() / n, _NUGGET * resolution, rounding**2 / n)
    ceiling = math.inf if guess is None else _RANGE * max(resolution, nugget)
    mean, determined = np.zeros(len(variances)), np.zeros(len(variances))
    misfit = volume = 0.0
    for terms, matrix, g in systems:
        deviation = np.sqrt(np.minimum(variances[terms], ceiling))
        scaled, factor = _factorised(matrix, deviation, nugget)
        capped = variances[terms] > ceiling
        weights = np.zeros(len(terms)) if guess is None else guess[terms] / deviation
        for _ in range(_SWEEPS if capped.any() else 1):
            weights *= capped
            dual = cho_solve((factor, True), g - weights @ scaled, check_finite=False)
            weights += scaled @ dual
        misfit += g @ dual
        mean[terms] = deviation * weights
        volume += np.log(factor.diagonal()).sum()
        if shares and len(terms):
            determined[terms] = _leverages(scaled, factor)
    evidence = -volume - n / 2 * math.log(max(misfit, 1e-300))
    return Posterior(mean, determined.clip(0, 1), evidence, resolution)


def _factorised(matrix: Matrix, deviation: Floats, nugget: float) -> tuple[Matrix, Floats]:
    """Return A = V^½ Bᵀ, and the Cholesky factor of AᵀA + τ I."""
    if isinstance(matrix, np.ndarray):
        matrix *= deviation[:, None]
        gram = blas.dsyrk(1.0, matrix.T, lower=True)
    else:
        matrix.data *= np.repeat(deviation, np.diff(matrix.indptr))
        gram = (matrix.T @ matrix).toarray(order="F")
    # The second part outweighs the rounding of the product, which repeated points would expose.
    gram[np.diag_indices_from(gram)] += nugget + 1e-14 * gram.trace()
    return matrix, cholesky(gram, lower=True, overwrite_a=True, check_finite=False)


def _leverages(scaled: Matrix, factor: Floats) -> Floats:
    """Return aᵀ (L Lᵀ)⁻¹ a for each row a."""
    if isinstance(scaled, np.ndarray):
        white = blas.dtrsm(1.0, factor, scaled.T, lower=True, overwrite_b=True)
        return np.asarray(np.einsum("ij,ij->j", white, white))
    inverse = np.ascontiguousarray(lapack.dtrtri(factor, lower=True, overwrite_c=True)[0].T)
    blocks = (scaled[start : start + 256] @ inverse for start in range(0, scaled.shape[0], 256))
    return np.concatenate([np.einsum("ij,ij->i", white, white) for white in blocks])
