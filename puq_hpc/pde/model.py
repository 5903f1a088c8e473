"""A problem that is ready to be sampled: the map from parameters y to the quantities."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from puq_hpc.fields.sizes import FieldBounds
from puq_hpc.mesh.data import MeshData
from puq_hpc.parallel.communicators import Communicators
from puq_hpc.pde.fem.discrete import Problem, discretise
from puq_hpc.pde.fem.subcell.effects import hidden_errors
from puq_hpc.pde.fem.subcell.omissions import Omissions, omissions_of
from puq_hpc.pde.memory_budget import budget_for
from puq_hpc.pde.solvers.batched.solver import batched_solver
from puq_hpc.pde.solvers.interface import ParametricSolver
from puq_hpc.pde.solvers.sensitivity import ROUNDING
from puq_hpc.problem import ArrayModes, Flux, SolverOptions
from puq_hpc.sampling.worker import BatchValues
from puq_hpc.support.types import Floats

_SINGULAR = "the mean field's matrix is singular, to rounding, where two Dirichlet parts meet"


@dataclass(frozen=True, eq=False)
class Model:
    """The same on every rank."""

    names: tuple[str, ...]
    mesh: MeshData
    output_mesh: MeshData | None  # at whose nodes the fields of u are given
    bounds: FieldBounds
    solver: ParametricSolver
    solver_error: Floats  # estimated, for each quantity
    bound_constants: tuple[float | str, ...]  # C of the cubature bound, or why there is none
    omissions: Omissions
    hidden_error: Floats | None  # that those leave in each mean, if the problem is `measured`

    @property
    def terms(self) -> int:
        """Return the number of modes."""
        return len(self.bounds.sup)

    def evaluate(self, y: Floats) -> BatchValues:
        """Return the quantities at up to `solver.batch` points. Missing columns of y count as 0."""
        return self.solver.solve(self.bounds.law.theta(y))

    def cost(self, terms: int) -> float:
        """Return the modelled seconds of one sample; it is the same in every run."""
        return self.solver.cost[0] + terms * self.solver.cost[1]


@contextmanager
def open_problem(problem: Problem, options: SolverOptions, comms: Communicators) -> Iterator[Model]:
    """Yield the problem's model, or refuse the problem. Collective."""
    modes = problem.modes
    terms = len(modes.values if isinstance(modes, ArrayModes) else modes.terms)
    budget = budget_for(problem.mesh, problem.degree, terms, options.memory, problem.name, comms)
    pending = [discretise(problem, comms)]
    bounds, output_mesh = pending[0].bounds, pending[0].output_mesh
    level = max(comms.group.allgather(float(np.abs(pending[0].boundary.start).max())))
    omissions = omissions_of(problem, pending[0])
    hidden = hidden_errors(pending[0], omissions) if problem.measured else None
    if options.method == "plain" or comms.group.size > 1:
        from puq_hpc.pde.solvers.petsc_solver import petsc_solver

        opened = petsc_solver(pending.pop(), options, budget)
    else:
        opened = batched_solver(pending.pop, options, budget)
    with opened as solver:
        constants = tuple(c if math.isfinite(c) else _SINGULAR for c in solver.constants.tolist())
        names, errors = tuple(problem.quantities), solver.errors
        if not problem.subdivide:
            # Release 0.1.0 may have made the solves. It took a flux from the cells beside its part
            # alone, and rounded u there with the Dirichlet values in it.
            fluxes = [isinstance(quantity, Flux) for quantity in problem.quantities.values()]
            local = solver.norms * (
                options.tolerance * solver.size + ROUNDING * level * solver.norms
            )
            errors = np.where(fluxes, np.maximum(errors, local), errors)
        yield Model(
            names, problem.mesh, output_mesh, bounds, solver, errors, constants, omissions, hidden
        )
