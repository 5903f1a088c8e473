"""What test_ranks.py starts under MPI: `scenarios.py NAME FOLDER`. Every rank asserts."""

import os
import signal
import sys
import time
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from puq_hpc.parallel.startup import run_job
from puq_hpc.support.errors import InputError, SolveError, Stopped


@contextmanager
def raises(kind, words):
    try:
        yield
    except kind as error:
        assert words in "\n".join([str(error), *getattr(error, "__notes__", [])]), repr(error)
    else:
        raise AssertionError(f"no {kind.__name__}")


def run(world, rule, model, *, ranks=None, group=1, scatter=None, **options):
    """Sample on the first few ranks, and return the result on all."""
    from puq_hpc.parallel.collective import wait
    from puq_hpc.parallel.communicators import make_communicators
    from puq_hpc.sampling import load_balance, loop

    loop.LoadBalancer = partial(load_balance.LoadBalancer, scatter=scatter)
    comm, found = world.Split(world.rank < (ranks or world.size)), None
    if world.rank < (ranks or world.size):
        with make_communicators(comm, group) as comms:
            found = loop.sample(rule if comms.is_root else None, model, comms, **options)
            assert (found is not None) == comms.is_root
    comm.Free()
    wait(world.Ibarrier())
    return world.bcast(found)


def same_bits(world, folder):
    import toys

    for rule in (toys.rule(2), toys.rule(1009, 3)):
        alone = run(world, rule, toys.with_fields, ranks=1)
        assert (alone.values == toys.direct(rule)).all()
        for ranks, group, scatter in [
            (2, 1, True),
            (3, 1, False),
            (4, 1, None),
            (4, 2, True),
            (4, 2, False),
            (3, 3, None),
        ]:
            found = run(world, rule, toys.with_fields, ranks=ranks, group=group, scatter=scatter)
            assert toys.bits(found) == toys.bits(alone), (ranks, group, scatter)
    with raises(InputError, "Groups of 3 ranks cannot be formed from 4"):
        run(world, rule, toys.model, group=3)


def slow_rank(world, folder):
    import toys

    mine = []

    def model(y):
        mine.append(len(y))
        time.sleep(0.3 * (world.rank == 1))
        return toys.with_fields(y)

    rule = toys.rule(1009)
    found = run(world, rule, model, checkpoint=folder, interval=0.05)
    assert world.allreduce(sum(mine)) == 1009
    assert world.rank != 1 or len(mine) < 12  # of 21, were the shares fixed
    assert toys.bits(found) == toys.bits(run(world, rule, toys.with_fields, ranks=1))


def errors_and_signals(world, folder):
    import toys

    from puq_hpc.parallel.signals import stoppable

    class Local(Exception):
        """It cannot be pickled."""

    def throw(error):
        raise error

    rule = toys.rule(1009, 2)
    whole = run(world, rule, toys.with_fields)
    faults = [
        (lambda: throw(SolveError("diverged", 2)), SolveError, ": diverged"),
        (lambda: throw(Local("mine")), Exception, "mine"),
        (lambda: os.kill(os.getpid(), signal.SIGUSR1), Stopped, "solves saved"),
    ]
    for number, (action, kind, words) in enumerate(faults):
        for culprit, group in [(0, 1), (3, 1), (3, 2)]:
            place = folder / f"{number}-{culprit}-{group}"
            model = toys.after(5 if world.rank == culprit else -1, action)
            with raises(kind, words), stoppable():
                run(world, rule, model, group=group, checkpoint=place)
            forget_signal()
            resumed = run(world, rule, toys.with_fields, ranks=3, checkpoint=place)
            assert 0 < resumed.solves <= 2018 - 5 * 16
            assert toys.bits(resumed) == toys.bits(whole)


def forget_signal():
    from puq_hpc.parallel import signals

    signals._state.received = 0


def cancellation(world, folder):
    """An error on one rank ends a long round of the others."""
    import toys

    from puq_hpc.sampling import load_balance

    load_balance.SECONDS, calls = 600.0, []

    def model(y):
        calls.append(len(y))
        if world.rank == 2:
            raise SolveError("diverged")
        time.sleep(0.1)
        return toys.model(y)

    with raises(SolveError, "diverged"):
        run(world, toys.rule(1009, 3), model)
    assert len(calls) < load_balance.FIRST_QUOTA
    assert run(world, toys.rule(1009), toys.model).solves == 1009


def collectives(world, folder):
    import numpy as np

    from puq_hpc.parallel.collective import collective_errors, on_root
    from puq_hpc.sampling.worker import BatchValues

    assert on_root(world, lambda: np.arange(world.rank, 10**5)).sum() == 10**5 * 99_999 // 2
    with raises(ZeroDivisionError, "division"):
        on_root(world, lambda: 1 / 0)
    with raises(InputError, "rank 1"), collective_errors(world):
        if world.rank:
            raise InputError(f"rank {world.rank}")
    import toys

    with raises(InputError, "1 values for some points, and 2"):
        run(world, toys.rule(), lambda y: BatchValues(y[:, : 1 + world.rank]))


def refused_everywhere(world, folder):
    raise InputError("a clear message")


def refused_on_one_rank(world, folder):
    if world.rank == 1:
        raise InputError("a clear message")
    world.Barrier()


def crash_on_one_rank(world, folder):
    if world.rank == 1:
        raise KeyError("a clear message")
    world.Barrier()


def crash_within_a_group(world, folder):
    import toys

    from puq_hpc.sampling import worker

    worker.PATIENCE = 0.2
    run(world, toys.rule(), lambda y: crash_on_one_rank(world, folder), group=2)


def long_search(world, folder):
    from puq_hpc.parallel.collective import on_root

    on_root(world, lambda: ((folder / "ready").touch(), time.sleep(600)))


def long_set_up(world, folder):
    """Rank 0 is in a C call that runs no handler, and rank 1 in code that cannot be left."""
    if world.rank == 0:
        (folder / "ready").touch()
        world.recv(source=1)
    time.sleep(600)


def long_loop(world, folder):
    import toys

    def model(y):
        if (folder / "values.bin").exists():
            (folder / "ready").touch()
        time.sleep(0.02)
        return toys.model(y)

    run(world, toys.rule(1009, 1000), model, checkpoint=folder, interval=0.05)


if __name__ == "__main__":
    from puq_hpc.parallel import startup

    startup.GRACE = 1.0
    sys.path.append(str(Path(__file__).parents[1]))
    sys.exit(run_job(lambda world: globals()[sys.argv[1]](world, Path(sys.argv[2])) or 0))
