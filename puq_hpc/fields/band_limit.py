"""The Matérn correlation without its short waves."""

from collections.abc import Callable

import numpy as np

from puq_hpc.support.types import Floats

_WIDTH = 0.08  # of the filter's edge, relative to the band
REACH = 8 / _WIDTH  # beyond r = REACH/band the filter changes a correlation by under 1e-14


def low_pass(nu: float, dimension: int, band: float) -> Callable[[Floats], Floats]:
    """Return the part of the correlation that has wave numbers below about `band`.

    The function holds for r up to REACH/band. The spectral density is multiplied by a smooth step
    between 1 and 0, so both this part and the rest are covariances.
    """
    from scipy.fft import dct
    from scipy.special import beta, j0, ndtr

    step = band * (1 + 8 * _WIDTH) / 24
    edges = np.r_[0, step * 0.5 ** np.arange(40, 0, -1), step * np.arange(1, 25)]
    places, weights = np.polynomial.legendre.leggauss(16)
    halves = np.diff(edges)[:, None] / 2
    waves, weights = (edges[:-1, None] + halves * (1 + places)).ravel(), (halves * weights).ravel()
    squares = waves**2 / (2 * nu)  # have the beta prime law with d/2 and ν
    density = 2 / waves * squares ** (dimension / 2) * (1 + squares) ** (-nu - dimension / 2)
    weights *= density / beta(nu, dimension / 2) * ndtr((1 - waves / band) / _WIDTH)

    def transform(r: Floats) -> Floats:
        t = np.outer(r, waves)
        average = np.cos(t) if dimension == 1 else j0(t) if dimension == 2 else np.sin(t) / t
        return average @ weights  # of a wave over all its directions

    count = 160
    nodes = np.cos(np.pi * (np.arange(count) + 0.5) / count)
    series = dct(transform((1 + nodes) * REACH / band / 2)) / count
    series[0] /= 2
    return np.polynomial.Chebyshev(series, [0, REACH / band])
