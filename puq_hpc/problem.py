"""What the user asks of the PDE layer, as plain records. Importing this loads no DOLFINx.

    −∇·(a ∇u) = source,    a = mean + Σ_j Θ(y_j) ψ_j    or    a = median · exp(Σ_j Θ(y_j) ψ_j)

Every `key` is the record's place in the case, such as "case.toml: pde.source"; messages start
with it.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, fields, is_dataclass
from typing import TYPE_CHECKING, Literal

import numpy as np

from puq_hpc.support.types import Floats

if TYPE_CHECKING:
    from puq_hpc.expressions.programs import Program

type Tag = str | int
"""The name or number of a mesh's region or boundary part."""


@dataclass(frozen=True)
class Link:
    """How a follows from its centre ā, which is its value for Θ = 0, and g = Σ_j Θ(y_j) ψ_j."""

    centre: Literal["mean", "median"]  # the key of `[field]` that gives ā
    coefficient: Callable[[Floats, Floats], Floats]  # from ā and g
    linear: bool  # in g, so that each mode's matrix can be tabulated


def _times_exp(median: Floats, g: Floats) -> Floats:
    return median * np.exp(g)


SUM = Link("mean", np.add, linear=True)
EXPONENTIAL = Link("median", _times_exp, linear=False)


@dataclass(frozen=True)
class ParameterLaw:
    """The law of Θ(y) for y uniform on [−1/2, 1/2], and its link. Θ must be odd."""

    name: str  # in `field.model`
    theta: Callable[[Floats], Floats]
    moment: Callable[[int], float]  # E[Θ^k], for even k
    amplitude: float  # max |Θ|; it may be infinite unless the link is linear
    gauss_point: float  # a y at which Θ² is the variance
    periodic: bool = False  # Θ is smooth with period 1, so a lattice needs no tent map
    has_bound: bool = False  # the guaranteed cubature bound is proved for it
    link: Link = SUM
    generating: Callable[[Floats], Floats] | None = None  # log E[exp(tΘ)], for t > 0
    stand_in: bool = False  # for the laws of several kinds of input, of which no theorem speaks

    def __post_init__(self) -> None:
        if not self.link.linear and self.generating is None:
            raise TypeError(f"The logarithmic law {self.name} needs its `generating` function.")

    @property
    def precision(self) -> float:
        """Return 1/E[Θ²]."""
        return 1 / self.moment(2)

    @property
    def bounded(self) -> bool:
        """Tell whether Θ has a largest value."""
        return math.isfinite(self.amplitude)


@dataclass(frozen=True)
class Parameter:
    """A named random number: `centre` and `scale` · Θ(y), joined by the law's link."""

    name: str
    law: ParameterLaw
    centre: float  # its value at y = 0, which is its median
    scale: float

    def value(self, theta: Floats) -> Floats:
        """Return its values for these Θ."""
        return self.law.link.coefficient(np.asarray(self.centre), self.scale * theta)


@dataclass(frozen=True)
class Formula:
    """A function of position, and for a family of modes also of their number j ≥ 1.

    `bind(x)`, with x of shape (3, n), does the work that does not depend on j, and returns the
    map from j to the n values, or to one value for all. The values may be NaN: callers check.
    All but `random` describe the function with every random parameter at its centre.
    """

    key: str
    bind: Callable[[Floats], Callable[[int], Floats | float]]
    smooth: bool = False  # known to have no jumps or kinks
    constant: bool = False  # known not to depend on x
    dimensions: int = 0  # the highest coordinate that it is known to use
    program: "Program | None" = None  # an expression's; a Python function cannot be enclosed
    random: "Program | None" = None  # the expression with its parameters, if it has any
    whole: bool = False  # `random` is not to be separated, since its terms would lose digits


def formulas_in(record: object) -> Iterator[Formula]:
    """Yield the formulas that a record holds, at any depth. A family of modes comes once."""
    if isinstance(record, Formula):
        yield record
    elif isinstance(record, tuple | Mapping):
        parts = record.values() if isinstance(record, Mapping) else record
        for part in {id(part): part for part in parts}.values():
            yield from formulas_in(part)
    elif is_dataclass(record):
        for member in fields(record):
            yield from formulas_in(getattr(record, member.name))


@dataclass(frozen=True)
class Piecewise:
    """A formula for each of some regions, and one for the rest (None: there must be no rest)."""

    key: str
    regions: tuple[tuple[Tag, Formula], ...]
    rest: Formula | None


def everywhere(formula: Formula) -> Piecewise:
    """Return a formula as a function without regions."""
    return Piecewise(formula.key, (), formula)


@dataclass(frozen=True)
class Patch:
    """Part of the boundary: that with any of `tags`, or where `test` holds; else all of it."""

    key: str
    tags: tuple[Tag, ...] = ()
    test: Formula | None = None
    place: str = ""  # the key without the case's name, for a message about another patch

    @property
    def is_whole(self) -> bool:
        """Tell whether this is all of the boundary."""
        return not self.tags and self.test is None


@dataclass(frozen=True)
class Condition:
    """The value on `patch` of u (Dirichlet) or of a ∂u/∂n (Neumann; inflow is positive)."""

    patch: Patch
    value: Formula


@dataclass(frozen=True)
class Robin:
    """a ∂u/∂n = transfer · (value − u) on `patch`."""

    patch: Patch
    transfer: Formula
    value: Formula


@dataclass(frozen=True, eq=False)
class Tensor:
    """The symmetric matrix that multiplies a."""

    key: str
    dimension: int
    entries: Mapping[
        tuple[int, int], Piecewise
    ]  # the diagonal, and those above it that may not be 0


type Vector = tuple[Formula, ...]
"""A function for each coordinate."""


@dataclass(frozen=True)
class DomainMap:
    """A point x goes to position(x) + Σ_j Θ(y_j) modes[j − 1](x), with the periodic Θ."""

    key: str
    position: Vector | None  # None is the identity
    modes: tuple[Vector, ...] = ()  # each is evaluated with its j; a family repeats one object
    series: bool = False  # they are the first of a family in j, which may go on
    further: tuple[Vector, ...] = ()  # those of a list that `domain.terms` leaves out

    def extended(self, count: int) -> "DomainMap":
        """Return the map with that many more of its modes."""
        more = self.modes[:1] * count if self.series else self.further[:count]
        return DomainMap(self.key, self.position, self.modes + more, self.series)


@dataclass(frozen=True)
class Integral:
    """∫ weight · u over the domain."""

    weight: Piecewise


@dataclass(frozen=True)
class PointValue:
    """u at a point."""

    key: str
    point: tuple[float, ...]


@dataclass(frozen=True)
class Flux:
    """The outflow −∫ a ∂u/∂n through a patch."""

    patch: Patch


@dataclass(frozen=True)
class Energy:
    """∫ a |∇u|² over the domain."""


type Quantity = Integral | PointValue | Flux | Energy


@dataclass(frozen=True)
class FormulaModes:
    """ψ_j is `terms[j − 1]`, evaluated with that j. A family repeats one object."""

    terms: tuple[Piecewise, ...]
    numbers: tuple[int, ...] | None = None  # in place of j, if these are only some of the modes
    series: bool = False  # they are the first of a family in j, which may go on
    further: tuple[Piecewise, ...] = ()  # those of a list that `field.terms` leaves out

    @property
    def count(self) -> int:
        """Return how many modes there are."""
        return len(self.terms)

    def untruncated(self) -> "FormulaModes | None":
        """Return the whole list, or None if these are all of it."""
        return FormulaModes(self.terms + self.further) if self.further else None


@dataclass(frozen=True)
class ArrayModes:
    """ψ_j is row j − 1 of `values`, given at the mesh's nodes or on its cells."""

    values: Floats
    at: Literal["nodes", "cells"]


type Modes = FormulaModes | ArrayModes


@dataclass(frozen=True)
class Kriged:
    """ā given measurements: `link.coefficient(prior, g)`, where g is the one row of `shift`."""

    prior: Piecewise
    shift: ArrayModes
    link: Link


type Centre = Piecewise | Kriged


@dataclass(frozen=True)
class Equation:
    """The source, the reaction and the boundary conditions.

    With `dirichlet` None, u = 0 wherever no other condition holds. Otherwise nothing flows
    through the boundary that no condition names.
    """

    key: str
    source: Piecewise
    dirichlet: tuple[Condition, ...] | None = None
    neumann: tuple[Condition, ...] = ()
    robin: tuple[Robin, ...] = ()
    reaction: Piecewise | None = None


@dataclass(frozen=True)
class SolverOptions:
    """How each sample is solved."""

    method: str = "batched"  # a key of `pde.solvers.interface.SOLVERS`
    tolerance: float = 1e-12  # on the error in the energy norm, relative to the mean field's u
    max_iterations: int = 500
    preconditioner: Literal["auto", "mean", "scaled", "factor", "multigrid"] = "auto"
    petsc: Mapping[str, str] = field(default_factory=dict)  # options of the plain method
    group: int = 1  # ranks that share one sample; above 1 the method is plain
    memory: int | None = None  # bytes that one rank may use


@dataclass(frozen=True)
class AnalysisSpec:
    """What is to be found from the samples, beside their moments."""

    sobol: bool = False
    quantiles: tuple[float, ...] = ()  # levels
    exceed: Mapping[str, tuple[float, ...]] = field(default_factory=dict)  # thresholds, by quantity
    density: bool = False
    surrogate: bool = False  # is wanted for its own sake
    checks: int = 32  # extra solves at random points, which measure the surrogate's error

    @property
    def wanted(self) -> bool:
        """Tell whether anything is asked for."""
        return bool(self.sobol or self.quantiles or self.exceed or self.density or self.surrogate)
