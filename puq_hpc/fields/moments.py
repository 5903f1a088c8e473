"""Moments of g = Σ_j Θ(y_j) ψ_j and of exp(g), in closed form. `modes` has a row for each ψ_j."""

import math

import numpy as np

from puq_hpc.problem import ParameterLaw
from puq_hpc.support.types import Floats

_SMALL = 0.01  # below this t, log E[exp(tΘ)] is taken from its series


def variance(law: ParameterLaw, modes: Floats) -> Floats:
    """Return E[g²] = E[Θ²] Σ ψ_j²."""
    return (modes * modes).sum(axis=0) / law.precision


def fourth_moment(law: ParameterLaw, modes: Floats) -> Floats:
    """Return E[g⁴] = E[Θ⁴] Σ ψ_j⁴ + 6 E[Θ²]² Σ_{j<k} ψ_j² ψ_k²."""
    squares = modes * modes
    return 3 * variance(law, modes) ** 2 + _fourth_cumulant(law) * (squares * squares).sum(axis=0)


def exponential_mean(law: ParameterLaw, modes: Floats) -> Floats:
    """Return E[exp(g)], for a logarithmic law."""
    return np.exp(_log_moment(law, modes, 1))


def exponential_moment(law: ParameterLaw, modes: Floats, order: int) -> Floats:
    """Return the central moment of exp(g) of that order, which is 2 or more."""
    first, total = _log_moment(law, modes, 1), np.zeros(modes.shape[1])
    for k in range(2, order + 1):
        excess = np.expm1(_log_moment(law, modes, k) - k * first)
        total += (-1) ** (order - k) * math.comb(order, k) * excess
    return np.asarray(np.exp(order * first) * total)


def _fourth_cumulant(law: ParameterLaw) -> float:
    return law.moment(4) - 3 / law.precision**2


def _log_moment(law: ParameterLaw, modes: Floats, order: int) -> Floats:
    """Return log E[exp(order · g)], the sum over j of log E[exp(tΘ)] at t = order · ψ_j."""
    assert law.generating
    total = np.zeros(modes.shape[1])
    for mode in modes:
        t = order * np.abs(mode)
        series = t * t * (0.5 / law.precision + _fourth_cumulant(law) / 24 * t * t)
        total += np.where(t < _SMALL, series, law.generating(np.maximum(t, _SMALL)))
    return total
