"""What a run needs of a model: points in, values out. A PDE is one, and a user's function too."""

from typing import Protocol

import numpy as np

from puq_hpc.parallel.collective import collective_errors
from puq_hpc.parallel.communicators import Comm
from puq_hpc.pde.solution_fields import SolutionFields
from puq_hpc.rules.points.rule import Rule
from puq_hpc.rules.spec import ParameterSizes
from puq_hpc.sampling.worker import BatchValues
from puq_hpc.support.errors import SolveError
from puq_hpc.support.types import Floats


class ErrorModel(Protocol):
    """What a model knows of the errors in its quantities."""

    @property
    def solver_error(self) -> Floats:
        """Return the estimated error of one value, for each quantity."""

    def cubature_bounds(self, rule: Rule) -> tuple[dict[str, float], dict[str, str]]:
        """Return the guaranteed bounds on the means, and why the other quantities have none."""


class Model(Protocol):
    """A map from y in [−1/2, 1/2]^s to some quantities. It is the same on every rank."""

    @property
    def names(self) -> tuple[str, ...]:
        """Return the quantities' names."""

    @property
    def batch(self) -> int:
        """Return how many points `evaluate` takes at most."""

    @property
    def sizes(self) -> ParameterSizes:
        """Return the sizes from which a rule is built."""

    @property
    def error_model(self) -> ErrorModel | None:
        """Return the error model. Without one, no bound is guaranteed."""

    def evaluate(self, y: Floats) -> BatchValues:
        """Return the quantities at the rows of y. Collective on a group."""

    def truncated(self, terms: int) -> "Model":
        """Return the model with y_j = 0 for j > `terms`. It keeps its sizes, and so its rule."""

    def solution_fields(self, averages: Floats) -> SolutionFields | None:
        """Return what the sums of `evaluate` stand for, given their average over a rule."""


def in_batches(model: Model, y: Floats, rows: int = 1) -> BatchValues:
    """Evaluate at any number of points, of which `rows` make one sample."""
    values, sums = [], None
    for start in range(0, len(y), model.batch):
        try:
            found = model.evaluate(y[start : start + model.batch])
        except SolveError as error:
            raise SolveError(str(error), (start + (error.row or 0)) // rows) from None
        values.append(found.values)
        sums = found.sums if sums is None or found.sums is None else sums + found.sums
    return BatchValues(np.concatenate(values), sums)


def values_at(model: Model, y: Floats, world: Comm) -> Floats:
    """Return the quantities at a few given points, which every group solves. Collective."""
    with collective_errors(world):
        try:
            values = in_batches(model, y).values
        except SolveError as error:
            raise SolveError(f"Sample {error.row}: {error}") from None
        for row, column in np.argwhere(~np.isfinite(values))[:1]:
            value = values[row, column]
            raise SolveError(f"Sample {row}: its value number {column + 1} is {value}.")
    return np.asarray(world.bcast(values))
