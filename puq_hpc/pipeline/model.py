"""What a run needs of a model: points in, values out. A PDE is one, and a user's function too."""

from typing import Protocol

from puq_hpc.pde.solution_fields import SolutionFields
from puq_hpc.rules.points.rule import Rule
from puq_hpc.rules.spec import ParameterSizes
from puq_hpc.sampling.worker import BatchValues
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
