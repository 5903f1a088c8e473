"""What a run gives back. Importing this loads no MPI."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from puq_hpc.analysis.moments import Statistics
from puq_hpc.pde.solution_fields import SolutionFields
from puq_hpc.rules.points.rule import Rule
from puq_hpc.support.types import Floats


@dataclass(frozen=True, eq=False)
class Result:
    """The outcome of `run` or `estimate`, on every rank.

    Attributes:
        quantities: The `Statistics` of each name.
        solves: The solves made by this call, and not taken from a checkpoint.
        details: The other keys of result.json, such as "rule" and "warnings".
        samples: On rank 0, each name's values as (shifts or 1, points); None after a tolerance.
        fields: On rank 0, with `output.fields`: the arrays `nodes`, `mean` and `deviation` of u.

    >>> from puq_hpc import estimate
    >>> result = estimate(sum, [0.2, 0.1], model="affine", rule={"points": 16, "shifts": 2})
    >>> result.solves, result.details["rule"]["points"], result.samples["value"].shape
    (32, 16, (2, 16))
    """

    quantities: Mapping[str, Statistics]
    solves: int
    details: Mapping[str, Any] = field(repr=False)
    samples: Mapping[str, Floats] | None = field(default=None, repr=False)
    fields: SolutionFields | None = field(default=None, repr=False)
    _rule: Rule | None = field(default=None, repr=False)
