"""A validated case."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from puq_hpc.expressions.programs import Step
from puq_hpc.fields.inputs import Inputs
from puq_hpc.problem import (
    AnalysisSpec,
    DomainMap,
    Equation,
    FormulaModes,
    Parameter,
    ParameterLaw,
    Piecewise,
    Quantity,
    SolverOptions,
    Tensor,
    formulas_in,
)
from puq_hpc.rules.spec import RuleSpec
from puq_hpc.support.types import Floats


@dataclass(frozen=True)
class Shape:
    """A unit interval, square or cube."""

    dimension: int
    cells: int  # per side
    tensor: bool = False  # quadrilaterals or hexahedra, not simplices


@dataclass(frozen=True)
class MeshFile:
    """A Gmsh or XDMF file, perhaps with its facet tags in a second one."""

    path: Path
    facets: Path | None = None
    grid: str | None = None


@dataclass(frozen=True)
class GivenMesh:
    """A DOLFINx mesh and its `MeshTags`, from Python."""

    mesh: Any
    cell_tags: Any = None
    facet_tags: Any = None


@dataclass(frozen=True)
class Domain:
    """The `[domain]` table."""

    source: Shape | MeshFile | GivenMesh
    degree: int
    quadrature: int | None
    refine: int  # uniform refinements of the source
    mapping: DomainMap | None


@dataclass(frozen=True)
class ModesFile:
    """Modes in an array file, one a row; the first `count` of them, or all."""

    path: Path
    count: int | None

    def untruncated(self) -> "ModesFile | None":
        """Return all of the file's modes, or None if these are all."""
        return None if self.count is None else ModesFile(self.path, None)


@dataclass(frozen=True)
class Covariance:
    """Modes from a covariance: `count` of them, or enough for a `share` of the variance."""

    kernel: Callable[[Floats, Floats], Floats]  # points (n, d) and (m, d) to values (n, m)
    count: int | None
    share: float | None
    length: tuple[float, ...] = (1.0,)  # of correlation: one, or one for each direction
    rotation: tuple[float, ...] = ()  # of those directions, in degrees


type ModeSource = FormulaModes | ModesFile | Covariance
"""Each has a `count`, which is None if only reading or computing the modes can tell it."""


@dataclass(frozen=True)
class MeasurementsFile:
    """Values of the coefficient at points, and the noise of all of them, if the case gives one."""

    path: Path
    noise: float | None


@dataclass(frozen=True)
class Field:
    """The `[field]` table: the field before any measurements. `problem_of` gives it after them."""

    law: ParameterLaw
    mean: Piecewise  # or the median, as the law's link says
    modes: ModeSource  # there may be none, if something else is random
    measurements: MeasurementsFile | None = None
    tensor: Tensor | None = None


@dataclass(frozen=True)
class Output:
    """The `[output]` table."""

    fields: bool = False  # the mean and standard deviation of u
    samples: Literal["csv", "npy"] = "csv"
    checkpoint: float = 60.0  # seconds between checkpoints
    points: bool = False  # each sample's y, beside its values


@dataclass(frozen=True)
class Case:
    """Everything that a run needs."""

    name: str  # of the file, for messages
    domain: Domain
    field: Field
    equation: Equation
    quantities: Mapping[str, Quantity]
    rule: RuleSpec
    solver: SolverOptions
    output: Output
    analysis: AnalysisSpec
    parameters: tuple[Parameter, ...]
    resolved: Mapping[str, Any]  # the tables with every default filled in, fit for JSON
    given: Mapping[str, Any]  # the tables as they were written and overridden, for `vary`
    legacy: bool = False  # it has the defaults of release 0.1.0

    @property
    def law(self) -> ParameterLaw:
        """Return the law that a rule must suit."""
        return rule_law(self.field, self.domain, self.parameters)

    @property
    def dims(self) -> int | None:
        """Return the number of columns of y, or None while the field's modes are not counted."""
        terms = self.field.modes.count
        return None if terms is None else self.inputs(terms).count

    @property
    def random_steps(self) -> list[Step]:
        """Return the steps of its expressions that depend on parameters."""
        formulas = formulas_in((self.field, self.equation, self.domain.mapping))
        return [step for found in formulas for step in found.random or () if step.parameters]

    def inputs(self, terms: int) -> Inputs:
        """Return the columns of y, if the field has that many modes."""
        return Inputs.of(self.field.law, terms, self.domain.mapping, self.parameters)


def rule_law(field: Field, domain: Domain, parameters: tuple[Parameter, ...]) -> ParameterLaw:
    """Return the law that a rule must suit, which needs no count of the field's modes."""
    return Inputs.of(field.law, int(field.modes.count != 0), domain.mapping, parameters).law
