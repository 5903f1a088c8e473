"""What a run gives back. Importing this loads no MPI."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from puq_hpc.analysis.moments import Statistics
from puq_hpc.analysis.records import QuantityAnalysis
from puq_hpc.pde.solution_fields import SolutionFields
from puq_hpc.rules.points.listed import blocks
from puq_hpc.rules.points.rule import Rule
from puq_hpc.support import memory
from puq_hpc.support.types import Floats

if TYPE_CHECKING:
    from puq_hpc.analysis.surrogate import Surrogate


class _Surrogates(dict[str, "Surrogate"]):
    def __missing__(self, name: str) -> "Surrogate":
        raise KeyError(
            f"There is no surrogate of {name!r}. Check the name and the run's warnings. Only a "
            "run with an analysis has surrogates: set analysis.surrogate to true."
        )


@dataclass(frozen=True, eq=False)
class Result:
    """The outcome of `run` or `estimate`, on every rank.

    Attributes:
        quantities: The `Statistics` of each name.
        solves: The solves made by this call, and not taken from a checkpoint.
        details: The other keys of result.json, such as "rule" and "warnings".
        samples: On rank 0, each name's values as (shifts or 1, points); None after a tolerance.
        fields: On rank 0, with `output.fields`: the arrays `nodes`, `mean` and `deviation` of u.
        analyses: With `[analysis]`, each name's `sobol`, `quantiles`, `exceedance` and `density`.

    >>> from puq_hpc import estimate
    >>> result = estimate(sum, [0.2, 0.1], model="affine", rule={"points": 16, "shifts": 2})
    >>> result.solves, result.details["rule"]["points"], result.samples["value"].shape
    (32, 16, (2, 16))
    >>> np.allclose(result.points.sum(axis=-1), result.samples["value"])
    True
    """

    quantities: Mapping[str, Statistics]
    solves: int
    details: Mapping[str, Any] = field(repr=False)
    samples: Mapping[str, Floats] | None = field(default=None, repr=False)
    fields: SolutionFields | None = field(default=None, repr=False)
    _rule: Rule | None = field(default=None, repr=False)
    analyses: Mapping[str, QuantityAnalysis] = field(default_factory=dict, repr=False)

    @cached_property
    def points(self) -> Floats | None:
        """Each sample's y, as (shifts or 1, points, parameters); None after a tolerance."""
        if (rule := self._rule) is None:
            return None
        size = 8 * rule.copies * rule.n * rule.dims
        memory.require(size, "Holding the points", "Write them to a file, with output.points.")
        y = np.empty((rule.copies, rule.n, rule.dims))
        for copy, rows in blocks(rule):
            y[copy, rows.start : rows.stop] = rule.points(copy, rows)
        return y

    @property
    def surrogates(self) -> Mapping[str, "Surrogate"]:
        """With `[analysis]`, each name's polynomial approximation, as a function of y."""
        fits = {name: found.surrogate for name, found in self.analyses.items()}
        return _Surrogates({name: fit for name, fit in fits.items() if fit is not None})
