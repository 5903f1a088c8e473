"""One rank's part in a round: compute batches, check them, and keep their sums."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from puq_hpc.parallel import signals
from puq_hpc.parallel.collective import abort, wait
from puq_hpc.parallel.communicators import Communicators
from puq_hpc.sampling import exact_sums
from puq_hpc.sampling.cancellation import Cancellation
from puq_hpc.sampling.storage.store import BatchLayout
from puq_hpc.support.errors import InputError, PuqError, SolveError
from puq_hpc.support.types import Floats

PATIENCE = 5.0  # seconds for the rest of a group to come back, after an error on one of its ranks


@dataclass(frozen=True)
class BatchValues:
    """What a batch of m points gives."""

    values: Floats  # (m, width)
    sums: Floats | None = None  # any shape, already summed over the m points


type Evaluate = Callable[[Floats], BatchValues]
type BatchShape = tuple[int, tuple[int, ...] | None]  # a batch's width, and the shape of its sums


class Worker:
    """Computes batches. It keeps an error, and does not raise it, so that the ranks can meet."""

    def __init__(self, evaluate: Evaluate, comms: Communicators, layout: BatchLayout) -> None:
        self.shape: BatchShape | None = None
        self.total: exact_sums.Sum | None = None
        self.failure: tuple[int, BaseException] | None = None  # with the number of its batch
        self.cancellation = Cancellation(comms.world)
        self._evaluate, self._layout = evaluate, layout
        self._is_group_root = comms.group.rank == 0
        # Apart from the group's own, in which a model may be stuck after an error on one rank.
        self._group = comms.group.Dup() if comms.group.size > 1 else None

    def close(self) -> None:
        """Free the communicator."""
        if self._group is not None:
            self._group.Free()
            self._group = None

    def work(
        self,
        numbers: list[int],
        points: Callable[[int], Floats],
        seconds: float,
        tick: Callable[[int], None] | None,
    ) -> list[Floats]:
        """Return the values of the first few batches: as many as can start within `seconds`.

        `points(i)` gives those of batch `numbers[i]`, and `tick` is now and then told the count.
        Collective over the group.
        """
        done: list[Floats] = []
        looked = start = time.monotonic()
        for place, number in enumerate(numbers):
            batch = self._attempt(number, points, place)
            now = time.monotonic()
            over = now - start >= seconds
            if now - looked > 0.02:
                looked = now
                over |= self.cancellation.requested()
                if tick:
                    with self.keeping():
                        tick(len(done))
            failed, over = self._vote(batch is None, over or self._must_stop())
            if batch is not None and not failed:
                done.append(batch.values)
                if self.total is not None and batch.sums is not None:
                    self.total.add(batch.sums)
            if failed or over:
                break
        if self._must_stop():
            self.cancellation.request()
        return done

    def adopt(self, shape: BatchShape) -> None:
        """Expect every batch to have this shape."""
        if self.shape is not None and shape != self.shape:
            raise mismatch(self.shape, shape)
        self.shape = shape
        if self.total is None and shape[1] is not None and self._is_group_root:
            self.total = exact_sums.zero(shape[1])

    @contextmanager
    def keeping(self) -> Iterator[None]:
        """Keep an error of the body as this rank's failure."""
        try:
            yield
        except Exception as error:
            self.failure = self.failure or (-1, error)

    def _must_stop(self) -> bool:
        return bool(self.failure or signals.received())

    def _attempt(
        self, number: int, points: Callable[[int], Floats], place: int
    ) -> BatchValues | None:
        try:
            with signals.interruptible() if self._group is None else nullcontext():
                y = points(place)
                batch = self._evaluate(y)
            return self._checked(batch, len(y)) if self._is_group_root else BatchValues(np.empty(0))
        except signals.Interrupt:
            pass
        except SolveError as error:
            self.failure = number, self._named(error, number)
        except (Exception, KeyboardInterrupt, SystemExit) as error:
            if self._group is not None or not signals.received():  # else a wrapped Interrupt
                if not isinstance(error, PuqError):
                    error.add_note(f"While computing {self._name(number, None)}.")
                self.failure = number, error
        return None

    def _checked(self, batch: BatchValues, rows: int) -> BatchValues:
        if np.iscomplexobj(batch.values):
            raise InputError("The model gave complex values. Return their two parts as columns.")
        values = np.array(batch.values, np.float64)  # a copy: the model may reuse its array
        if values.ndim != 2 or len(values) != rows or not values.size:
            raise InputError(
                f"The model gave values of shape {values.shape} for {rows} points. "
                "It must give a row for each point, and a column for each quantity."
            )
        shape = values.shape[1], None if batch.sums is None else np.shape(batch.sums)
        if shape != self.shape:
            self.adopt(shape)
        if not np.isfinite(values).all():
            row, column = np.argwhere(~np.isfinite(values))[0]
            raise SolveError(f"its value number {column + 1} is {values[row, column]}.", int(row))
        if batch.sums is not None and not np.isfinite(batch.sums).all():
            raise SolveError("a field is not finite.")
        return BatchValues(values, batch.sums)

    def _vote(self, failed: bool, over: bool) -> tuple[bool, bool]:
        if self._group is None:
            return failed, over
        votes = np.array([failed, over], np.int64)
        request = self._group.Iallreduce(MPI.IN_PLACE, votes, MPI.MAX)
        if self.failure is None or not failed:
            wait(request)
        elif not wait(request, PATIENCE):
            abort(self.failure[1])
        return bool(votes[0]), bool(votes[1])

    def _named(self, error: SolveError, number: int) -> SolveError:
        name = self._name(number, error.row)
        return SolveError(f"{name[0].upper()}{name[1:]}: {error}")

    def _name(self, number: int, row: int | None) -> str:
        copy, indices = self._layout.span(number)
        if row is not None or len(indices) == 1:
            name = f"sample {indices.start + (row or 0)}"
        else:
            name = f"one of samples {indices[0]} to {indices[-1]}"
        return f"{name} of shift {copy}" if self._layout.copies > 1 else name


def mismatch(one: BatchShape, other: BatchShape) -> InputError:
    """Return the error for batches of two shapes."""
    first, second = (
        f"{width} values" + ("" if shape is None else f" and fields of shape {shape}")
        for width, shape in (one, other)
    )
    return InputError(
        f"The model gave {first} for some points, and {second} for others. If it has changed "
        "since its solves were stored, choose another folder or start again with --overwrite."
    )
