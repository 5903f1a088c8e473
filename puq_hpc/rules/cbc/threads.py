"""Share independent pieces of work among threads. The C kernels release the interpreter."""

import os
import threading
from collections.abc import Callable, Sequence

from puq_hpc.support.errors import InputError

POINTS_PER_THREAD = 2**16  # with fewer, starting a thread costs more than it saves


def thread_count(threads: int | None, n: int) -> int:
    """Return `threads`, or for None as many of this process's cores as pay on n points."""
    if threads is None:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else 1
        return max(1, min(cores, 8, n // POINTS_PER_THREAD))
    if not 1 <= threads <= 256:
        raise InputError(f"threads is {threads}, and it must be from 1 to 256.")
    return threads


def in_parallel[T](work: Callable[[T], None], pieces: Sequence[T]) -> None:
    """Do each piece on a thread of its own, the first on this one."""
    if len(pieces) == 1:
        return work(pieces[0])
    errors: list[Exception] = []

    def guarded(piece: T) -> None:
        try:
            work(piece)
        except Exception as error:
            errors.append(error)

    others = [threading.Thread(target=guarded, args=(piece,)) for piece in pieces[1:]]
    for thread in others:
        thread.start()
    try:
        work(pieces[0])
    finally:
        for thread in others:
            thread.join()
    if errors:
        raise errors[0]
