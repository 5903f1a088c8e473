"""What a convergence study finds, laid out as in study.json. Importing this loads no MPI."""

from dataclasses import asdict, dataclass, field
from typing import Any, Literal

from puq_hpc.version import FIRST_RELEASE

type Study = Literal["points", "terms", "mesh"]
type Axis = Literal["points", "terms", "cells", "refinements"]
type Noise = Literal["solver", "reference", "cubature"]


@dataclass(frozen=True)
class Row:
    """One run's error. These are columns of study.csv too, in this order."""

    value: int  # on the curve's axis
    mean: float | None  # None for the mean field
    error: float
    relative_error: float | None  # None if the reference is zero to the solver's accuracy
    standard_error: float | None
    cubature_bound: float | None
    left_out: Noise | None  # what hides this error, so that it is not fitted


@dataclass(frozen=True)
class Series:
    """The errors of one quantity, or of the mean field in L², with their rates."""

    quantity: str
    norm: Literal["absolute", "L2"]
    reference: float
    reference_change: float | None  # with half its points
    solver_error: float
    rate: float | None
    theory: float | None
    rows: list[Row]

    @property
    def relative(self) -> bool:
        """Return whether the errors have a size to be relative to."""
        return all(row.relative_error is not None for row in self.rows)


@dataclass(frozen=True)
class CurveRule:
    """The rule of a curve's last run, or for an open kind what was chosen in each run."""

    kind: str
    alpha: float | None
    shifts: int
    chosen: list[str | None] | None = None


@dataclass(frozen=True)
class Reference:
    """The run that a curve is measured against."""

    value: int
    kind: str
    points: int
    unknowns: int


@dataclass(frozen=True)
class CurveRecord:
    """The errors of one variant of the case."""

    changes: dict[str, str]
    axis: Axis
    model: str
    rule: CurveRule
    reference: Reference
    warnings: list[str]
    series: list[Series]


@dataclass(frozen=True, kw_only=True)
class StudyRecord:
    """A study's curves, and how they were made."""

    study: Study
    ranks: int
    solves: int  # made by this call
    curves: list[CurveRecord]
    warnings: list[str] = field(default_factory=list)
    case: dict[str, Any]
    begun_by: str = FIRST_RELEASE  # which recorded neither this nor the warnings
    versions: dict[str, str]

    def to_json(self) -> dict[str, Any]:
        """Return the contents of study.json."""
        entry = asdict(self)
        for curve in entry["curves"]:
            if curve["rule"]["chosen"] is None:
                del curve["rule"]["chosen"]
        return entry
