"""Rank 0's decisions: what the next round holds, when to save, and when time is up."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from puq_hpc.sampling import rounds
from puq_hpc.sampling.exact_sums import Sum
from puq_hpc.sampling.load_balance import LoadBalancer, RoundPlan
from puq_hpc.sampling.storage.store import SampleStore
from puq_hpc.support.types import Floats, Ints

if TYPE_CHECKING:
    from puq_hpc.rules.points.rule import Rule


@dataclass
class Scheduler:
    """What only rank 0 knows."""

    rule: "Rule"
    store: SampleStore
    balancer: LoadBalancer
    interval: float
    deadline: float | None
    progress: Callable[[int], None]

    def __post_init__(self) -> None:
        self.resumed = self._shown = self.store.points
        self.assignments: Ints | None = None
        self.points: Floats | None = None
        self._due = time.monotonic() + self.interval
        self.progress(self.resumed)

    def is_late(self) -> bool:
        """Return whether the deadline has passed."""
        return self.deadline is not None and time.monotonic() >= self.deadline

    def is_due(self) -> bool:
        """Return whether it is time to save."""
        return bool(self.store.unsaved) and time.monotonic() >= self._due

    def save(self, total: Sum | None) -> None:
        """Write a checkpoint, and restart its clock."""
        self.store.save(total)
        self._due = time.monotonic() + self.interval

    def prepare(self) -> RoundPlan:
        """Plan a round, and leave its `assignments`, and perhaps its `points`, ready to scatter."""
        store, balancer, start = self.store, self.balancer, time.monotonic()
        end = min(self._due, math.inf if self.deadline is None else self.deadline)
        plan = balancer.plan(store.left, store.width, end - start)
        numbers = store.pending(plan.quota * balancer.groups)
        self.assignments, self.points = rounds.partition(numbers, balancer.groups, plan.quota), None
        if plan.scatter:
            start = time.thread_time()
            self.points = rounds.make_points(self.rule, store.layout, self.assignments)
            balancer.making = (time.thread_time() - start) / len(numbers)
        return plan

    def tick(self, batches: int) -> None:
        """Show progress within a round, taking every group to have done as much as rank 0's."""
        layout = self.store.layout
        guess = self.store.points + batches * self.balancer.groups * min(layout.batch, layout.n)
        self._show(min(guess, layout.copies * layout.n - 1))

    def enter(self, records: Floats) -> None:
        """Take a round's results."""
        self.store.enter(records)
        self._show(self.store.points)

    def count(self) -> str:
        """Return how far the run is, in words."""
        layout = self.store.layout
        return f"{self.store.points:,} of {layout.copies * layout.n:,} solves"

    def _show(self, done: int) -> None:
        if done > self._shown:
            self._shown = done
            self.progress(done)
