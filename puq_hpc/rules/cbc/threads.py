"""How many threads a search uses. The C kernels release the interpreter."""

import os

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
