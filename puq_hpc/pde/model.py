"""A problem that is ready to be sampled: the map from parameters y to the quantities."""

import math
import pkgutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from puq_hpc.fields.inputs import Inputs
from puq_hpc.fields.sizes import FieldBounds
from puq_hpc.mesh.data import MeshData
from puq_hpc.parallel.collective import collective_errors
from puq_hpc.parallel.communicators import Communicators
from puq_hpc.pde.fem.admissible.search import SampleCheck
from puq_hpc.pde.fem.discrete import Discrete, Problem, discretise
from puq_hpc.pde.fem.pullback.errors import pulled_back_errors, with_rule
from puq_hpc.pde.fem.pullback.shape import image_of
from puq_hpc.pde.fem.subcell.omissions import Omissions
from puq_hpc.pde.fem.subcell.survey import survey
from puq_hpc.pde.memory_budget import budget_for
from puq_hpc.pde.solution_fields import SolutionFields
from puq_hpc.pde.solvers.interface import SOLVERS, ParametricSolver, SolverDetails
from puq_hpc.pde.solvers.sensitivity import ROUNDING
from puq_hpc.problem import Energy, Flux, SolverOptions
from puq_hpc.rules.construction import bound_factor
from puq_hpc.rules.points.rule import Rule
from puq_hpc.rules.spec import ParameterSizes
from puq_hpc.sampling.worker import BatchValues
from puq_hpc.support.notices import announce
from puq_hpc.support.types import Floats

_SINGULAR = "the mean field's matrix is singular, to rounding, where two Dirichlet parts meet"
_NOT_LINEAR = "it is proved only for a coefficient that is linear in Θ, and this is exponential"
_OTHER_INPUTS = "it is proved only where the field's modes are all that is random"
_VARYING_TENSOR = "it is proved only for a tensor that is constant within each cell"
_MAPPED = "it is proved only on a domain that is not mapped"
_PART_OF_ENERGY = "it is proved for the energy only where there is no reaction or Robin term"


@dataclass(frozen=True, eq=False)
class PdeModel:
    """A `pipeline.model.Model` that is its own error model. It is the same on every rank."""

    names: tuple[str, ...]
    mesh: MeshData
    output_mesh: MeshData | None  # at whose nodes the fields of u are given, on the shape for y = 0
    bounds: FieldBounds
    omissions: Omissions
    hidden_error: Floats | None  # that those leave in each mean, if the problem is `measured`
    solver: ParametricSolver  # for this package alone: what others need of it follows
    solver_error: Floats  # estimated, for each quantity
    solver_details: SolverDetails
    batch: int
    unknowns: int
    ratios: Floats  # β_j with max|Θ| |A_j| ≤ β_j A₀; for a logarithmic law, `bounds.beta`
    norm_product: Floats  # ‖u₀‖ ‖g‖ in the energy norm and its dual, for each quantity
    sample_cost: tuple[float, float]  # modelled seconds for a sample, and for each term in it
    inputs: Inputs
    unproved: Mapping[str, str]  # why the equation leaves some quantities without a bound
    varied: int | None = None  # the leading terms that are not truncated; None for all
    measured_sizes: Floats | None = None  # of all inputs, by `pipeline.importance`

    @property
    def terms(self) -> int:
        """Return the number of modes."""
        return len(self.bounds.sup)

    @property
    def sizes(self) -> ParameterSizes:
        """Return the sizes of the inputs. Those of a field alone need no measuring."""
        if self.inputs.others:
            assert self.measured_sizes is not None
            return ParameterSizes(self.inputs.law, self.measured_sizes, self.measured_sizes)
        return ParameterSizes(self.bounds.law, self.bounds.b, self.bounds.beta)

    @property
    def error_model(self) -> Self:
        """Return what gives `solver_error` and `cubature_bounds`."""
        return self

    def evaluate(self, y: Floats) -> BatchValues:
        """Return the quantities at up to `batch` points. Missing columns of y count as 0."""
        thetas, inputs = self.inputs.theta(y), self.inputs
        if inputs.others and self.varied is not None:
            thetas[:, self.varied : inputs.terms or inputs.shapes] = 0
        return self.solver.solve(thetas if inputs.others else thetas[:, : self.varied])

    def truncated(self, terms: int) -> Self:
        """Return the model with the first `terms` modes of the field, or if none, of the domain."""
        return replace(self, varied=terms)

    def solution_fields(self, averages: Floats) -> SolutionFields:
        """Return the fields of u from the averages of u − u₀ and its square.

        That difference is as small as the spread, so nothing cancels.
        """
        assert self.solver.centre is not None and self.output_mesh is not None
        first, second = averages
        deviation = np.sqrt(np.maximum(second - first * first, 0))
        return SolutionFields(self.solver.centre + first, deviation, self.output_mesh)

    def cubature_bounds(self, rule: Rule) -> tuple[dict[str, float], dict[str, str]]:
        """Return the guaranteed bounds on the means, and why the other quantities have none."""
        if self.inputs.others:
            return {}, dict.fromkeys(self.names, _OTHER_INPUTS)
        if not self.bounds.law.link.linear:
            return {}, dict.fromkeys(self.names, _NOT_LINEAR)
        constants = dict(zip(self.names, self.solver.constants.tolist(), strict=True))
        finite = {name: c for name, c in constants.items() if math.isfinite(c)}
        finite = {name: c for name, c in finite.items() if name not in self.unproved}
        factor, why = bound_factor(rule, self.bounds.law, self.ratios) if finite else (None, None)
        bounds = {} if factor is None else {name: c * factor for name, c in finite.items()}
        unbounded = [name for name in self.names if name not in bounds]
        reasons = {name: why if why and name in finite else _SINGULAR for name in unbounded}
        return bounds, reasons | dict(self.unproved)


@contextmanager
def open_problem(
    problem: Problem, options: SolverOptions, comms: Communicators
) -> Iterator[PdeModel]:
    """Yield the problem's model, or refuse the problem. Collective."""
    terms = problem.inputs.terms * problem.law.link.linear  # else no table of matrices is needed
    budget = budget_for(problem.mesh, problem.degree, terms, options.memory, problem.name, comms)
    discrete = discretise(problem, comms)
    bounds, output_mesh, unproved = discrete.bounds, discrete.output_mesh, _unproved(discrete)
    if output_mesh and problem.mapping:
        with collective_errors(comms.world):
            central = image_of(problem, np.zeros(0), output_mesh.nodes)
        output_mesh = replace(output_mesh, nodes=np.ascontiguousarray(central))
    level = max(comms.group.allgather(float(np.abs(discrete.boundary.start).max())))
    announce("looking for what the cells omit")
    (omissions, hidden), check = survey(discrete), discrete.check
    if pullback := discrete.pullback:
        omissions = with_rule(omissions, pullback)
    method = "plain" if comms.group.size > 1 else options.method
    announce("setting the solver up")
    opened = pkgutil.resolve_name(SOLVERS[method])(discrete, options, budget)
    del discrete  # it is the solver's now
    with opened as solver:
        announce("")
        errors = solver.errors
        if bounds.log is not None:  # a sample's error goes with a/ā or ā/a, whichever is larger
            errors = 2 * bounds.log.growth * errors
        if not problem.subdivide:
            # Release 0.1.0 may have made the solves. It took a flux from the cells beside its part
            # alone, and rounded u there with the Dirichlet values in it.
            fluxes = [isinstance(quantity, Flux) for quantity in problem.quantities.values()]
            local = solver.norms * (
                options.tolerance * solver.size + ROUNDING * level * solver.norms
            )
            errors = np.where(fluxes, np.maximum(errors, local), errors)
        if pullback and hidden is not None:
            hidden = pulled_back_errors(pullback, hidden, solver.size * solver.norms)
        yield PdeModel(
            tuple(problem.quantities),
            problem.mesh,
            output_mesh,
            bounds,
            omissions,
            hidden,
            _checked(solver, check) if check.watches else solver,
            solver_error=errors,
            solver_details=solver.details,
            batch=solver.batch,
            unknowns=solver.unknowns,
            ratios=solver.ratios,
            norm_product=solver.size * solver.norms,
            sample_cost=solver.cost,
            inputs=problem.inputs,
            unproved=unproved,
        )


def _checked(solver: ParametricSolver, check: SampleCheck) -> ParametricSolver:
    def solve(thetas: Floats) -> BatchValues:
        check(thetas)
        return solver.solve(thetas)

    return replace(solver, solve=solve)


def _unproved(discrete: Discrete) -> dict[str, str]:
    quantities = discrete.problem.quantities
    if discrete.problem.mapping:
        return dict.fromkeys(quantities, _MAPPED)
    if not all(entry.constant for _, entry in discrete.diffusion.central):
        return dict.fromkeys(quantities, _VARYING_TENSOR)
    energies = [name for name, quantity in quantities.items() if isinstance(quantity, Energy)]
    return dict.fromkeys(energies, _PART_OF_ENERGY) if discrete.weak_form.mass else {}
