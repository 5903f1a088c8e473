"""The loop on one rank; test_ranks.py has it on several."""

import importlib
import os
import signal
import time
from functools import partial

import numpy as np
import pytest
import toys

from puq_hpc.parallel.signals import stoppable
from puq_hpc.sampling import loop
from puq_hpc.sampling.load_balance import LoadBalancer
from puq_hpc.sampling.loop import OutOfTime, sample
from puq_hpc.sampling.worker import BatchValues
from puq_hpc.support.errors import InputError, SolveError, Stopped


@pytest.mark.parametrize("scatter", [True, False])
@pytest.mark.parametrize(
    ("n", "shifts", "batch"), [(1, 0, 16), (101, 0, 1), (1009, 3, 16), (64, 2, 8)]
)
def test_every_point_is_evaluated_once_in_fixed_batches(
    comms, n, shifts, batch, scatter, monkeypatch
):
    monkeypatch.setattr(loop, "LoadBalancer", partial(LoadBalancer, scatter=scatter))
    rule, sizes = toys.rule(n, shifts), []

    def evaluate(y):
        sizes.append(len(y))
        return BatchValues(toys.values(y), np.array([len(y)]))

    found = sample(rule, evaluate, comms, batch=batch)
    assert np.array_equal(found.values, toys.direct(rule))
    assert found.solves == found.sums[0] == n * rule.copies
    assert sizes == [min(batch, n - start) for start in range(0, n, batch)] * rule.copies


def test_a_model_may_reuse_its_arrays_and_overwrite_the_points(comms):
    room = np.empty((16, 2))

    def evaluate(y):
        room[: len(y)] = toys.values(y)
        y[:] = np.nan
        return BatchValues(room[: len(y)])

    assert np.array_equal(sample(toys.rule(), evaluate, comms).values, toys.direct(toys.rule()))


def test_progress_rises_from_what_was_stored_to_the_total(comms, tmp_path):
    sample(toys.rule(1009, 1), toys.model, comms, checkpoint=tmp_path)
    seen = []
    options = {"checkpoint": tmp_path, "task": "work", "progress": lambda *told: seen.append(told)}
    sample(toys.rule(1009, 3), toys.model, comms, **options)
    assert (seen[0], seen[-1]) == (("work", 1009, 3027), ("work", 3027, 3027))
    assert len(seen) > 2
    assert seen == sorted(set(seen))


def test_a_failed_solve_is_named_and_the_work_before_it_is_kept(comms, tmp_path):
    def fail():
        raise SolveError("it diverged.", row=3)

    rule = toys.rule(101, 2)
    with pytest.raises(SolveError, match=r"^Sample 35 of shift 1: it diverged\.$"):
        sample(rule, toys.after(9, fail), comms, checkpoint=tmp_path)
    resumed = sample(rule, toys.with_fields, comms, checkpoint=tmp_path)
    assert resumed.solves == 101 - 32
    assert toys.bits(resumed) == toys.bits(sample(rule, toys.with_fields, comms))


@pytest.mark.parametrize(
    ("evaluate", "error", "words"),
    [
        (
            lambda y: BatchValues(np.where(y > 0.49, np.nan, y)),
            SolveError,
            r"Sample 28: .* 3 is nan",
        ),
        (
            lambda y: BatchValues(y, np.array([np.inf])),
            SolveError,
            "One of samples 0 to 15: a field",
        ),
        (lambda y: BatchValues(y[:, 0]), InputError, r"shape \(16,\) for 16 points"),
        (lambda y: BatchValues(y[1:]), InputError, "a row for each point"),
        (lambda y: BatchValues(y * 1j), InputError, "complex"),
        (lambda y: BatchValues(np.eye(len(y))), InputError, "16 values for some points, and 5"),
        (lambda y: 1 / 0, ZeroDivisionError, "While computing one of samples 0 to 15"),
    ],
)
def test_a_bad_model_stops_the_run(comms, evaluate, error, words):
    with pytest.raises(error, match=words):
        sample(toys.rule(), evaluate, comms)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGUSR1, signal.SIGINT])
def test_a_signal_leaves_a_long_batch_and_saves(comms, tmp_path, number):
    def stall():
        os.kill(os.getpid(), number)
        time.sleep(600)

    before = signal.getsignal(number)
    with pytest.raises(Stopped, match="with 48 of 101 solves saved") as stop, stoppable():
        sample(toys.rule(), toys.after(3, stall), comms, checkpoint=tmp_path)
    assert stop.value.status == 75
    assert signal.getsignal(number) == before
    with stoppable():
        resumed = sample(toys.rule(), toys.with_fields, comms, checkpoint=tmp_path)
    assert resumed.solves == 101 - 48
    assert toys.bits(resumed) == toys.bits(sample(toys.rule(), toys.with_fields, comms))


def test_a_deadline_saves_and_a_finished_run_meets_any(comms, tmp_path):
    deadline = time.monotonic() + 0.5
    slow = toys.after(0, lambda: time.sleep(0.5))
    with pytest.raises(OutOfTime, match="16 of 101"):
        sample(toys.rule(), slow, comms, checkpoint=tmp_path, deadline=deadline)
    assert sample(toys.rule(), toys.with_fields, comms, checkpoint=tmp_path).solves == 85
    assert sample(toys.rule(), None, comms, checkpoint=tmp_path, deadline=deadline).solves == 0


def test_a_signal_lets_an_import_finish(comms, tmp_path, monkeypatch):
    text = "import signal\nsignal.raise_signal(signal.SIGUSR1)\nwhole = True\n"
    (tmp_path / "signalled.py").write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(Stopped), stoppable():
        module = importlib.import_module("signalled")
        sample(toys.rule(), toys.model, comms)
    assert module.whole
