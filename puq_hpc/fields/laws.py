"""The field models that a case can name. Each is the law of Θ in a = ā + Σ_j Θ(y_j) ψ_j."""

import math

import numpy as np

from puq_hpc.problem import ParameterLaw
from puq_hpc.support.types import Floats


def _sine(y: Floats) -> Floats:
    return np.sin(2 * np.pi * y) / math.sqrt(6)


def _sine_moment(order: int) -> float:
    return math.comb(order, order // 2) / 24 ** (order // 2)


def _uniform_moment(order: int) -> float:
    return 2.0**-order / (order + 1)


PERIODIC = ParameterLaw(
    "periodic", _sine, _sine_moment, 1 / math.sqrt(6), 1 / 8, periodic=True, has_bound=True
)
"""That of Kaarnioja, Kuo and Sloan. It has the variance of the affine one."""

AFFINE = ParameterLaw("affine", np.asarray, _uniform_moment, 0.5, math.sqrt(1 / 12))

LAWS = {law.name: law for law in (PERIODIC, AFFINE)}
