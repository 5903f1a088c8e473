"""The extra solves at random points, which measure a surrogate's error."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from puq_hpc.parallel.collective import on_root
from puq_hpc.parallel.communicators import Communicators
from puq_hpc.pipeline.model import Model
from puq_hpc.rules.points.montecarlo import MonteCarlo
from puq_hpc.rules.points.rule import Rule
from puq_hpc.sampling.loop import sample
from puq_hpc.sampling.storage.folder import checkpoint_folder
from puq_hpc.sampling.storage.store import finished_values
from puq_hpc.sampling.worker import BatchValues
from puq_hpc.support.types import Floats, Progress, silent

type Opener = Callable[[], AbstractContextManager[Model]]

_BLOCK = 8  # points in a copy of the rule: more checks are more copies, so the stored ones count


@dataclass
class Checker:
    """Solves at the check points, through the sampling loop. It counts the solves that it makes."""

    count: int  # at least
    seed: int  # the case's
    comms: Communicators
    folder: Path | None  # of the run
    interval: float = 60.0
    progress: Progress = silent
    deadline: float | None = None
    solves: int = 0

    def points(self, dims: int) -> Floats:
        """Return the points, one a row."""
        rule = self._rule(dims)
        return np.concatenate([rule.points(copy, range(rule.n)) for copy in range(rule.copies)])

    def values(
        self,
        opener: Opener,
        dims: int,
        *names: str,
        placed: Callable[[Floats], Floats] = np.asarray,
    ) -> Floats:
        """Return a model's values at the points, one a row. Collective.

        The model is opened only if the checkpoint of those `names` lacks some. `placed` turns
        points into its parameters.
        """
        rule, world = self._rule(dims), self.comms.world
        stored = self.folder and checkpoint_folder(self.folder, *names)
        values = on_root(world, lambda: finished_values(rule, stored) if stored else None)
        if values is None:
            with opener() as model:
                found = sample(
                    rule,
                    lambda y: BatchValues(model.evaluate(placed(y)).values),  # without the fields
                    self.comms,
                    batch=min(model.batch, _BLOCK),
                    checkpoint=stored,
                    interval=self.interval,
                    deadline=self.deadline,
                    task="check solves",
                    progress=self.progress,
                )
            values, solves = world.bcast(found and (found.values, found.solves))
            self.solves += solves
        return np.reshape(values, (rule.copies * rule.n, -1))

    def _rule(self, dims: int) -> Rule:
        seed = 2**64 + self.seed  # beyond any case's, so no Monte Carlo rule has these points
        return Rule(MonteCarlo(_BLOCK, dims), -(-self.count // _BLOCK), seed)
