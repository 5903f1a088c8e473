"""Simple kriging: the mean and the covariance of a field, given noisy values at some points."""

from dataclasses import dataclass

import numpy as np

from puq_hpc.fields.covariances import Kernel
from puq_hpc.support.errors import InputError
from puq_hpc.support.types import Floats

_DETERMINED = 1e-9  # of the largest variance: what the other data must leave of each one's


def data_factor(covariance: Floats, noise: Floats) -> Floats:
    """Return the lower Cholesky factor of A = covariance + diag(noise²), or refuse the data."""
    from scipy.linalg.lapack import dpotrf

    factor, failed = dpotrf(covariance + np.diag(noise**2), lower=True)
    fixed = ~(np.diagonal(factor) ** 2 > _DETERMINED * covariance.diagonal().max())
    fixed[failed - 1] |= failed > 0
    if fixed.any():
        raise InputError(
            f"the field cannot honour measurement {fixed.argmax() + 1}: those before it leave it "
            "no freedom at that point, or it has none there. Give the measurements more noise, "
            "remove some, or take more modes or a rougher covariance."
        )
    return np.asarray(factor)


def whitened(factor: Floats, columns: Floats) -> Floats:
    """Return L⁻¹ columns, for a lower triangular L."""
    from scipy.linalg import solve_triangular

    return np.asarray(solve_triangular(factor, columns, lower=True, check_finite=False))


@dataclass(frozen=True, eq=False)
class Kriging:
    """A field of mean 0 and covariance `prior`, which is measured at `points`."""

    prior: Kernel
    points: Floats
    factor: Floats  # from `data_factor`

    def weights(self, x: Floats) -> Floats:
        """Return k(x, points) A⁻¹: the weight of each measurement in the mean at each x."""
        from scipy.linalg import cho_solve

        covariances = self.prior(x, self.points).T
        return np.asarray(cho_solve((self.factor, True), covariances, check_finite=False).T)

    def conditional(self, part: Kernel) -> Kernel:
        """Return the covariance of the kriging error at x with a `part` of the field at y.

        The part is independent of the rest. For `prior` itself this is the conditional covariance.
        """
        return lambda x, y: part(x, y) - self.weights(x) @ part(self.points, y)

    def explained(self, part: Kernel, x: Floats) -> Floats:
        """Return what the data take from the covariance matrix of that part at the points x."""
        roots = whitened(self.factor, part(self.points, x))
        return roots.T @ roots
