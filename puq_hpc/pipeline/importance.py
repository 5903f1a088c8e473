"""How much each random input matters, from a few solves.

Only a field's modes have sizes that are known beforehand. With parameters or a random domain, each
input in turn is moved, from a few scattered points: the radial design of Campolongo, Saltelli and
Cariboni (2011), whose mean squared changes estimate the total Sobol' indices. No point is the
centre, so products and even functions show. Each quantity is measured against its own changes.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from puq_hpc.fields.inputs import Inputs
from puq_hpc.fields.sizes import without_zeros
from puq_hpc.parallel.collective import on_root
from puq_hpc.parallel.communicators import Communicators
from puq_hpc.rules.points.listed import Listed
from puq_hpc.rules.points.montecarlo import random_points
from puq_hpc.sampling.loop import sample
from puq_hpc.sampling.storage.folder import checkpoint_folder, decide, decision
from puq_hpc.sampling.worker import BatchValues
from puq_hpc.support.types import Floats, Ints, Progress, silent

if TYPE_CHECKING:
    from puq_hpc.pde.model import PdeModel

SIZES = "sizes"  # the name of the checkpoint, and of the decision
# From one quantile, less 1/2, to another. No move is a reflection, and each two reach both tails.
_MOVES = np.array([[-0.47, 0.06], [-0.11, 0.46], [0.37, -0.22], [0.19, -0.41]])
_MANY = 64  # groups, beyond which each makes only two of the moves
_SINGLE, _GROWTH = 8, 1.5  # the modes of a series that move alone, and how later groups grow
_LEAST = 0.03  # of the largest size: an effect may lie where no move went
_TOTAL = 0.4  # the sum of the sizes, at which every search tells the inputs apart
_NOISE = 100  # solver errors, within which a change tells nothing


@dataclass
class Sizer:
    """Measures sizes through the sampling loop, or recalls them. It counts its solves."""

    comms: Communicators
    folder: Path | None  # of the run; it is held
    interval: float = 60.0
    progress: Progress = silent
    solves: int = 0

    def sized(self, model: "PdeModel", name: str = SIZES) -> "PdeModel":
        """Return the model with the sizes of all its inputs. Collective."""
        if not model.inputs.others:
            return model
        return replace(model, measured_sizes=self.sizes(lambda: model, name))

    def sizes(self, opened: Callable[[], "PdeModel"], name: str = SIZES) -> Floats:
        """Return the sizes that the folder keeps under `name`, or find them. Collective."""
        world, folder = self.comms.world, self.folder
        if stored := on_root(world, lambda: folder and decision(folder, name)):
            return np.array(stored, float)
        model = opened()
        groups = _groups(model.inputs)
        changes = self._changes(model, groups, name) if len(groups) > 1 else None
        sizes = on_root(world, partial(_sizes, model, groups, changes))
        if folder:
            on_root(world, partial(decide, folder, name, sizes.tolist()))
        return sizes

    def _changes(self, model: "PdeModel", groups: list[Ints], name: str) -> Floats | None:
        """Return on rank 0 what the moves change: (starting points, groups, quantities)."""
        found = sample(
            Listed.of(_design(model.inputs, groups)) if self.comms.is_root else None,
            lambda y: BatchValues(model.evaluate(y).values),  # without the fields
            self.comms,
            batch=model.batch,
            checkpoint=self.folder and checkpoint_folder(self.folder, name),
            interval=self.interval,
            task="solves that size the inputs",
            progress=self.progress,
        )
        self.solves += self.comms.world.bcast(found and found.solves)
        if found is None:
            return None
        values = found.values.reshape(-1, len(groups) + 1, len(model.names))
        changes = values[:, 1:] - values[:, :1]
        noise = _NOISE * (model.solver_error + np.spacing(np.abs(values).max(axis=(0, 1))))
        return np.where(np.abs(changes) <= noise, 0.0, changes)


def _groups(inputs: Inputs) -> list[Ints]:
    """Return the columns that move together: all the field's, and the later modes of a series."""
    ends = [0]
    while (last := ends[-1]) < inputs.shapes:
        banded = inputs.series and last >= _SINGLE
        ends.append(min(int(_GROWTH * last) if banded else last + 1, inputs.shapes))
    cuts = inputs.terms + np.r_[ends, inputs.shapes + 1 : inputs.others]
    return [group for group in np.split(np.arange(inputs.count), cuts.astype(int)) if len(group)]


def _design(inputs: Inputs, groups: list[Ints]) -> Floats:
    """Return each starting point, followed by its copies with one group moved."""
    starts = len(_MOVES) if len(groups) <= _MANY else 2
    order = random_points(inputs.count, range(starts), 0, 0, 0.0).argsort(axis=0, kind="stable")
    periodic = np.array([law.periodic for law in inputs.laws])
    before, after = np.moveaxis(_MOVES[order], -1, 0) / (1 + periodic)  # a sine rises up to 1/4
    y = np.repeat(before[:, None], len(groups) + 1, axis=1)
    for row, group in enumerate(groups, start=1):
        y[:, row, group] = after[:, group]
    return y.reshape(-1, inputs.count)


def _shares(changes: Floats) -> Floats:
    """Return each group's share of the standard deviation, in the quantity where it is largest."""
    largest = np.abs(changes).max(axis=(0, 1))
    if not largest.any():
        return np.ones(changes.shape[1])
    squares = ((changes[..., largest > 0] / largest[largest > 0]) ** 2).sum(axis=0)
    return np.asarray(np.sqrt(squares / squares.sum(axis=0)).max(axis=1))


def _sizes(model: "PdeModel", groups: list[Ints], changes: Floats | None) -> Floats:
    """Return a size for each column, to two digits so that no solver's rounding changes the rule.

    A criterion takes the product of two sizes for the inputs' joint effect. That holds for modes.
    Of other inputs it is only known to be below either share, and so below the product of their
    roots.
    """
    inputs = model.inputs
    shares = np.ones(len(groups)) if changes is None else _shares(changes)
    spread = np.concatenate([np.full(len(g), s) for g, s in zip(groups, shares, strict=True)])
    least = min(_LEAST, 1 / len(groups))
    sizes = np.maximum(np.sqrt(spread), least)
    if inputs.terms:
        sizes[: inputs.terms] *= _profile(model.bounds.beta)
    if inputs.series:
        modes = slice(inputs.terms, inputs.terms + inputs.shapes)
        counts = np.concatenate([np.full(len(group), len(group)) for group in groups])
        # A mode that has no linear effect, by symmetry, still acts with the others.
        envelope = np.maximum.accumulate((spread / np.sqrt(counts))[modes][::-1])[::-1]
        sizes[modes] = sizes[modes].max() * _profile(envelope)
    return np.array([float(f"{size:.1e}") for size in _TOTAL * sizes / math.fsum(sizes)])


def _profile(sizes: Floats) -> Floats:
    positive = without_zeros(sizes)
    return np.asarray(positive / positive.max())
