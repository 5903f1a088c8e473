"""Green's function of −Δ on the unit interval, square or cube, between two densities.

G = ∫ K_t dt, where the heat kernel K_t is a product over the axes, and each factor a sum of images.
So a density that is a product of points, Gaussians and intervals needs one quadrature, in log t.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ellipj, ellipk, ellipkm1, erfc

DIRICHLET, NEUMANN = -1, 1  # the sign of an image in that end
STEP = 0.25  # in log t; the trapezoidal rule's error is about exp(−π²/STEP)
TIMES = np.exp(np.arange(-60, 2.6, STEP))[:, None]
IMAGES = np.arange(-22, 23)


@dataclass(frozen=True)
class Profile:
    """Σ weight · δ^(order)(x − place), blurred by a Gaussian. Order −1 is a unit step."""

    weights: dict[float, float]  # by place
    order: int = 0
    variance: float = 0.0


def point(place):
    return Profile({place: 1.0})


def interval(low, high):
    return Profile({low: 1.0, high: -1.0}, -1)


ALL = interval(0, 1)


def gaussian(centre, width):
    """Return exp(−((x − centre)/width)²), which must vanish at both ends."""
    return Profile({centre: width * math.sqrt(math.pi)}, 0, width**2 / 2)


def inward_slope(end):
    """Return −∂/∂n at the end 0 or 1: it measures an outflow, or imposes a Dirichlet value."""
    return Profile({end: 1.0 if end else -1.0}, 1)


def _normal(order, z, variance):
    """Return a derivative of the normal density; for −2, less its limit max(z, 0)."""
    density = np.exp(-z * z / (2 * variance)) / np.sqrt(2 * np.pi * variance)
    tail = erfc(np.abs(z) / np.sqrt(2 * variance)) / 2
    return {
        -2: variance * density - np.abs(z) * tail,
        -1: np.where(z > 0, 1 - tail, tail),
        0: density,
        1: -z / variance * density,
    }[order]


def _heat(f, g, ends):
    """Return ∬ f(x) K_t(x, y) g(y) on the unit interval, at TIMES."""
    order, variance, total = f.order + g.order, 2 * TIMES + f.variance + g.variance, 0.0
    for mirror, sign in ((1, 1.0), (-1, ends[0] * (-1.0) ** g.order)):
        signs = (-1.0) ** f.order * sign * float(ends[0] * ends[1]) ** IMAGES
        for x, left in f.weights.items():
            for y, right in g.weights.items():
                z = x - mirror * y - 2 * IMAGES
                total = total + left * right * _normal(order, z, variance) @ signs
    if order == -2:  # the limits sum to the overlap, and would lose digits one by one
        lows, highs = zip(f.weights, g.weights, strict=True)
        total = total + max(min(highs) - max(lows), 0)
    return total


def green(f, g, ends):
    """Return ∫ f u, where −Δu = g. Each argument has one entry for each axis."""
    return STEP * TIMES[:, 0] @ math.prod(map(_heat, f, g, ends))


def conductance(low, high):
    """Return the flow from u = 1 on part of a side of the square to u = 0 on the opposite side.

    The rest is insulated. Jacobi's sn maps the square to a half plane, where the cross-ratio m of
    the four ends gives the modulus K(m)/K(1 − m).
    """
    k = 3 - math.sqrt(8)
    a, b = ellipj(ellipk(k * k) * (2 * np.array([low, high]) - 1), k * k)[0]
    m = 2 * k * (b - a) / ((1 - k * a) * (1 + k * b))
    return ellipk(m) / ellipkm1(m)
