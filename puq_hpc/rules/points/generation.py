"""The compiled loops that list points: rank 0 runs them for every sample of a job."""

import ctypes
import functools
from pathlib import Path

import numpy as np

from puq_hpc.rules.points.nets import Words
from puq_hpc.support import native
from puq_hpc.support.types import Floats, Ints


@functools.cache
def _library() -> ctypes.CDLL:
    library = native.load(Path(__file__).with_name("generation.c"))
    whole, real, array = ctypes.c_int64, ctypes.c_double, ctypes.c_void_p
    library.lattice_points.argtypes = [whole, whole, array, array, *[whole] * 3, real, array, array]
    library.net_points.argtypes = [whole, array, whole, whole, real, array, array]
    library.lattice_points.restype = library.net_points.restype = None
    return library


def lattice_points(
    z: Ints, n: int, indices: range, shift: Floats, tent: bool, offset: float
) -> Floats:
    """Return x − offset, one k a row, for x = {k z/n + shift} or its tent 1 − |2x − 1|."""
    z, shift = np.ascontiguousarray(z, np.int64), np.ascontiguousarray(shift, np.float64)
    y, work = np.empty((len(indices), len(z))), np.empty(2 * len(z))
    _library().lattice_points(
        *(n, len(z), z.ctypes.data, shift.ctypes.data, tent, indices.start, len(indices)),
        *(offset, work.ctypes.data, y.ctypes.data),
    )
    return y


def net_points(columns: Words, indices: range, shift: Words, offset: float) -> Floats:
    """Return x − offset, one k a row, where x_j has the digits C_j (digits of k) ⊕ shift_j."""
    flips = np.ascontiguousarray(np.bitwise_xor.accumulate(columns.T))
    y, digits = np.empty((len(indices), len(columns))), np.array(shift, np.uint64)
    if indices:
        _library().net_points(
            *(len(columns), flips.ctypes.data, indices.start, len(indices)),
            *(offset, digits.ctypes.data, y.ctypes.data),
        )
    return y
