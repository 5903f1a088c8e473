"""The way into the C kernels beside this file."""

import ctypes
import itertools
import mmap
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from puq_hpc.rules.cbc.threads import in_parallel
from puq_hpc.support import native

LANES = 16
BLOCK = 8  # edges whose modes lie together in the table
_HUGE_PAGE = 2**21
_STAGGER = itertools.cycle(range(0, 2**16, 11 * 64))

type Call = Callable[[], Any]


def library(name: str) -> ctypes.CDLL:
    """Return the kernels of `name`.c."""
    return native.load(Path(__file__).with_name(f"{name}.c"))


def compile_all() -> None:
    """Make sure that every kernel is in the cache."""

    def build(name: str) -> None:
        library(name)

    in_parallel(build, ("operator", "cholesky", "multigrid", "flux"))


def kernel(name: str, *arguments: NDArray | int | None) -> Call:
    """Return the function "file.function" bound to its arguments, which it keeps alive."""
    file, function = name.split(".")
    return partial(getattr(library(file), function), *map(_converted, arguments))


def _converted(argument: NDArray | int | None) -> Any:
    if isinstance(argument, np.ndarray):
        assert argument.flags.c_contiguous
        return argument.ctypes.data_as(ctypes.c_void_p)
    return None if argument is None else ctypes.c_int64(argument)


def lanes(rows: int, dtype: DTypeLike = np.float64) -> NDArray:
    """Return zeros of shape (rows, LANES), aligned for the kernels."""
    size = rows * LANES * np.dtype(dtype).itemsize
    if size < _HUGE_PAGE // 4:
        raw = np.zeros(size + 64, dtype=np.uint8)
        skip = -raw.ctypes.data % 64
    else:  # on huge pages, and staggered, so that equal rows do not meet in the cache
        memory = mmap.mmap(-1, size + 2 * _HUGE_PAGE, flags=mmap.MAP_PRIVATE)
        with suppress(AttributeError, OSError):
            memory.madvise(mmap.MADV_HUGEPAGE)
        raw = np.frombuffer(memory, np.uint8)
        skip = -raw.ctypes.data % _HUGE_PAGE + next(_STAGGER)
    return raw[skip : skip + size].view(dtype).reshape(rows, LANES)
