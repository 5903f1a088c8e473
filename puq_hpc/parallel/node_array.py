"""An array that a node's ranks hold once, for as long as any of them refers to it."""

import math
import mmap
import os
import tempfile
from contextlib import ExitStack, suppress

from mpi4py import MPI

import numpy as np

from puq_hpc.parallel.communicators import Comm
from puq_hpc.support.types import Floats

_SMALL = 2**24  # bytes that are not worth sharing


def node_array(shape: tuple[int, ...], comm: Comm) -> tuple[Floats | None, bool]:
    """Return the array, or None if it is not shared, and whether this rank writes it. Collective.

    An MPI window would have to be freed by all ranks at once, so it is a mapped file.
    """
    size = 8 * math.prod(shape)
    if comm.size == 1 or size < _SMALL:
        return None, True
    node, name, mapped = comm.Split_type(MPI.COMM_TYPE_SHARED), None, None
    with ExitStack() as held:
        held.callback(node.Free)
        if node.rank == 0 and node.size > 1:
            with suppress(OSError):
                file = held.enter_context(tempfile.NamedTemporaryFile(dir="/dev/shm"))
                os.posix_fallocate(file.fileno(), 0, size)  # else a full disk is a bus error
                name = file.name
        if name := node.bcast(name):
            with suppress(OSError), open(name, "r+b") as stream:
                mapped = mmap.mmap(stream.fileno(), size)
        if not all(node.allgather(mapped is not None)) or mapped is None:
            return None, True
        return np.frombuffer(mapped, np.float64).reshape(shape), node.rank == 0
