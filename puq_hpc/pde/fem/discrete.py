"""A problem on a mesh, as both solvers take it."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import dolfinx
import numpy as np
import ufl

from puq_hpc.expressions.fused import RUN
from puq_hpc.fields.inputs import Inputs
from puq_hpc.fields.sizes import FieldBounds
from puq_hpc.mesh.data import MeshData
from puq_hpc.parallel.collective import on_root
from puq_hpc.parallel.communicators import Communicators
from puq_hpc.pde.fem.admissible.search import SampleCheck, require_admissible
from puq_hpc.pde.fem.admissible.uniqueness import require_anchors
from puq_hpc.pde.fem.boundary import Boundary, boundary_of
from puq_hpc.pde.fem.bounds import field_bounds
from puq_hpc.pde.fem.cell_functions import CellFunction, cell_function, mode_functions
from puq_hpc.pde.fem.expressions import at_values, kept_whole, separates
from puq_hpc.pde.fem.logarithmic.rule import LogRule, log_rule
from puq_hpc.pde.fem.projection import Projector
from puq_hpc.pde.fem.pullback.admissible import Stretch, require_regular
from puq_hpc.pde.fem.pullback.prepared import Pullback
from puq_hpc.pde.fem.pullback.stand_in import stand_in
from puq_hpc.pde.fem.quadrature import polynomials_at
from puq_hpc.pde.fem.quantities import Functional, functional, nodal_values
from puq_hpc.pde.fem.separable.cancellation import ill_separated
from puq_hpc.pde.fem.separable.diffusion import Diffusion, diffusion_of, tensor_entries
from puq_hpc.pde.fem.separable.pieces import Values, parameter_values
from puq_hpc.pde.fem.space import Space
from puq_hpc.pde.fem.subcell.coefficient import CoefficientCuts, coefficient_cuts
from puq_hpc.pde.fem.subcell.cuts import Cut
from puq_hpc.pde.fem.terms.total import WeakForm, weak_form
from puq_hpc.pde.sparse import Sparse
from puq_hpc.problem import (
    ArrayModes,
    Centre,
    DomainMap,
    Equation,
    FormulaModes,
    Modes,
    Parameter,
    ParameterLaw,
    Quantity,
    Tensor,
    formulas_in,
)
from puq_hpc.support.notices import announce
from puq_hpc.support.types import Floats

_AT_ONCE = 16_000_000  # projected values held at a time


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

    @cached_property
    def inputs(self) -> Inputs:
        """Return the columns of y: the field's modes, the domain's, then the parameters."""
        modes = self.modes.values if isinstance(self.modes, ArrayModes) else self.modes.terms
        return Inputs.of(self.law, len(modes), self.mapping, self.parameters)

    @property
    def laws(self) -> tuple[ParameterLaw, ...]:
        """Return the law of each column of y."""
        return self.inputs.laws

    @property
    def varied(self) -> bool:
        """Tell whether anything but the field is random, or the domain is mapped."""
        return bool(self.parameters or self.mapping)

    @cached_property
    def separable(self) -> bool:
        """Tell whether every sample is a weighted sum of what can be integrated beforehand.

        If not, `Discrete` describes only the centre, on the mesh as it is, and the solvers need an
        assembler that works at quadrature points.
        """
        return not self.mapping and all(map(separates, formulas_in(self.expressions)))

    @property
    def expressions(self) -> tuple[object, ...]:
        """Return the records whose expressions may be random, but for the domain's map."""
        return self.mean, self.modes, self.tensor, self.equation

    @cached_property
    def values(self) -> Callable[[Floats], Values]:
        """Return the map from rows of Θ to the parameters' values."""
        return partial(parameter_values, self.parameters, len(self.laws) - len(self.parameters))

    @property
    def centre(self) -> Values:
        """Return the parameters' values for Θ = 0."""
        return self.values(np.zeros((1, 0)))


@dataclass(frozen=True, eq=False)
class Discrete:
    """The space, the data on it, and the coefficient's terms, which are yet to be integrated.

    All but `diffusion`, and what is `Separated`, has the parameters at their centre.
    """

    problem: Problem
    space: Space
    boundary: Boundary
    weak_form: WeakForm
    diffusion: Diffusion
    check: SampleCheck
    functionals: Sequence[Functional]
    terms: Sequence[CellFunction]  # the mean, then the modes
    cuts: CoefficientCuts
    bounds: FieldBounds
    projector: Projector
    rule: LogRule  # at whose points a is taken, if it is not linear in Θ
    output_mesh: MeshData | None  # the mesh of the fields of u, if they are asked for
    nodal: Sparse | None  # u at its nodes
    pullback: Pullback | None  # if the problem is not separable; `problem` is then its `stand_in`

    @cached_property
    def load(self) -> Floats:
        """Return the load."""
        return self.weak_form.load.one(self.problem.centre)

    @cached_property
    def mass(self) -> Any:
        """Return the SciPy matrix of the reaction and Robin terms on the local dofs, or None."""
        mass = self.weak_form.mass
        return None if mass is None else mass.matrix(mass.values.one(self.problem.centre))

    @cached_property
    def coefficient(self) -> Floats:
        """Return the projection of ā K, as `space.coefficient` takes it."""
        if not self.space.entries:
            return self.mean
        return self.diffusion.with_tensor(self.terms[0], 0, self.mean, self.diffusion.central)

    @cached_property
    def unit(self) -> float:
        """Return a positive size of a K where it is low."""
        return self.bounds.unit * float(self.diffusion.principal_values[:, 0].min())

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
        """Yield j, the projection of ψ_j, and a β_j with max|Θ| |A_j| ≤ β_j A₀, for each number.

        A projection is only to be read until the next is asked for.
        """
        # An error δ in ψ_j moves the mean and the variance of u by about δ sup|ψ_j|/a².
        sizes = np.maximum(self.bounds.sup / self.bounds.a_min, 1e-30)
        tolerances = 1e-12 * self.bounds.a_min / sizes
        most = max(1, _AT_ONCE // max(self.mean.size, 1))
        most -= most % RUN * (most > RUN)  # whole runs of the recurrence
        families: dict[CellFunction, list[int]] = {}
        for j in numbers:
            families.setdefault(self.terms[j], []).append(j)
        room = np.empty((min(most, len(numbers)), *self.mean.shape))
        for function, family in families.items():
            for js in np.split(np.array(family), range(most, len(family), most)):
                announce(f"integrating the modes, from number {js[0]:,}")
                projections = self.projector(
                    function, js.tolist(), tolerances[js - 1], self._cuts, room[: len(js)]
                )
                for j, projection in zip(js.tolist(), projections, strict=True):
                    yield j, projection, self._ratio(projection)

    @property
    def _cuts(self) -> Mapping[int, Cut] | None:
        return self.cuts.terms if self.space.subdivide else None

    def _ratio(self, projection: Floats) -> float:
        """Compare with ā at the stiffness form's quadrature points, whose weights are positive."""
        table, inverse = self._at_rule
        if inverse is None:
            return np.inf
        ratios = (projection if table is None else projection @ table) * inverse
        return self.bounds.law.amplitude * float(max(ratios.max(initial=0), -ratios.min(initial=0)))

    @cached_property
    def _at_rule(self) -> tuple[Floats | None, Floats | None]:
        """Return the map to values there, unless they are the projection's, and 1/ā if ā > 0."""
        space = self.space
        table = polynomials_at(space.data.cell, space.coefficient_degree, space.rule_points).T
        mean = self.mean if table.size == 1 else self.mean @ table
        return None if table.size == 1 else table, 1 / mean if mean.min(initial=1) > 0 else None


def discretise(given: Problem, comms: Communicators) -> Discrete:
    """Put a problem on its mesh, and refuse what is wrong with it. Collective."""
    announce(f"making the elements on {len(given.mesh.cells):,} cells")
    records, mesh = (given.expressions, given.mapping), given.mesh
    numbers = given.modes.numbers if isinstance(given.modes, FormulaModes) else None
    last = max(given.inputs.terms, given.inputs.shapes, *numbers or ())
    if ill := on_root(comms.world, lambda: ill_separated(records, given.parameters, mesh, last)):
        given = kept_whole(given, ill)
    stretch = on_root(comms.world, lambda: require_regular(given)) if given.mapping else Stretch()
    problem = stand_in(given, stretch.scale)
    mean, modes = cell_function(problem.mean, mesh), mode_functions(problem.modes, mesh)
    entries = tensor_entries(problem.tensor, mesh.dimension, full=problem.mapping is not None)
    space = Space(mesh, problem.degree, comms, problem.subdivide, entries)
    equation = problem.equation
    if problem.mapping:  # no sample is made of its pieces
        equation = at_values(equation, {p.name: p.centre for p in problem.parameters})
    announce("integrating the data and the quantities")
    boundary = boundary_of(space, equation, problem.centre)
    form = weak_form(space, boundary, equation)
    functionals = [functional(space, boundary, form, q) for q in problem.quantities.values()]
    terms = [mean, *modes]
    announce("surveying the coefficient")
    cuts = coefficient_cuts(problem.law, terms, space.search, space.coefficient_degree, comms.world)
    key, known = f"{problem.name}: field", cuts if problem.subdivide else CoefficientCuts({})
    bounds = field_bounds(problem.law, mean, modes, known, key, problem.scale_key, comms.world)
    check = require_admissible(problem, space, boundary, known)
    sinks = np.zeros(space.size, dtype=bool)
    if form.mass:
        sinks = form.mass.matrix(form.mass.values.one(problem.centre)).diagonal() > 0
    require_anchors(space, boundary, problem.equation, space.cells[sinks[space.dofs].any(axis=1)])
    projector = Projector(mesh, space.cells, space.coefficient_degree, problem.quadrature)
    diffusion = diffusion_of(problem, space, projector, terms)
    rule = LogRule(0)
    if not problem.law.link.linear and given.separable:
        rule = on_root(comms.world, lambda: log_rule(problem, diffusion, terms[0], cuts))
    output_mesh, nodal = nodal_values(space) if problem.fields else (None, None)
    return Discrete(
        problem,
        space,
        boundary,
        form,
        diffusion,
        check,
        functionals,
        terms,
        cuts,
        bounds,
        projector,
        rule,
        output_mesh,
        nodal,
        None if given.separable else Pullback(given, stretch, space, boundary, functionals),
    )
