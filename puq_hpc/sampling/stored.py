"""What a checkpoint holds, read or written without the sampling loop. For one rank."""

import hashlib
from pathlib import Path

import numpy as np

from puq_hpc.rules.points.rule import Rule
from puq_hpc.sampling.loop import Samples
from puq_hpc.sampling.storage.checkpoint import Checkpoint
from puq_hpc.sampling.storage.store import BatchLayout, SampleStore
from puq_hpc.support.types import Floats

_NO_RULE = hashlib.sha256(b"random 1 1 0 ").hexdigest()  # as release 0.1.0 marked such values


def stored_samples(rule: Rule, batch: int, folder: Path) -> Samples | None:
    """Return the values at all of a rule's points, or None if some are yet to be solved."""
    store = SampleStore(BatchLayout(rule.n, rule.dims, rule.copies, batch), rule.digest, folder)
    if store.left:
        return None
    sums = None if store.stored_sum is None else store.stored_sum.total()
    return Samples(store.values(), sums, solves=0)


def stored_values(folder: Path, rows: int) -> Floats | None:
    """Return what `store_values` has left in the folder, if anything."""
    stored = Checkpoint(folder, _NO_RULE, 1).load()
    return None if stored is None else stored[0][0, 1:].reshape(rows, -1)


def store_values(folder: Path, values: Floats) -> None:
    """Store the values at points that belong to no rule, as the one record of a checkpoint."""
    Checkpoint(folder, _NO_RULE, 1).save([np.r_[0, values.ravel()][None]], None)
