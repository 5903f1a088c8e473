"""A floor for the standard error of a mean whose samples have a heavy tail.

The error of such a mean lies in each shift's most extreme sample. If no shift has happened on a
large one, the mean and the scatter of the shifts are both too small, which the scatter cannot show.
"""

import math

import numpy as np

from puq_hpc.support.types import Floats

_NEAR, _FAR = 2, 16  # extreme samples for each shift, in the two mean excesses
_GROWTH = (
    0.7  # of their ratio: so three standard errors cover the mean of exp(σξ), for σ² to about 3
)


def standard_error_floor(values: Floats, bounded: bool, jumps: bool) -> float:
    """Return the least standard error of the mean of `values`, (shifts, points).

    Where the quantity `jumps`, every shift may have as many points beyond the jump as the next.
    They then agree, though each errs by about the jump over the number of points.
    """
    steps = float(np.ptp(values)) / values.shape[1] / math.sqrt(len(values)) if jumps else 0.0
    return max(steps, 0.0 if bounded else least_standard_error(values))


def least_standard_error(values: Floats) -> float:
    """Return the standard error that the extremes of `values`, (shifts, points), imply.

    A shift's extreme varies by about the mean excess beyond it. That is extrapolated from the mean
    excesses over two lower thresholds, which many samples determine.
    """
    shifts, points = values.shape
    if points < 4 * _NEAR:
        return 0.0
    counts = _NEAR * shifts, min(_FAR, points // 2) * shifts
    sizes = np.abs(values - np.median(values)).ravel()
    top = np.sort(np.partition(sizes, -counts[1] - 1)[-counts[1] - 1 :])[::-1]
    near, far = (math.fsum(top[:k] - top[k]) / k for k in counts)
    return near and near * max(1, _GROWTH * near / far) / points / math.sqrt(shifts)
