"""Rates of convergence, fitted to errors."""

import numpy as np
from numpy.typing import ArrayLike

from puq_hpc.support.types import Floats


def fitted_rate(sizes: ArrayLike, errors: ArrayLike, limit: float | None = None) -> float | None:
    """Return the r of the least-squares fit, in logarithms, of errors ≈ C sizes^−r.

    If the reference is the same sequence's member of size `limit`, the fit is of
    C (sizes^−r − limit^−r): a plain slope would come out too steep. None for fewer than two errors,
    or if no power fits them.
    """
    x, y = np.log(np.asarray(sizes, float)), np.log(np.asarray(errors, float))
    if len(x) < 2:
        return None
    if limit is None:
        return float(-np.polyfit(x, y, 1)[0])

    def misfits(rates: Floats) -> Floats:
        gaps = np.outer(rates, np.log(limit) - x)
        shape = np.maximum(gaps, 0) + np.log(-np.expm1(-np.abs(gaps)))  # log |e^gap − 1|
        return (y - shape).var(axis=1)

    best = 0.0
    for width in (64, 0.5, 0.004, 3e-5):  # an even count of steps passes over r = 0
        rates = best + np.linspace(-width, width, 256)
        rates = rates[rates != 0]
        best = float(rates[misfits(rates).argmin()])
    return best if abs(best) < 64 else None  # at the end of the search
