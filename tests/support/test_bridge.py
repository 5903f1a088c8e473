"""Arguments reach C as what they are, and arrays begin where the kernels expect."""

import gc

import numpy as np
import pytest

from puq_hpc.support import native
from puq_hpc.support.bridge import Kernels, aligned

SOURCE = native.PACKAGE / "rules/cbc/double_double.c"


def test_a_bound_function_keeps_its_arrays_whether_or_not_they_can_be_written():
    fixed, out = np.array([[1.0, 2.0], [0.0, 0.0]]), np.empty((2, 2))
    fixed.flags.writeable = False
    add = Kernels(SOURCE).bind_first("add_arrays", 2, fixed, 10 * fixed)
    del fixed
    gc.collect()
    _reusing_freed_memory = [np.full((2, 2), np.nan) for _ in range(20)]
    add(out)
    assert out.tolist() == [[11, 22], [0, 0]]


@pytest.mark.parametrize(
    ("array", "cause"), [(np.ones((2, 4))[:, ::2], "contiguous"), (np.ones((2, 2), "f4"), "64-bit")]
)
def test_an_array_that_c_would_misread_is_refused(array, cause):
    with pytest.raises(TypeError, match=cause):
        Kernels(SOURCE, wide=True).call("add_arrays", 2, array, array, np.empty((2, 2)))


@pytest.mark.parametrize("dtype", [np.uint8, np.float32, np.float64])
def test_aligned_zeros_begin_on_a_cache_line(dtype):
    for rows in range(1, 20):
        array = aligned((rows, 3), dtype)
        assert (array.ctypes.data % 64, array.shape, array.dtype) == (0, (rows, 3), dtype)
        assert not array.any()
