"""Rank 0's decisions: what the next round holds, when to save, and when time is up."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from puq_hpc.sampling import rounds
from puq_hpc.sampling.exact_sums import Sum
from puq_hpc.sampling.load_balance import Pace, Plan
from puq_hpc.sampling.storage.store import Ledger
from puq_hpc.support.types import Floats, Ints

if TYPE_CHECKING:
    from puq_hpc.rules.points.rule import Rule


@dataclass
class Desk:
    """What only rank 0 knows."""

    rule: "Rule"
    ledger: Ledger
    pace: Pace
    interval: float
    deadline: float | None
    progress: Callable[[int], None]

    def __post_init__(self) -> None:
        self.resumed = self._shown = self.ledger.points
        self.hands: Ints | None = None
        self.points: Floats | None = None
        self._due = time.monotonic() + self.interval
        self.progress(self.resumed)

    def is_late(self) -> bool:
        """Return whether the deadline has passed."""
        return self.deadline is not None and time.monotonic() >= self.deadline

    def is_due(self) -> bool:
        """Return whether it is time to save."""
        return bool(self.ledger.unsaved) and time.monotonic() >= self._due

    def save(self, total: Sum | None) -> None:
        """Write a checkpoint, and restart its clock."""
        self.ledger.save(total)
        self._due = time.monotonic() + self.interval

    def prepare(self) -> Plan:
        """Plan a round, and leave its `hands`, and perhaps its `points`, ready to scatter."""
        ledger, pace, start = self.ledger, self.pace, time.monotonic()
        end = min(self._due, math.inf if self.deadline is None else self.deadline)
        plan = pace.plan(ledger.left, ledger.width, end - start)
        numbers = ledger.pending(plan.quota * pace.groups)
        self.hands, self.points = rounds.deal(numbers, pace.groups, plan.quota), None
        if plan.scatter:
            start = time.thread_time()
            self.points = rounds.make_points(self.rule, ledger.layout, self.hands)
            pace.making = (time.thread_time() - start) / len(numbers)
        return plan

    def tick(self, batches: int) -> None:
        """Show progress within a round, taking every group to have done as much as rank 0's."""
        layout = self.ledger.layout
        guess = self.ledger.points + batches * self.pace.groups * min(layout.batch, layout.n)
        self._show(min(guess, layout.copies * layout.n - 1))

    def enter(self, records: Floats) -> None:
        """Take a round's results."""
        self.ledger.enter(records)
        self._show(self.ledger.points)

    def count(self) -> str:
        """Return how far the run is, in words."""
        layout = self.ledger.layout
        return f"{self.ledger.points:,} of {layout.copies * layout.n:,} solves"

    def _show(self, done: int) -> None:
        if done > self._shown:
            self._shown = done
            self.progress(done)
