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
    """The outcome of a run, on every rank; `samples` and `fields` are on rank 0 only."""

    quantities: Mapping[str, Statistics]
    solves: int  # made by this call, not taken from a checkpoint
    details: Mapping[str, Any] = field(repr=False)  # the other keys of result.json
    samples: Mapping[str, Floats] | None = field(default=None, repr=False)  # each (shifts, points)
    fields: SolutionFields | None = field(default=None, repr=False)
    _rule: Rule | None = field(default=None, repr=False)
