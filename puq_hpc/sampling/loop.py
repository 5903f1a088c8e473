"""The one sampling loop: a rule and a function of its points in, all the values out.

Rank 0 deals the batches out in rounds, and computes its share like any other. A batch is fixed by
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
from puq_hpc.parallel.collective import agree, on_root, together, wait
from puq_hpc.parallel.communicators import Team
from puq_hpc.sampling import exact_sums, rounds
from puq_hpc.sampling.load_balance import Pace, Plan
from puq_hpc.sampling.scheduler import Desk
from puq_hpc.sampling.storage.store import Layout, Ledger
from puq_hpc.sampling.worker import Block, Evaluate, Form, Worker, mismatch
from puq_hpc.support.errors import PuqError, Stopped
from puq_hpc.support.types import Floats, Progress, silent

if TYPE_CHECKING:
    from puq_hpc.rules.points.rule import Rule

__all__ = ["Block", "OutOfTime", "Samples", "sample"]


class OutOfTime(Stopped):
    """The deadline passed before the last batch; the same call resumes the run."""


@dataclass(frozen=True)
class Samples:
    """The values at all points of a rule."""

    values: Floats  # (copies, n, width)
    sums: Floats | None  # of the blocks' sums, over all copies
    solves: int  # made by this call


def sample(
    rule: "Rule | None",
    evaluate: Evaluate,
    team: Team,
    *,
    batch: int = 16,
    checkpoint: Path | None = None,
    interval: float = 60.0,
    deadline: float | None = None,
    task: str = "solves",
    progress: Progress = silent,
    scatter: bool | None = None,
) -> Samples | None:
    """Evaluate at every point of rank 0's `rule`, and return the samples on rank 0. Collective.

    `evaluate` gets at most `batch` points, one a row. It is collective over `team.group`, whose
    rank 0 gives the block that counts. The folder `checkpoint` is resumed from, and saved to every
    `interval` seconds, at the end, and before raising an error, `Stopped` after a signal, or
    `OutOfTime` after `deadline` (by `time.monotonic`). Errors are raised on every rank.

    Rank 0 scatters the points until that holds the others up; it then sends the rule once, and
    batch numbers from there on. `scatter` forces either way.
    """
    desk: Desk | None = None

    def begin() -> tuple[Layout, Form | None]:
        nonlocal desk
        assert rule is not None
        exact_sums.kernel()  # compiled by one rank
        ledger = Ledger(Layout(rule.n, rule.dims, rule.copies, batch), rule.digest, checkpoint)
        desk = Desk(
            rule,
            ledger,
            Pace(ledger.layout, team.groups, scatter),
            interval if checkpoint else math.inf,
            deadline,
            lambda done: progress(task, done, rule.copies * rule.n),
        )
        shape = None if ledger.stored_sum is None else ledger.stored_sum.top.shape
        return ledger.layout, (ledger.width, shape) if ledger.width else None

    layout, form = on_root(team.world, begin)
    with together(team.world):
        exact_sums.kernel()  # now, while a node that cannot load it can still say so
    with signals.guarded(), closing(Worker(evaluate, team, layout)) as worker:
        worker.total = desk.ledger.stored_sum if desk else None
        if form:
            worker.adopt(form)
        _Loop(team, layout, worker, desk, checkpoint is not None, form).run()
    if desk is None:
        return None
    total = None if worker.total is None else worker.total.total()
    return Samples(desk.ledger.values(), total, desk.ledger.points - desk.resumed)


@dataclass
class _Loop:
    """The steps that all ranks take together."""

    team: Team
    layout: Layout
    worker: Worker
    desk: Desk | None  # on rank 0
    stores: bool
    form: Form | None  # once the ranks have agreed on it
    rule: "Rule | None" = None  # once rank 0 has sent it
    signal: int = 0
    failed: bool = False

    def run(self) -> None:
        while (order := self.team.world.bcast(self._decide())) not in ("finish", "late"):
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
            count = self.team.world.bcast(self.desk.count() if self.desk else None)
            if not self.signal:
                raise OutOfTime(f"The time ran out after {count}. The same command resumes.")
            if not self.stores:
                raise Stopped(f"Stopped by {signals.name(self.signal)} after {count}.")
            raise signals.stopped(self.signal, f" with {count} saved")

    def _decide(self) -> Plan | Literal["save", "finish", "late"] | None:
        desk = self.desk
        if desk is None:
            return None
        if self.signal or self.failed or self.worker.failure or not desk.ledger.left:
            return "finish"
        if desk.is_late():
            return "late"
        with self.worker.keeping():
            return "save" if desk.is_due() else desk.prepare()
        return "finish"

    def _round(self, plan: Plan) -> None:
        team, desk, layout = self.team, self.desk, self.layout
        hand = rounds.scatter(team, desk.hands if desk else None, np.empty(plan.quota, np.int64))
        numbers = hand[hand >= 0].tolist()
        if plan.scatter:
            room = np.empty((plan.quota, layout.batch, layout.dims))
            mine = rounds.scatter(team, desk.points if desk else None, room)
            points = rounds.scattered(mine, layout, numbers)
        else:
            if self.rule is None:
                self.rule = team.world.bcast(desk.rule if desk else None)
            points = rounds.homemade(self.rule, layout, hand)
        start = time.monotonic()
        values = self.worker.work(numbers, points, plan.seconds, desk.tick if desk else None)
        self._meet((time.monotonic() - start) / len(values) if values else 0.0)
        if self.form is not None:
            records = rounds.gather(team, hand, values, layout.batch * self.form[0])
            if desk and records is not None:
                with self.worker.keeping():
                    desk.enter(records)

    def _meet(self, seconds: float) -> None:
        """Wait for the round's end, and compare errors, signals and the `seconds` a batch took."""
        world, worker = self.team.world, self.worker

        def listen() -> None:
            if signals.received():
                worker.alarm.ring()
            worker.alarm.heard()

        wait(world.Ibarrier(), meanwhile=listen)
        signal = signals.received()
        news = [bool(worker.failure), signal, worker.alarm.rung, seconds, -(seconds or math.inf)]
        most = np.array(news, float)
        world.Allreduce(MPI.IN_PLACE, most, MPI.MAX)
        self.failed, self.signal = bool(most[0]), int(most[1])
        if most[2]:
            worker.alarm.clear()
        if self.desk and most[3]:
            self.desk.pace.slowest, self.desk.pace.fastest = float(most[3]), float(-most[4])
        if self.form is None:
            forms = list(dict.fromkeys(form for form in world.allgather(worker.form) if form))
            if len(forms) > 1:
                raise mismatch(*forms[:2])
            if forms:
                self.form = forms[0]
                worker.adopt(self.form)

    def _save(self) -> None:
        if self.worker.total is not None:
            rounds.collect(self.worker.total, self.team.leaders)
        error = None
        try:
            if self.desk:
                self.desk.save(self.worker.total)
        except Exception as caught:
            error = caught
        agree(self.team.world, error)

    def _first_failure(self) -> BaseException | None:
        """Return the error of the earliest batch that has one."""
        world, mine = self.team.world, self.worker.failure
        first = np.array([math.inf if mine is None else mine[0]], float)
        world.Allreduce(MPI.IN_PLACE, first, MPI.MIN)
        try:
            if first[0] < math.inf:
                agree(world, mine[1] if mine and mine[0] == first[0] else None)
        except BaseException as error:
            return error
        return None
