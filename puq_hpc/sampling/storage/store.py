"""Rank 0's account of which batches are done, and of their values.

Batch number b covers copy b // per_copy of the rule, from point (b % per_copy) * batch on. It is
the same points on any number of ranks, and for any number of shifts.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from puq_hpc.sampling.exact_sums import Sum
from puq_hpc.sampling.storage.checkpoint import Checkpoint
from puq_hpc.support import memory
from puq_hpc.support.errors import InputError
from puq_hpc.support.types import Floats, Ints

if TYPE_CHECKING:
    from puq_hpc.rules.points.rule import Rule


@dataclass(frozen=True)
class BatchLayout:
    """How a rule's points are cut into batches."""

    n: int
    dims: int
    copies: int
    batch: int

    @property
    def per_copy(self) -> int:
        """How many batches cover one copy. The last may be short."""
        return -(-self.n // self.batch)

    def span(self, number: int) -> tuple[int, range]:
        """Return the copy and the point indices of a batch."""
        copy, place = divmod(number, self.per_copy)
        return copy, range(place * self.batch, min((place + 1) * self.batch, self.n))

    def count(self, numbers: Ints) -> int:
        """Return how many points these batches hold."""
        short = np.count_nonzero(numbers % self.per_copy == self.per_copy - 1)
        return len(numbers) * self.batch - int(short) * (self.per_copy * self.batch - self.n)


class SampleStore:
    """The values so far, starting with those of the checkpoint in `folder`, if there is one."""

    def __init__(
        self, layout: BatchLayout, digest: str, folder: Path | None, *, sums: bool = True
    ) -> None:
        self._checkpoint = Checkpoint(folder, digest, layout.batch) if folder else None
        stored = self._checkpoint.load() if self._checkpoint else None
        batch = self._checkpoint.header.batch if self._checkpoint else layout.batch
        self.layout = BatchLayout(layout.n, layout.dims, layout.copies, batch)
        self.left = layout.copies * self.layout.per_copy  # batches
        self.points = 0  # that are done
        self.width = 0
        self.stored_sum: Sum | None = None
        self.unsaved: list[Floats] = []
        self._done = np.zeros(self.left, bool)
        self._first = 0  # every batch before it is done
        self._values = np.empty((0, 0))
        if stored:
            records, self.stored_sum = stored
            wanted = records[:, 0] < self.left
            if sums and self.stored_sum is not None and not wanted.all():
                shifts = int(records[:, 0].max()) // self.layout.per_copy + 1
                raise InputError(
                    f"{folder}: its fields are summed over {shifts} shifts, and cannot be taken "
                    f"apart. Ask for at least {shifts}, or choose another folder with --out."
                )
            self._enter(records if wanted.all() else records[wanted])

    def pending(self, count: int) -> Ints:
        """Return the numbers of the first `count` batches that are not done."""
        reach = 2 * count
        while True:
            numbers = self._first + np.flatnonzero(~self._done[self._first : self._first + reach])
            if len(numbers) >= min(count, self.left):
                self._first = int(numbers[0])
                return numbers[:count]
            reach *= 4

    def enter(self, records: Floats) -> None:
        """Take new records: a batch's number, then its values, in each row."""
        if len(records):
            if self._checkpoint:  # first: the ranks' sums hold these batches, whatever follows
                self.unsaved.append(records)
            self._enter(records)

    def save(self, total: Sum | None) -> None:
        """Store what is new, with the sum over everything entered."""
        if self._checkpoint and self.unsaved:
            self._checkpoint.save(self.unsaved, total)
            self.unsaved = []

    def values(self) -> Floats:
        """Return all values, as (copies, n, width)."""
        return self._values.reshape(self.layout.copies, -1, self.width)[:, : self.layout.n]

    def _enter(self, records: Floats) -> None:
        if not self.width:
            shape = len(self._done), records.shape[1] - 1
            memory.require(
                16 * shape[0] * shape[1],
                "Storing the samples",
                "Use fewer points, shifts or quantities.",
            )
            self._values = np.empty(shape)
            self.width = shape[1] // self.layout.batch
        numbers = records[:, 0].astype(np.int64)
        self._values[numbers] = records[:, 1:]
        self._done[numbers] = True
        self.left -= len(numbers)
        self.points += self.layout.count(numbers)


def finished_values(rule: "Rule", folder: Path) -> Floats | None:
    """Return a checkpoint's values at all of a rule's points, or None if it lacks some."""
    any_batch = BatchLayout(rule.n, rule.dims, rule.copies, 2**31)
    store = SampleStore(any_batch, rule.digest, folder, sums=False)
    return None if store.left else store.values()
