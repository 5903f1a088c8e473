"""The messages of one round: batches go out from rank 0, and their values and sums come back."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from mpi4py import MPI

import numpy as np

from puq_hpc.parallel.communicators import Comm, Communicators
from puq_hpc.sampling.exact_sums import Sum
from puq_hpc.sampling.storage.store import BatchLayout
from puq_hpc.support.types import Floats, Ints

if TYPE_CHECKING:
    from puq_hpc.rules.points.rule import Rule


def partition(numbers: Ints, groups: int, quota: int) -> Ints:
    """Return (groups, quota) batch numbers: runs of nearly equal length, padded with -1."""
    share, extra = divmod(len(numbers), groups)
    counts = share + (np.arange(groups) >= groups - extra)  # rank 0 has other work
    assignments = np.full((groups, quota), -1, np.int64)
    assignments[np.arange(quota) < counts[:, None]] = numbers
    return assignments


def make_points(rule: "Rule", layout: BatchLayout, assignments: Ints) -> Floats:
    """Return the points of the batches in `assignments`, with two more axes: batch, dims."""
    numbers = assignments.ravel()
    points = np.zeros((len(numbers) * layout.batch, layout.dims))
    breaks = (np.diff(numbers) != 1) | (numbers[1:] % layout.per_copy == 0)
    starts = [0, *(np.flatnonzero(breaks) + 1).tolist()]
    for start, stop in zip(starts, [*starts[1:], len(numbers)], strict=True):
        if numbers[start] >= 0:
            copy, first = layout.span(int(numbers[start]))
            indices = range(first.start, layout.span(int(numbers[stop - 1]))[1].stop)
            points[start * layout.batch :][: len(indices)] = rule.points(copy, indices)
    return points.reshape(*assignments.shape, layout.batch, layout.dims)


def scatter[T: np.ndarray](comms: Communicators, whole: T | None, part: T) -> T:
    """Return `part`, filled with this group's row of rank 0's `whole`. Collective."""
    if comms.world.size == 1 and whole is not None:
        return whole[0]
    if comms.group.rank == 0:
        comms.group_roots.Scatter(whole, part)
    if comms.group.size > 1:
        comms.group.Bcast(part)
    return part


def received_points(
    points: Floats, layout: BatchLayout, numbers: list[int]
) -> Callable[[int], Floats]:
    """Return the function from a place in `numbers` to that batch's rows of `points`."""
    return lambda place: points[place, : len(layout.span(numbers[place])[1])]


def local_points(rule: "Rule", layout: BatchLayout, assignment: Ints) -> Callable[[int], Floats]:
    """Return the same function, making the points here, a few batches at a time."""
    step = max(1, 2**15 // (layout.batch * max(1, layout.dims)))
    made = np.empty(0)

    def points(place: int) -> Floats:
        nonlocal made
        if place % step == 0:
            made = make_points(rule, layout, assignment[place : place + step])
        return made[place % step, : len(layout.span(int(assignment[place]))[1])]

    return points


def gather(
    comms: Communicators, assignment: Ints, values: list[Floats], length: int
) -> Floats | None:
    """Return on rank 0 a record, of its number and `length` values, for each batch. Collective."""
    if comms.group.rank != 0:
        return None
    records = np.zeros((len(assignment), 1 + length))
    records[:, 0] = assignment
    records[len(values) :, 0] = -1
    for record, batch in zip(records, values, strict=False):
        record[1 : 1 + batch.size] = batch.ravel()
    whole = np.empty((comms.groups * len(assignment), 1 + length)) if comms.is_root else None
    comms.group_roots.Gather(records, whole)
    return None if whole is None else whole[whole[:, 0] >= 0]


def collect(part: Sum, comm: Comm) -> None:
    """Move every rank's `part` into that of rank 0. Collective."""
    if comm.size == 1:
        return
    top = part.top.copy()
    comm.Allreduce(MPI.IN_PLACE, top.reshape(-1), MPI.MAX)
    part.align(top)
    bins = part.bins.reshape(-1)
    for start in range(0, bins.size, 2**20):  # in pieces, to bound MPI's own buffers
        piece = bins[start : start + 2**20]
        if comm.rank == 0:
            comm.Reduce(MPI.IN_PLACE, piece, MPI.SUM)
        else:
            comm.Reduce(piece, None, MPI.SUM)
            piece[:] = 0
