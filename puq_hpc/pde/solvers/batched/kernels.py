"""The way into the C kernels beside this file."""

import itertools
import mmap
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import DTypeLike, NDArray

from puq_hpc.parallel.collective import on_root
from puq_hpc.support.bridge import Argument, Kernels, aligned, from_boundary
from puq_hpc.support.notices import announce

LANES = 16
BLOCK = 8  # edges whose modes lie together in the table
TILE = 64  # quadrature points whose exponentials are taken together
_HUGE_PAGE = 2**21
_STAGGER = itertools.cycle(range(0, 2**16, 11 * 64))
FILES = {path.stem: Kernels(path) for path in Path(__file__).parent.glob("*.c")}

type Call = Callable[[], Any]


def prepare(world: MPI.Intracomm, *files: str) -> None:
    """Have rank 0 put these files in the cache, lest every rank compile them. Collective."""

    def compile_them() -> None:
        with ThreadPoolExecutor(len(files)) as pool:
            list(pool.map(Kernels.load, (FILES[name] for name in files)))

    announce("loading the kernels, which a first run compiles")
    on_root(world, compile_them)


def kernel(name: str, *arguments: Argument) -> Call:
    """Return the function "file.function" bound to its arguments, which it keeps alive."""
    file, function = name.split(".")
    return FILES[file].bind(function, *arguments)


def lanes(rows: int, dtype: DTypeLike = np.float64) -> NDArray:
    """Return zeros of shape (rows, LANES), aligned for the kernels."""
    size = rows * LANES * np.dtype(dtype).itemsize
    if size < _HUGE_PAGE // 4:
        return aligned((rows, LANES), dtype)
    # On huge pages, and staggered, so that equal rows do not meet in the cache.
    memory = mmap.mmap(-1, size + 2 * _HUGE_PAGE, flags=mmap.MAP_PRIVATE)
    with suppress(AttributeError, OSError):
        memory.madvise(mmap.MADV_HUGEPAGE)
    block = from_boundary(np.frombuffer(memory, np.uint8), _HUGE_PAGE)[next(_STAGGER) :]
    return block[:size].view(dtype).reshape(rows, LANES)
