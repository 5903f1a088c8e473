"""Starting MPI for a command, and ending all its ranks with one message and one status."""

import logging
import math
import os
import sys
import time
from collections.abc import Callable
from typing import TYPE_CHECKING

from puq_hpc.parallel import launchers, signals
from puq_hpc.parallel.ancestry import inherited_from
from puq_hpc.support import memory
from puq_hpc.support.errors import InputError, PuqError
from puq_hpc.support.notices import warn

if TYPE_CHECKING:
    from puq_hpc.parallel.communicators import Comm

GRACE = 3.0  # seconds that the ranks have to meet after an error or a signal


def mpi_library() -> str:
    """Return the version text of the MPI in use, without starting it."""
    import mpi4py

    if "mpi4py.MPI" not in sys.modules:
        mpi4py.rc(initialize=False, finalize=True)
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise PuqError(
            f"MPI cannot be loaded: {error}\nLoad the module of the MPI that mpi4py was built "
            "for, or reinstall mpi4py. `puq doctor` checks the installation."
        ) from None
    return MPI.Get_library_version()


def run_job(work: Callable[["Comm"], int]) -> int:
    """Check the launcher, start MPI, and return the status of `work(world)` on every rank.

    Call it before anything imports MPI. Signals are handled throughout, as by `stoppable`.
    """
    # PETSc would otherwise answer TERM with an abort, from the moment that it is imported.
    options = os.environ.get("PETSC_OPTIONS", "")
    if "signal_handler" not in options:
        os.environ["PETSC_OPTIONS"] = f"{options} -no_signal_handler".lstrip()
    with signals.stoppable():
        if mismatch := _start_mpi():
            if launchers.launched_rank(os.environ) == 0:
                print(mismatch, file=sys.stderr, flush=True)
            else:
                time.sleep(GRACE)  # the first exit may make the launcher kill the one that prints
            return InputError.status
        return _run(work)


def checked_world() -> "Comm":
    """Start MPI for a script and return its world, or refuse a misfit launcher. Collective."""
    if mismatch := _start_mpi():
        raise InputError(mismatch)
    from mpi4py import MPI

    return MPI.COMM_WORLD


def _start_mpi() -> str | None:
    env, text = os.environ, mpi_library()
    from mpi4py import MPI

    by_module = sys.argv[0].endswith("__main__.py")
    words = [sys.executable, "-m", "puq_hpc", *sys.argv[1:]] if by_module else sys.argv
    if source := inherited_from():
        if source == "shell" and launchers.launched_size(env) > 1:
            warn(launchers.idle_tasks(env, text, words))
        for key in launchers.launch_variables(env):  # MPI would wait for ranks that never come
            del env[key]
    launched = dict(env)  # starting MPI may change it
    if not MPI.Is_initialized():
        if mismatch := launchers.foreign_launcher(launched, text, words):
            return mismatch
        MPI.Init_thread()
        for comm in (MPI.COMM_SELF, MPI.COMM_WORLD):
            comm.Set_errhandler(MPI.ERRORS_RETURN)  # as mpi4py does when it starts MPI itself
    node = MPI.COMM_WORLD.Split_type(MPI.COMM_TYPE_SHARED)
    memory.share_among(node.allgather(list(memory.pools())))
    node.Free()
    return launchers.split_world(launched, text, words, MPI.COMM_WORLD.size)


def _run(work: Callable[["Comm"], int]) -> int:
    from mpi4py import MPI

    import numpy as np

    from puq_hpc.parallel.collective import abort, describe_error, wait

    world = MPI.COMM_WORLD
    logging.getLogger("puq_hpc").disabled = world.rank > 0  # every rank may read the same input
    last = world.Dup()  # the other ranks may be in any collective call on any other communicator
    grace = GRACE + math.log2(1 + world.rank) / 2  # low ranks give up first, so that few print
    status, error = 0, None
    try:
        with (
            signals.watchdog(grace, lambda number: abort(signals.stopped(number))),
            signals.stoppable(final=True),
        ):
            status = work(world)
    except BrokenPipeError:
        if world.size == 1:
            raise
        status = 1
    except Exception as caught:
        error = caught
        if signals.received() and not isinstance(caught, PuqError):
            error = signals.stopped(signals.received())  # a library wrapped the interruption
        status = error.status if isinstance(error, PuqError) else 1
    with signals.guarded():
        outcome = np.array([-status, world.rank if error else world.size])
        request = last.Iallreduce(MPI.IN_PLACE, outcome, MPI.MIN)
        if error is None:
            wait(request)
        elif not wait(request, grace):
            abort(error)
        elif outcome[1] == world.rank:
            print(describe_error(error), file=sys.stderr, flush=True)
        if outcome[0]:
            wait(last.Ibarrier())  # nobody exits before the message is out
        last.Free()
    return -int(outcome[0])
