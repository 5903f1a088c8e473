"""The compiled loops that list points: rank 0 runs them for every sample of a job."""

import numpy as np

from puq_hpc.rules.points.nets import Words
from puq_hpc.support.bridge import Kernels
from puq_hpc.support.types import Floats, Ints

_KERNELS = Kernels(__file__, wide=True)


def lattice_points(
    z: Ints, n: int, indices: range, shift: Floats, tent: bool, offset: float
) -> Floats:
    """Return x − offset, one k a row, for x = {k z/n + shift} or its tent 1 − |2x − 1|."""
    z, shift = np.ascontiguousarray(z, np.int64), np.ascontiguousarray(shift, np.float64)
    y, work = np.empty((len(indices), len(z))), np.empty(2 * len(z))
    span = indices.start, len(indices)
    _KERNELS.call("lattice_points", n, len(z), z, shift, int(tent), *span, float(offset), work, y)
    return y


def net_points(columns: Words, indices: range, shift: Words, offset: float) -> Floats:
    """Return x − offset, one k a row, where x_j has the digits C_j (digits of k) ⊕ shift_j."""
    flips = np.ascontiguousarray(np.bitwise_xor.accumulate(columns.T))
    y, digits = np.empty((len(indices), len(columns))), np.array(shift, np.uint64)
    if indices:
        span = indices.start, len(indices)
        _KERNELS.call("net_points", len(columns), flips, *span, float(offset), digits, y)
    return y
