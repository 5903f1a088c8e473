"""Solve with one fixed coefficient, and describe the solution cell by cell."""

from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any, Self

import dolfinx
import numpy as np
import ufl
from petsc4py import PETSc

from puq_hpc.mesh.geometry import cell_volumes
from puq_hpc.pde.fem.discrete import Discrete
from puq_hpc.pde.fem.space import assemble_vector, fill
from puq_hpc.pde.petsc import add_mass, best_ordering, reason_name
from puq_hpc.support.errors import SolveError
from puq_hpc.support.types import Floats

_DIRECT = (float("inf"), 300_000, 5_000)  # by dimension: the most dofs that are factorised


@dataclass(frozen=True, eq=False)
class Solution:
    """Each array has a value for each cell of the whole mesh."""

    slope: Floats  # the root mean square of the gradient
    low: Floats
    high: Floats
    fixed_range: Floats  # of the Dirichlet values

    @property
    def range(self) -> Floats:
        """Return the difference between the extreme values."""
        return self.high - self.low

    @property
    def size(self) -> Floats:
        """Return the largest absolute value."""
        return np.maximum(self.high, -self.low)


class MeanSolver:
    """For a coefficient given by its projection. Every method is collective on the group."""

    def __init__(self, discrete: Discrete, coefficient: Floats) -> None:
        from dolfinx.fem.petsc import assemble_matrix  # slow to import, and seldom needed

        self.space, self.fixed = discrete.space, discrete.boundary.fixed
        space, self.held = self.space, ExitStack()
        self.unit = discrete.unit  # PETSc's tests of pivots are absolute
        self.unit *= np.ptp(space.data.nodes, axis=0).max() ** (space.data.dimension - 2)
        self.coefficient = coefficient / self.unit
        self.u = dolfinx.fem.Function(space.V)
        self.action = space.compile(space.energy(self.u, ufl.TestFunction(space.V)))
        self.constants = dolfinx.fem.functionspace(space.mesh, ("DG", 0))
        square = ufl.inner(ufl.grad(self.u), ufl.grad(self.u))
        dx = ufl.dx(degree=space.rule_degree)
        self.squares = space.compile(square * ufl.TestFunction(self.constants) * dx)

        fill(space.coefficient, self.coefficient)
        fixed = np.flatnonzero(self.fixed).astype(np.int32)
        conditions = [dolfinx.fem.dirichletbc(0.0, fixed, space.V)]
        matrix = assemble_matrix(discrete.stiffness, bcs=conditions)
        self.mass = None if discrete.mass is None else discrete.mass / self.unit
        if self.mass is not None:
            add_mass(matrix, self.mass, self.fixed)
        matrix.assemble()
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        self.x, self.b = matrix.createVecs()
        self.ksp = PETSc.KSP().create(space.mesh.comm)
        for item in (matrix, self.x, self.b, self.ksp):
            self.held.callback(item.destroy)
        self.ksp.setOperators(matrix)
        self.ksp.setType("cg")
        self.ksp.setTolerances(rtol=1e-9, atol=0, max_it=500)
        direct = space.comms.group.size == 1 and space.size <= _DIRECT[space.data.dimension - 1]
        kind = "cholesky" if direct else space.scalable_preconditioner(self.fixed)
        self.ksp.getPC().setType(kind)
        if direct:
            self.ksp.getPC().setFactorOrdering(best_ordering())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *failure: Any) -> None:
        self.held.close()

    def solve(self, load: Floats, values: Floats) -> Solution:
        """Return the solution for a functional, with `values` at the Dirichlet dofs."""
        space, u, own = self.space, self.u.x.array, self.x.getLocalSize()
        level = max(space.comms.group.allgather(values[self.fixed].max(initial=-np.inf)))
        level = level if np.isfinite(level) else 0.0
        u[:] = np.where(self.fixed, values - level, 0)
        fill(space.coefficient, self.coefficient)
        residual = load / self.unit - assemble_vector(self.action)
        residual = space.summed(residual - (0 if self.mass is None else self.mass @ (u + level)))
        self.b.array[:] = np.where(self.fixed, 0, residual)[:own]
        self.ksp.solve(self.b, self.x)
        if (reason := self.ksp.getConvergedReason()) < 0:
            raise SolveError(reason_name(reason))
        u[:own] += np.where(self.fixed[:own], 0, self.x.array_r)
        self.u.x.scatter_forward()
        nodal, fixed = u[space.dofs], self.fixed[space.dofs]
        top, bottom = (np.where(fixed, sign * nodal, -np.inf).max(axis=1) for sign in (1, -1))
        squares = assemble_vector(self.squares)[self.constants.dofmap.list[:, 0]]
        table = np.zeros((4, len(space.data.cells)))
        table[:, space.cells] = (
            np.sqrt(np.maximum(squares, 0) / cell_volumes(space.data, space.cells)),
            nodal.min(axis=1) + level,
            nodal.max(axis=1) + level,
            np.maximum(top + bottom, 0),
        )
        return Solution(*space.total(table))
