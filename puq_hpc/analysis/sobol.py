"""Sobol' indices of a surrogate, with the errors that its own error allows."""

import math

import numpy as np

from puq_hpc.analysis.exponential import exponential_variances
from puq_hpc.analysis.integration import integration_rule, sampling_error
from puq_hpc.analysis.misfit import Misfit
from puq_hpc.analysis.records import Sobol
from puq_hpc.analysis.surrogate import Surrogate
from puq_hpc.support.types import Floats

_ROUNDING = 1e-14
_WORK = 2**22  # points times factors and parameters, in each shift for a logarithmic surrogate


def partial_variances(surrogate: Surrogate) -> tuple[Floats, float]:
    """Return the polynomial's first-order and total parts of the variance (2, dims), and it."""
    squares, holds = surrogate.coefficients**2, (surrogate.degrees > 0).astype(float)
    alone = np.diff(holds.indptr) == 1
    return np.array([holds.T @ (squares * alone), holds.T @ squares]), math.fsum(squares[1:])


def sobol_indices(
    surrogate: Surrogate, misfit: Misfit, noise: float, names: tuple[str, ...]
) -> Sobol:
    """Return the indices. The polynomial errs by `noise` as well as by its misfit."""
    parts, variance = partial_variances(surrogate)
    error, sampling = misfit.norm + noise, np.zeros(1)
    if surrogate.logarithmic:
        wanted = _WORK / (misfit.large.degrees.nnz + misfit.small.degrees.nnz + surrogate.dims)
        rule = integration_rule(surrogate.families, np.tile(parts[1], 2), wanted)
        by_copy, variances, error = exponential_variances(misfit, rule)
        parts, variance = by_copy.mean(axis=0), float(variances.mean())
        error += noise * math.sqrt(1 + variance)
        sampling = sampling_error(np.moveaxis(by_copy, 0, -1) / variances)
    indices = (parts / variance).clip(0, 1)
    indices[1] = indices.max(axis=0)  # estimates might put the total below the first
    errors = _turned(indices, error / math.sqrt(variance)) + sampling
    return Sobol(names, *(tuple(row) for row in np.vstack([indices, errors]).tolist()))


def _turned(indices: Floats, relative_error: float) -> Floats:
    """Return the most by which the indices can move.

    An index is sin² of the angle between the centred function and a subspace, and an error turns
    the function by at most the arcsine of its relative size.
    """
    angle, turn = np.arcsin(np.sqrt(indices)), math.asin(min(relative_error + _ROUNDING, 1))
    ends = np.sin(np.clip([angle - turn, angle + turn], 0, np.pi / 2)) ** 2
    return np.asarray(np.maximum(np.abs(ends - indices).max(axis=0), _ROUNDING))
