"""The one sampling loop: a rule and a function of its points in, all the values out.

Rank 0 assigns the batches in rounds, and computes its share like any other. A batch is fixed by
its points' indices, values are stored by index, and sums do not depend on their order. So the
result has the same bits on any number of ranks, interrupted or not.
"""

import math
import time
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from mpi4py import MPI

import numpy as np

from puq_hpc.parallel import signals
from puq_hpc.parallel.collective import agree, collective_errors, on_root, wait
from puq_hpc.parallel.communicators import Communicators
from puq_hpc.sampling import exact_sums, rounds
from puq_hpc.sampling.load_balance import LoadBalancer, RoundPlan
from puq_hpc.sampling.scheduler import Scheduler
from puq_hpc.sampling.storage.store import BatchLayout, SampleStore
from puq_hpc.sampling.worker import BatchShape, Evaluate, Worker, mismatch
from puq_hpc.support.errors import PuqError, Stopped
from puq_hpc.support.types import Floats, Progress, silent

if TYPE_CHECKING:
    from puq_hpc.rules.points.rule import Rule


class OutOfTime(Stopped):
    """The deadline passed before the last batch; the same call resumes the run."""


@dataclass(frozen=True)
class Samples:
    """The values at all points of a rule."""

    values: Floats  # (copies, n, width)
    sums: Floats | None  # of the batches' sums, over all copies
    solves: int  # made by this call


def sample(
    rule: "Rule | None",
    evaluate: Evaluate,
    comms: Communicators,
    *,
    batch: int = 16,
    checkpoint: Path | None = None,
    interval: float = 60.0,
    deadline: float | None = None,
    task: str = "solves",
    progress: Progress = silent,
) -> Samples | None:
    """Evaluate at every point of rank 0's `rule`, and return the samples on rank 0. Collective.

    `evaluate` gets at most `batch` points, one a row. It is collective over `comms.group`, whose
    rank 0 gives the values that count. The folder `checkpoint` is resumed from, and saved to every
    `interval` seconds, at the end, and before raising an error, `Stopped` after a signal, or
    `OutOfTime` after `deadline` (by `time.monotonic`). Errors are raised on every rank.

    Rank 0 scatters the points until that holds the others up; it then sends the rule once, and
    batch numbers from there on.
    """
    scheduler: Scheduler | None = None

    def begin() -> tuple[BatchLayout, BatchShape | None]:
        nonlocal scheduler
        assert rule is not None
        exact_sums.KERNELS.load()  # compiled by one rank
        store = SampleStore(
            BatchLayout(rule.n, rule.dims, rule.copies, batch), rule.digest, checkpoint
        )
        scheduler = Scheduler(
            rule,
            store,
            LoadBalancer(store.layout, comms.groups),
            interval if checkpoint else math.inf,
            deadline,
            lambda done: progress(task, done, rule.copies * rule.n),
        )
        sums = None if store.stored_sum is None else store.stored_sum.top.shape
        return store.layout, (store.width, sums) if store.width else None

    layout, shape = on_root(comms.world, begin)
    with collective_errors(comms.world):
        exact_sums.KERNELS.load()  # now, while a node that cannot load it can still say so
    with signals.guarded(), closing(Worker(evaluate, comms, layout)) as worker:
        worker.total = scheduler.store.stored_sum if scheduler else None
        if shape:
            worker.adopt(shape)
        _Loop(comms, layout, worker, scheduler, checkpoint is not None, shape).run()
    if scheduler is None:
        return None
    total = None if worker.total is None else worker.total.total()
    return Samples(scheduler.store.values(), total, scheduler.store.points - scheduler.resumed)


@dataclass
class _Loop:
    """The steps that all ranks take together."""

    comms: Communicators
    layout: BatchLayout
    worker: Worker
    scheduler: Scheduler | None  # on rank 0
    stores: bool
    shape: BatchShape | None  # once the ranks have agreed on it
    rule: "Rule | None" = None  # once rank 0 has sent it
    signal: int = 0
    failed: bool = False

    def run(self) -> None:
        while (order := self.comms.world.bcast(self._decide())) not in ("finish", "late"):
            if order == "save":
                self._save()
            else:
                self._round(order)
        failure = self._first_failure()
        try:
            self._save()
        except PuqError:
            if failure is None:
                raise
        if failure is not None:
            raise failure
        if self.signal or order == "late":
            count = self.comms.world.bcast(self.scheduler.count() if self.scheduler else None)
            if not self.signal:
                raise OutOfTime(f"The time ran out after {count}. The same command resumes.")
            if not self.stores:
                raise Stopped(f"Stopped by {signals.name(self.signal)} after {count}.")
            raise signals.stopped(self.signal, f" with {count} saved")

    def _decide(self) -> RoundPlan | Literal["save", "finish", "late"] | None:
        scheduler = self.scheduler
        if scheduler is None:
            return None
        if self.signal or self.failed or self.worker.failure or not scheduler.store.left:
            return "finish"
        if scheduler.is_late():
            return "late"
        with self.worker.keeping():
            return "save" if scheduler.is_due() else scheduler.prepare()
        return "finish"

    def _round(self, plan: RoundPlan) -> None:
        comms, scheduler, layout = self.comms, self.scheduler, self.layout
        assignment = rounds.scatter(
            comms, scheduler.assignments if scheduler else None, np.empty(plan.quota, np.int64)
        )
        numbers = assignment[assignment >= 0].tolist()
        if plan.scatter:
            room = np.empty((plan.quota, layout.batch, layout.dims))
            mine = rounds.scatter(comms, scheduler.points if scheduler else None, room)
            points = rounds.received_points(mine, layout, numbers)
        else:
            if self.rule is None:
                self.rule = comms.world.bcast(scheduler.rule if scheduler else None)
            points = rounds.local_points(self.rule, layout, assignment)
        start = time.monotonic()
        values = self.worker.work(
            numbers, points, plan.seconds, scheduler.tick if scheduler else None
        )
        self._meet((time.monotonic() - start) / len(values) if values else 0.0)
        if self.shape is not None:
            records = rounds.gather(comms, assignment, values, layout.batch * self.shape[0])
            if scheduler and records is not None:
                with self.worker.keeping():
                    scheduler.enter(records)

    def _meet(self, seconds: float) -> None:
        """Wait for the round's end, and compare errors, signals and the `seconds` a batch took."""
        world, worker = self.comms.world, self.worker

        def listen() -> None:
            if signals.received():
                worker.cancellation.request()
            worker.cancellation.requested()

        wait(world.Ibarrier(), meanwhile=listen)
        events = bool(worker.failure), signals.received(), worker.cancellation.has_sent
        most = np.array([*events, seconds, -(seconds or math.inf)], float)
        world.Allreduce(MPI.IN_PLACE, most, MPI.MAX)
        self.failed, self.signal = bool(most[0]), int(most[1])
        if most[2]:
            worker.cancellation.clear()
        if self.scheduler and most[3]:
            balancer = self.scheduler.balancer
            balancer.slowest, balancer.fastest = float(most[3]), float(-most[4])
        if self.shape is None:
            shapes = list(dict.fromkeys(shape for shape in world.allgather(worker.shape) if shape))
            if len(shapes) > 1:
                raise mismatch(*shapes[:2])
            if shapes:
                self.shape = shapes[0]
                worker.adopt(self.shape)

    def _save(self) -> None:
        if self.worker.total is not None:
            rounds.collect(self.worker.total, self.comms.group_roots)
        error = None
        try:
            if self.scheduler:
                self.scheduler.save(self.worker.total)
        except Exception as caught:
            error = caught
        agree(self.comms.world, error)

    def _first_failure(self) -> BaseException | None:
        """Return the error of the earliest batch that has one."""
        world, mine = self.comms.world, self.worker.failure
        first = np.array([math.inf if mine is None else mine[0]], float)
        world.Allreduce(MPI.IN_PLACE, first, MPI.MIN)
        try:
            if first[0] < math.inf:
                agree(world, mine[1] if mine and mine[0] == first[0] else None)
        except BaseException as error:
            return error
        return None
