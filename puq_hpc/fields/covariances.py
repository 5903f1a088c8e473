"""The named covariance functions. r is the distance in units of the correlation length."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from puq_hpc.expressions.evaluation import evaluate
from puq_hpc.expressions.formulas import highest_coordinate
from puq_hpc.expressions.programs import Program
from puq_hpc.fields.anisotropy import scaled
from puq_hpc.fields.band_limit import REACH, low_pass
from puq_hpc.support.bridge import Kernels
from puq_hpc.support.errors import InputError
from puq_hpc.support.types import Floats

type Kernel = Callable[[Floats, Floats], Floats]
"""Maps points (n, d) and (m, d) to their covariances (n, m)."""

_KERNELS = Kernels(__file__)
_PIECES, _COEFFICIENTS = 32, 7  # of an octave and of a piece, as in the C source
_OCTAVES = range(-120, 18)  # of r²


@dataclass(frozen=True)
class Matern:
    """variance · 2^(1−ν)/Γ(ν) · t^ν K_ν(t), with t = √(2ν) r and ν the smoothness.

    ν = 1/2 is the exponential covariance exp(−r), and ν = ∞ the Gaussian exp(−r²/2).
    """

    variance: float
    length: tuple[float, ...]  # one, or one for each direction
    smoothness: float
    rotation: tuple[float, ...] = ()  # of those directions, in degrees
    band: float = math.inf  # wave numbers in r above about this are filtered out, if ν is finite

    def __call__(self, x: Floats, y: Floats) -> Floats:
        """Return the (n, m) covariances of the points (n, d) and (m, d)."""
        rows, columns = np.zeros((len(x), 3)), np.zeros((3, len(y)))
        d, out = x.shape[1], np.empty((len(x), len(y)))
        rows[:, :d], columns.T[:, :d] = scaled(x, y, self.length, self.rotation)
        table = _table(self.variance, self.smoothness, d, self.band)
        _KERNELS.call(
            "radial", len(x), rows, len(y), columns, _OCTAVES.start, len(table), table, out
        )
        return out


def correlation(r: Floats, nu: float) -> Floats:
    """Return the Matérn correlation of smoothness `nu` at the distances r, by its formula."""
    if nu == math.inf:
        return np.exp(-0.5 * r * r)
    t = math.sqrt(2 * nu) * r
    if nu in (0.5, 1.5, 2.5):
        return (1 + (nu > 1) * t + (nu > 2) * t * t / 3) * np.exp(-t)
    from scipy.special import kv

    with np.errstate(all="ignore"):  # K_ν overflows only where the result rounds to 1
        values = t**nu * kv(nu, t) * (2 ** (1 - nu) / math.gamma(nu))
    return np.where(np.isfinite(values), values, 1.0)


def distances(
    x: Floats, y: Floats, length: tuple[float, ...], rotation: tuple[float, ...] = ()
) -> Floats:
    """Return r for every pair of the points (n, d) and (m, d)."""
    from scipy.spatial.distance import cdist

    return cdist(*scaled(x, y, length, rotation))


@functools.lru_cache(maxsize=8)
def _table(variance: float, nu: float, dimension: int, band: float) -> Floats:
    """Return the polynomials that interpolate the covariance on pieces of r², one a row."""
    places = np.cos(np.pi * (np.arange(_COEFFICIENTS) + 0.5) / _COEFFICIENTS) / 2
    octave = 1 + (np.arange(_PIECES)[:, None] + 0.5 + places) / _PIECES
    squares = np.multiply.outer(2.0 ** np.array(_OCTAVES), octave).reshape(-1, _COEFFICIENTS)
    r = np.sqrt(squares)
    values = correlation(r, nu)
    values[0] = 1
    if max(band, nu) < math.inf:
        near = r < REACH / band
        values[near] = low_pass(nu, dimension, band)(r[near])
    values[abs(values).max(axis=1) < 1e-30] = 0  # subnormal numbers would slow every product down
    values[-1] = 0
    middle = values[:, _COEFFICIENTS // 2]
    table = np.linalg.solve(np.vander(places), values.T - middle).T
    table[:, -1] += middle
    return np.ascontiguousarray(variance * table)


@dataclass(frozen=True)
class ExpressionKernel:
    """A covariance written in the points x and y and their distance r, in units of `length`."""

    program: Program
    variance: float
    length: tuple[float, ...]
    rotation: tuple[float, ...] = ()

    def __call__(self, x: Floats, y: Floats) -> Floats:
        """Return the (n, m) covariances of the points (n, d) and (m, d)."""
        if (used := highest_coordinate(self.program)) > x.shape[1]:
            raise InputError(
                f"it uses coordinate {used}, and the mesh has {x.shape[1]} dimension(s)."
            )
        variables = {f"x{i + 1}": x[:, i, None] for i in range(x.shape[1])}
        variables |= {f"y{i + 1}": y[None, :, i] for i in range(y.shape[1])}
        if "r" in self.program[-1].uses:
            variables["r"] = distances(x, y, self.length, self.rotation)
        values = np.broadcast_to(evaluate(self.program, variables), (len(x), len(y)))
        with np.errstate(all="ignore"):
            return self.variance * values
