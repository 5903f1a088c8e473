"""A surrogate's root mean square error with its tails, which a few checks do not reach.

The checks give the error's size where points often fall. Two models carry it to where they do not:
the surrogate's smallest terms, and its difference from a rough fit to fewer samples.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.special import ndtr, ndtri

from puq_hpc.analysis.misfit import Misfit
from puq_hpc.analysis.sobol import partial_variances
from puq_hpc.analysis.surrogate import Surrogate
from puq_hpc.support.types import Floats

_POINTS = 4096
_WIDENED, _WIDTH = 4, 1.6  # so many leading normal parameters are drawn with this deviation
_LEFT_OUT = 1e-5  # the probability of the worst points: exp P may have no mean square at all


def errors_with_tails(
    surrogate: Surrogate, misfit: Misfit, rough: Surrogate | None, checks: Floats
) -> tuple[float, float]:
    """Return the larger model's error in the polynomial, and in G. The `checks` sized them."""
    y, weights = _wide_points(surrogate)
    values = _polynomial(surrogate, y)
    small = np.hypot(misfit.typical, misfit.factor * _polynomial(misfit.small, y))
    models = [misfit.measured / misfit.typical * small]
    if rough is not None:
        apart = _polynomial(surrogate, checks) - _polynomial(rough, checks)
        typical = math.hypot(*apart) / math.sqrt(len(apart))
        # More samples help less in the tails than at the checks: by the root, it is assumed.
        gain = math.sqrt(misfit.measured / typical) if typical > misfit.measured else 1.0
        models.append(gain * np.abs(values - _polynomial(rough, y)))
    inner = max(_trimmed_rms(model, weights) for model in models)
    if not surrogate.logarithmic:
        return inner, inner
    slope = np.exp(values.clip(max=700))
    with np.errstate(over="ignore"):
        return inner, max(_trimmed_rms(slope * model, weights) for model in models)


def _wide_points(surrogate: Surrogate) -> tuple[Floats, Floats]:
    """Return random points that reach far along the normal parameters, and their weights."""
    y = np.random.default_rng(0).random((_POINTS, surrogate.dims)) - 0.5
    normal = np.flatnonzero(np.array(surrogate.families) == "hermite")
    totals = partial_variances(surrogate)[0][1]
    leading = normal[np.argsort(-totals[normal], kind="stable")[:_WIDENED]]
    x = ndtri(y[:, leading] + 0.5)
    y[:, leading] = ndtr(_WIDTH * x) - 0.5
    return y, np.prod(_WIDTH * np.exp((1 - _WIDTH**2) * x * x / 2), axis=1) / _POINTS


def _polynomial(surrogate: Surrogate, y: Floats) -> Floats:
    return np.asarray(replace(surrogate, logarithmic=False, sign=1)(y))


def _trimmed_rms(errors: Floats, weights: Floats) -> float:
    falling = np.argsort(-errors, kind="stable")
    kept = falling[np.cumsum(weights[falling]) > _LEFT_OUT]
    return math.hypot(*(np.sqrt(weights[kept]) * errors[kept]))
