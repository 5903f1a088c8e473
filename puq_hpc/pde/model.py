"""A problem that is ready to be sampled: the map from parameters y to the quantities."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from puq_hpc.fields.models import FieldBounds, theta
from puq_hpc.mesh.data import MeshData
from puq_hpc.parallel.communicators import Team
from puq_hpc.pde.fem.discrete import Problem, discretise
from puq_hpc.pde.fem.subcell.effects import hidden_errors
from puq_hpc.pde.fem.subcell.omissions import Omissions, omissions_of
from puq_hpc.pde.memory_budget import budget_for
from puq_hpc.pde.solvers.batched.solver import batched_engine
from puq_hpc.pde.solvers.interface import Engine
from puq_hpc.pde.solvers.sensitivity import ROUNDING
from puq_hpc.problem import ArrayModes, Flux, Solver
from puq_hpc.sampling.loop import Block
from puq_hpc.support.types import Floats

_SINGULAR = "the mean field's matrix is singular, to rounding, where two Dirichlet parts meet"


@dataclass(frozen=True, eq=False)
class Model:
    """The same on every rank."""

    names: tuple[str, ...]
    mesh: MeshData
    shown: MeshData | None  # at whose nodes the fields of u are given
    bounds: FieldBounds
    engine: Engine
    solver_error: Floats  # estimated, for each quantity
    bound_constants: tuple[float | str, ...]  # C of the cubature bound, or why there is none
    omissions: Omissions
    hidden_error: Floats | None  # that those leave in each mean, if the problem is `measured`

    @property
    def terms(self) -> int:
        """Return the number of modes."""
        return len(self.bounds.sup)

    def evaluate(self, y: Floats) -> Block:
        """Return the quantities at up to `engine.batch` points. Missing columns of y count as 0."""
        return self.engine.solve(theta(self.bounds.model, y))

    def cost(self, terms: int) -> float:
        """Return the modelled seconds of one sample; it is the same in every run."""
        return self.engine.cost[0] + terms * self.engine.cost[1]


@contextmanager
def open_problem(problem: Problem, options: Solver, team: Team) -> Iterator[Model]:
    """Yield the problem's model, or refuse the problem. Collective."""
    modes = problem.modes
    terms = len(modes.values if isinstance(modes, ArrayModes) else modes.terms)
    budget = budget_for(problem.mesh, problem.degree, terms, options.memory, problem.name, team)
    pending = [discretise(problem, team)]
    bounds, shown = pending[0].bounds, pending[0].shown
    level = max(team.group.allgather(float(np.abs(pending[0].boundary.start).max())))
    omissions = omissions_of(problem, pending[0])
    hidden = hidden_errors(pending[0], omissions) if problem.measured else None
    if options.method == "plain" or team.group.size > 1:
        from puq_hpc.pde.solvers.petsc_solver import plain_engine

        opened = plain_engine(pending.pop(), options, budget)
    else:
        opened = batched_engine(pending.pop, options, budget)
    with opened as engine:
        constants = tuple(c if math.isfinite(c) else _SINGULAR for c in engine.constants.tolist())
        names, errors = tuple(problem.quantities), engine.errors
        if not problem.subdivide:
            # Release 0.1.0 may have made the solves. It took a flux from the cells beside its part
            # alone, and rounded u there with the Dirichlet values in it.
            fluxes = [isinstance(quantity, Flux) for quantity in problem.quantities.values()]
            local = engine.norms * (
                options.tolerance * engine.size + ROUNDING * level * engine.norms
            )
            errors = np.where(fluxes, np.maximum(errors, local), errors)
        yield Model(
            names, problem.mesh, shown, bounds, engine, errors, constants, omissions, hidden
        )
