"""The named covariance functions. r is the distance in units of the correlation length."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from puq_hpc.errors import InputError
from puq_hpc.hints import Floats

type Kernel = Callable[[Floats, Floats], Floats]
"""Maps points (n, d) and (m, d) to their covariances (n, m)."""


def distances(x: Floats, y: Floats, length: tuple[float, ...]) -> Floats:
    """Return |(x − y)/length| for every pair, with one length or one for each direction."""
    from scipy.spatial.distance import cdist

    if len(length) not in (1, x.shape[1]):
        raise InputError(
            f"field.length has {len(length)} values, and the mesh has {x.shape[1]} dimension(s). "
            "Give one length, or one for each direction."
        )
    origin = y[0]  # map coordinates are large, and would lose digits in the division
    return cdist((x - origin) / length, (y - origin) / length)


@dataclass(frozen=True)
class Matern:
    """variance · 2^(1−ν)/Γ(ν) · t^ν K_ν(t), with t = √(2ν) r and ν the smoothness.

    ν = 1/2 is the exponential covariance exp(−r), and ν = ∞ the Gaussian exp(−r²/2).
    """

    variance: float
    length: tuple[float, ...]
    smoothness: float

    def __call__(self, x: Floats, y: Floats) -> Floats:
        """Return the (n, m) covariances of the points (n, d) and (m, d)."""
        return self.variance * correlation(distances(x, y, self.length), self.smoothness)


def correlation(r: Floats, nu: float) -> Floats:
    """Return the Matérn correlation of smoothness `nu` at the distances r."""
    from scipy.special import kv

    if nu == math.inf:
        return np.exp(-0.5 * r * r)
    t = np.maximum(math.sqrt(2 * nu) * r, 1e-9)
    return 2 ** (1 - nu) / math.gamma(nu) * t**nu * kv(nu, t)
