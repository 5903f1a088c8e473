"""Memory that the ranks of a node share, so that set-up is done and held once."""

import itertools
import math
import pickle
import shutil
from collections.abc import Callable
from contextlib import suppress
from typing import Self, cast

from mpi4py import MPI

import numpy as np

from puq_hpc.parallel import signals
from puq_hpc.parallel.collective import collective_errors, wait
from puq_hpc.parallel.communicators import Communicators
from puq_hpc.support import memory
from puq_hpc.support.bridge import CACHE_LINE, aligned, from_boundary
from puq_hpc.support.types import Floats


def shareable(comms: Communicators) -> float:
    """Return the bytes that a node's ranks can share. Those of groups share none. Collective."""
    room = math.inf
    with suppress(OSError):
        room = shutil.disk_usage("/dev/shm").free / 1.5
    return comms.world.allreduce(room if comms.group.size == 1 else 0, op=MPI.MIN)


class SharedMemory:
    """Arrays in MPI windows, valid until the `with` block ends. Collective on `comms.world`.

    `size` is about the bytes that will be shared. Where /dev/shm cannot hold them, as in many
    containers, writing would be a bus error, so each rank then works alone, and `copied` is true.
    """

    def __init__(self, comms: Communicators, size: float) -> None:
        self.world, self.copied = comms.world, size >= shareable(comms)
        self.comm = MPI.COMM_SELF if self.copied else comms.node
        self._windows: list[MPI.Win] = []
        self._leaving = self.comm.Dup()

    def part(self, numbers: range, together: int = 1) -> list[int]:
        """Return the numbers that this rank works on; the node's first rank has the fewest.

        They are dealt in runs of `together`, or in shorter ones if a rank would be left idle.
        """
        ranks = self.comm.size
        runs = list(itertools.batched(numbers, max(1, min(together, -(-len(numbers) // ranks)))))
        return [number for run in runs[ranks - 1 - self.comm.rank :: ranks] for number in run]

    def empty(self, *shape: int) -> Floats:
        """Return an array for the ranks to fill in parts; `publish` makes all parts visible."""
        return self._bytes(8 * math.prod(shape)).view(np.float64).reshape(shape)

    def publish(self) -> None:
        """Wait until every rank of the node sees what the others have written."""
        for window in self._windows:
            window.Fence()

    def once[T](self, build: Callable[[], T]) -> T:
        """Return what `build` gives on the node's first rank, its arrays shared and not copied."""
        value = None
        with collective_errors(self.world):
            if self.comm.rank == 0:
                with signals.interruptible():
                    value = build()
                memory.release()
        if self.comm.size == 1:
            return cast(T, value)
        buffers: list[pickle.PickleBuffer] = []
        frame = pickle.dumps(value, protocol=5, buffer_callback=buffers.append)
        frame, sizes = self.comm.bcast((frame, [buffer.raw().nbytes for buffer in buffers]))
        starts = np.cumsum([0, *(size + -size % CACHE_LINE for size in sizes)])
        block = self._bytes(int(starts[-1]))
        views = [block[start : start + size] for start, size in zip(starts, sizes, strict=False)]
        for view, buffer in zip(views, buffers, strict=False):
            view[:] = np.frombuffer(buffer.raw(), np.uint8)
        self.publish()
        return pickle.loads(frame, buffers=views)

    def _bytes(self, size: int) -> np.ndarray:
        if self.comm.size == 1:
            return aligned((size,), np.uint8)
        own = size + CACHE_LINE if self.comm.rank == 0 else 0
        self._windows.append(MPI.Win.Allocate_shared(own, 1, comm=self.comm))
        self._windows[-1].Fence()
        block = np.frombuffer(self._windows[-1].Shared_query(0)[0], np.uint8)
        return from_boundary(block)[:size]  # the same on every rank: windows are mapped by pages

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        # Freeing a window waits for all, and an error may be this rank's alone.
        if wait(self._leaving.Ibarrier(), math.inf if error is None else 2.0):
            for window in self._windows:
                window.Free()
            self._leaving.Free()
