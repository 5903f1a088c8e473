"""The leading eigenpairs of a covariance matrix, and a standard basis for them."""

import numpy as np

from puq_hpc.support.types import Floats

NEGLIGIBLE = 1e-12  # of the largest eigenvalue: below this, rounding decides
EQUAL = 1e-4  # eigenvalues that differ by less, relatively, share an eigenspace


def leading(matrix: Floats, wanted: int, size: int) -> tuple[Floats, Floats]:
    """Return up to `size` Ritz values, falling, and vectors; the first `wanted` have converged.

    Subspace iteration finds every copy of a multiple eigenvalue, which Lanczos may not.
    """
    from scipy.linalg import qr

    size = min(size, len(matrix))
    image = matrix @ np.random.default_rng(0).uniform(-1, 1, (len(matrix), size))
    before = np.zeros(size)
    for _ in range(40):
        basis = qr(matrix @ image, mode="economic", check_finite=False)[0]
        image = matrix @ basis
        values, rotation = np.linalg.eigh(basis.T @ image)
        values, rotation = values[::-1], rotation[:, ::-1]
        if (values - before <= 1e-5 * values + 1e-14 * values[0])[:wanted].all():
            break
        # Unit Ritz vectors can take two more products before they need orthogonalising.
        before, image = values, image @ (rotation / np.maximum(values, 1e-14 * values[0]))
    kept = values > NEGLIGIBLE * values[0]
    return values[kept], basis @ rotation[:, kept]


def standardised(values: Floats, samples: Floats) -> tuple[Floats, Floats]:
    """Return eigenvalues and a rotation that make signs and degenerate bases reproducible.

    Column k of `samples` holds eigenfunction k at points in a fixed order. Within an eigenspace,
    each new function is the one that peaks at the first point where what is left of it is large.
    """
    values, rotation = values.copy(), np.zeros((len(values), len(values)))
    start = 0
    while start < len(values):
        stop = start + np.count_nonzero(values[start:] >= (1 - EQUAL) * values[start])
        values[start:stop] = values[start:stop].mean()
        left = samples[:, start:stop].copy()
        for column in range(start, stop):
            sizes = np.linalg.norm(left, axis=1)
            point = np.argmax(sizes >= 0.61 * sizes.max())
            rotation[start:stop, column] = direction = left[point] / sizes[point]
            left -= np.outer(left @ direction, direction)
        start = int(stop)
    return values, rotation
