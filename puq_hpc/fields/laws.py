"""The field models that a case can name. Each is a law of Θ, and a link from Σ Θ ψ_j to a."""

import math
from dataclasses import replace

import numpy as np

from puq_hpc.problem import EXPONENTIAL, SUM, ParameterLaw
from puq_hpc.support.types import Floats

_LEAST_TAIL = 2.0**-53  # so |Θ| ≤ 8.21, also at y = ±1/2


def _sine(y: Floats) -> Floats:
    return np.sin(2 * np.pi * y) / math.sqrt(6)


def _sine_moment(order: int) -> float:
    return math.comb(order, order // 2) / 24 ** (order // 2)


def _uniform_moment(order: int) -> float:
    return 2.0**-order / (order + 1)


def _normal(y: Floats) -> Floats:
    """Return Φ⁻¹(y + 1/2). It is taken from the nearer tail, so that it is exactly odd."""
    from scipy.special import ndtri

    return np.copysign(ndtri(np.maximum(0.5 - np.abs(y), _LEAST_TAIL)), y)


def _normal_moment(order: int) -> float:
    return math.prod(range(1, order, 2))


def _normal_generating(t: Floats) -> Floats:
    return t * t / 2


def _unit_sine(y: Floats) -> Floats:
    return math.sqrt(2) * np.sin(2 * np.pi * y)


def _unit_sine_moment(order: int) -> float:
    return math.comb(order, order // 2) / 2 ** (order // 2)


def _unit_sine_generating(t: Floats) -> Floats:
    from scipy.special import i0e

    x = 2**0.5 * t
    return np.asarray(x + np.log(i0e(x)))


def _unit_uniform(y: Floats) -> Floats:
    return math.sqrt(12) * y


def _unit_uniform_moment(order: int) -> float:
    return 3 ** (order // 2) / (order + 1)


def _unit_uniform_generating(t: Floats) -> Floats:
    x = 3**0.5 * t
    return np.asarray(x + np.log(-np.expm1(-2 * x) / (2 * x)))


PERIODIC = ParameterLaw(
    "periodic", _sine, _sine_moment, 1 / math.sqrt(6), 1 / 8, periodic=True, has_bound=True
)
"""That of Kaarnioja, Kuo and Sloan. It has the variance of the affine one."""

AFFINE = ParameterLaw("affine", np.asarray, _uniform_moment, 0.5, math.sqrt(1 / 12))

# In these three Θ has variance 1, so the same modes give log a the same covariance.
LOGNORMAL = ParameterLaw(
    "lognormal",
    _normal,
    _normal_moment,
    math.inf,
    math.erf(0.5**0.5) / 2,
    link=EXPONENTIAL,
    generating=_normal_generating,
)
LOGPERIODIC = ParameterLaw(
    "logperiodic",
    _unit_sine,
    _unit_sine_moment,
    2**0.5,
    1 / 8,
    periodic=True,
    link=EXPONENTIAL,
    generating=_unit_sine_generating,
)
LOGUNIFORM = ParameterLaw(
    "loguniform",
    _unit_uniform,
    _unit_uniform_moment,
    3**0.5,
    12**-0.5,
    link=EXPONENTIAL,
    generating=_unit_uniform_generating,
)

LAWS = {law.name: law for law in (PERIODIC, AFFINE, LOGNORMAL, LOGPERIODIC, LOGUNIFORM)}

NORMAL = replace(LOGNORMAL, name="normal", link=SUM)
PARAMETER_LAWS = {"normal": NORMAL, "lognormal": LOGNORMAL, "uniform": AFFINE, "periodic": PERIODIC}
"""Those of a case's named parameters."""
