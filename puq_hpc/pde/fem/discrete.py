"""A problem on a mesh, as both solvers take it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import dolfinx
import numpy as np
import ufl

from puq_hpc.fields.laws import PERIODIC
from puq_hpc.fields.sizes import FieldBounds
from puq_hpc.mesh.data import MeshData
from puq_hpc.parallel.collective import on_root
from puq_hpc.parallel.communicators import Communicators
from puq_hpc.pde.fem.boundary import Boundary, boundary_of, neumann_load
from puq_hpc.pde.fem.bounds import field_bounds
from puq_hpc.pde.fem.cell_functions import CellFunction, cell_function, mode_functions
from puq_hpc.pde.fem.log_rule import LogRule, log_rule
from puq_hpc.pde.fem.projection import Projector
from puq_hpc.pde.fem.quadrature import polynomials_at
from puq_hpc.pde.fem.quantities import Functional, functional, nodal_values
from puq_hpc.pde.fem.space import Space
from puq_hpc.pde.fem.subcell.coefficient import CoefficientCuts, coefficient_cuts
from puq_hpc.pde.fem.subcell.cuts import Cut
from puq_hpc.pde.sparse import Sparse
from puq_hpc.problem import (
    ArrayModes,
    Centre,
    DomainMap,
    Equation,
    Modes,
    Parameter,
    ParameterLaw,
    Quantity,
    Tensor,
)
from puq_hpc.support.types import Floats

_AT_ONCE = 4_000_000  # projected values held at a time


@dataclass(frozen=True, eq=False)
class Problem:
    """Everything about the PDE that does not depend on the solver."""

    name: str  # of the case, for messages
    mesh: MeshData
    degree: int
    quadrature: int | None
    law: ParameterLaw
    mean: Centre
    modes: Modes
    scale_key: str  # what scales the modes, for messages
    equation: Equation
    quantities: Mapping[str, Quantity]
    fields: bool
    subdivide: bool = True  # False goes on as release 0.1.0 did, so that stored solves still fit
    measured: bool = False  # whether to find the error of what the mesh cannot represent
    tensor: Tensor | None = None
    mapping: DomainMap | None = None
    parameters: tuple[Parameter, ...] = ()

    @property
    def laws(self) -> tuple[ParameterLaw, ...]:
        """Return the law of each column of y: the field's modes, the domain's, the parameters."""
        modes = self.modes.values if isinstance(self.modes, ArrayModes) else self.modes.terms
        moving = len(self.mapping.modes) if self.mapping else 0
        named = tuple(parameter.law for parameter in self.parameters)
        return (self.law,) * len(modes) + (PERIODIC,) * moving + named


@dataclass(frozen=True, eq=False)
class Discrete:
    """The space, the data on it, and the coefficient's terms, which are yet to be integrated."""

    space: Space
    boundary: Boundary
    load: Floats
    functionals: Sequence[Functional]
    terms: Sequence[CellFunction]  # the mean, then the modes
    cuts: CoefficientCuts
    bounds: FieldBounds
    projector: Projector
    rule: LogRule  # at whose points a is taken, if it is not linear in Θ
    output_mesh: MeshData | None  # the mesh of the fields of u, if they are asked for
    nodal: Sparse | None  # u at its nodes

    @cached_property
    def stiffness(self) -> dolfinx.fem.Form:
        """Return the bilinear form, which holds `space.coefficient`. Collective at first."""
        space = self.space
        return space.compile(space.energy(ufl.TrialFunction(space.V), ufl.TestFunction(space.V)))

    @cached_property
    def mean(self) -> Floats:
        """Return the projection of ā: (cells, polynomials)."""
        tolerance = np.array([1e-12 * self.bounds.unit])
        return self.projector(self.terms[0], (0,), tolerance, self._cuts)[0]

    def modes(self, numbers: Sequence[int]) -> Iterator[tuple[int, Floats, float]]:
        """Yield j, the projection of ψ_j, and a β_j with max|Θ| |A_j| ≤ β_j A₀, for each number."""
        # An error δ in ψ_j moves the mean and the variance of u by about δ sup|ψ_j|/a².
        sizes = np.maximum(self.bounds.sup / self.bounds.a_min, 1e-30)
        tolerances = 1e-12 * self.bounds.a_min / sizes
        most = max(1, _AT_ONCE // max(self.mean.size, 1))
        families: dict[CellFunction, list[int]] = {}
        for j in numbers:
            families.setdefault(self.terms[j], []).append(j)
        for function, family in families.items():
            for js in np.array_split(family, -(-len(family) // most)):
                projections = self.projector(function, js.tolist(), tolerances[js - 1], self._cuts)
                for j, projection in zip(js.tolist(), projections, strict=True):
                    yield j, projection, self._ratio(projection)

    @property
    def _cuts(self) -> Mapping[int, Cut] | None:
        return self.cuts.terms if self.space.subdivide else None

    def _ratio(self, projection: Floats) -> float:
        """Compare with ā at the stiffness form's quadrature points, whose weights are positive."""
        table, mean = self._at_rule
        if mean.min(initial=1) <= 0:
            return np.inf
        values = projection * table[0, 0] if table.size == 1 else projection @ table
        return self.bounds.law.amplitude * float((np.abs(values) / mean).max(initial=0))

    @cached_property
    def _at_rule(self) -> tuple[Floats, Floats]:
        space = self.space
        table = polynomials_at(space.data.cell, space.coefficient_degree, space.rule_points).T
        return table, self.mean @ table


def discretise(problem: Problem, comms: Communicators) -> Discrete:
    """Put a problem on its mesh, and refuse what is wrong with it. Collective."""
    mesh = problem.mesh
    mean, modes = cell_function(problem.mean, mesh), mode_functions(problem.modes, mesh)
    space = Space(mesh, problem.degree, comms, problem.subdivide)
    boundary = boundary_of(space, problem.equation)
    load = space.integral(problem.equation.source) + neumann_load(space, boundary.neumann)
    functionals = [functional(space, boundary, q) for q in problem.quantities.values()]
    terms = [mean, *modes]
    cuts = coefficient_cuts(problem.law, terms, space.search, space.coefficient_degree, comms.world)
    key, known = f"{problem.name}: field", cuts if problem.subdivide else CoefficientCuts({})
    bounds = field_bounds(problem.law, mean, modes, known, key, problem.scale_key, comms.world)
    projector = Projector(mesh, space.cells, space.coefficient_degree, problem.quadrature)
    rule = LogRule(0)
    if not problem.law.link.linear:
        rule = on_root(
            comms.world, lambda: log_rule(problem.law, terms, cuts, projector, problem.degree)
        )
    output_mesh, nodal = nodal_values(space) if problem.fields else (None, None)
    return Discrete(
        space, boundary, load, functionals, terms, cuts, bounds, projector, rule, output_mesh, nodal
    )
