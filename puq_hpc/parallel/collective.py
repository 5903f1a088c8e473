"""Keeping the ranks in step when something fails on one of them."""

import math
import os
import pickle
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NoReturn, cast

from mpi4py import MPI

import numpy as np

from puq_hpc.parallel import signals
from puq_hpc.parallel.communicators import Comm
from puq_hpc.support.errors import PuqError


def wait(
    request: MPI.Request, timeout: float = math.inf, meanwhile: Callable[[], object] = tuple
) -> bool:
    """Wait for `request`, and return whether it ended in time.

    MPI's own wait spins, on a core that rank 0's threads could use, and defers signal handlers.
    This one naps, for a hundredth of the time that it has waited.
    """
    start = time.monotonic()
    while not request.Test():
        waited = time.monotonic() - start
        if waited > timeout:
            return False
        meanwhile()
        if waited < 1e-3:
            os.sched_yield()
        else:
            time.sleep(min(waited / 100, 0.01))
    return True


def portable(error: BaseException, rank: int) -> BaseException:
    """Return a copy of `error` that can be sent to other ranks, with its traceback as a note."""
    try:
        copy = pickle.loads(pickle.dumps(error))
    except Exception:
        copy = RuntimeError(f"{type(error).__name__}: {error}")
    if not isinstance(error, PuqError):
        copy.add_note(f"On rank {rank}:\n{''.join(traceback.format_exception(error))}")
    return copy


def agree(comm: Comm, error: BaseException | None) -> None:
    """Raise on every rank the error of the lowest rank that has one. Collective."""
    first = np.array([comm.size if error is None else comm.rank])
    wait(comm.Iallreduce(MPI.IN_PLACE, first, MPI.MIN))
    source = int(first[0])
    if source == comm.size:
        return
    if error is not None and source == comm.rank:
        comm.bcast(portable(error, source), source)
        raise error
    raise comm.bcast(None, source)


@contextmanager
def collective_errors(comm: Comm) -> Iterator[None]:
    """Raise on every rank an exception, or a stop by a signal, on any. Collective.

    The body makes no collective calls.
    """
    error: BaseException | None = None
    try:
        yield
    except (Exception, KeyboardInterrupt, signals.Interrupt) as caught:
        error = caught
    if signals.received():  # it may have caused the error, by killing the compiler for instance
        error = signals.stopped(signals.received())
    agree(comm, error)


def on_root[T](comm: Comm, function: Callable[[], T]) -> T:
    """Call `function` on rank 0, and return its result or raise its error on every rank.

    Collective. The function makes no collective calls, and a signal interrupts it.
    """
    result, message = None, b""
    with collective_errors(comm):
        if comm.rank == 0:
            with signals.interruptible():
                result = function()
                message = pickle.dumps(result, pickle.HIGHEST_PROTOCOL) if comm.size > 1 else b""
    if comm.size > 1:
        data = np.frombuffer(message, np.uint8)
        size = comm.bcast(data.size)
        data = data if comm.rank == 0 else np.empty(size, np.uint8)
        for start in range(0, size, 2**30):  # counts are 32-bit before MPI 4
            comm.Bcast(data[start : start + 2**30])
        if comm.rank != 0:
            result = pickle.loads(data.data)
    return cast(T, result)


def describe_error(error: BaseException) -> str:
    """Return what the user is shown: our own errors in words, any other with its traceback."""
    if isinstance(error, PuqError):
        return str(error)
    return "".join(traceback.format_exception(error)).rstrip()


def abort(error: BaseException) -> NoReturn:
    """Report `error` and end every rank. This is for ranks that can no longer meet."""
    status = error.status if isinstance(error, PuqError) else 1
    print(describe_error(error), file=sys.stderr, flush=True)
    if MPI.COMM_WORLD.size > 1:
        time.sleep(0.2)  # a launcher drops the output that it has not yet forwarded
        MPI.COMM_WORLD.Abort(status)
    os._exit(status)
