"""The plain solver: DOLFINx assembles every sample, and a PETSc KSP solves it.

It takes any PETSc options, and it is the one that runs on a mesh partitioned over a group.
"""

import itertools
import math
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager

from mpi4py import MPI

import dolfinx
import dolfinx.fem.petsc
import numpy as np
import ufl
from petsc4py import PETSc

from puq_hpc.errors import InputError, SolveError
from puq_hpc.hints import Floats
from puq_hpc.pde.budget import Budget
from puq_hpc.pde.compat import option_used
from puq_hpc.pde.discrete import Discrete
from puq_hpc.pde.engine import Engine
from puq_hpc.pde.petsc import best_ordering, reason_name
from puq_hpc.pde.problem import Energy, Solver
from puq_hpc.pde.quantities import Functional, Linear, Outflow
from puq_hpc.pde.sharing import Shared
from puq_hpc.pde.space import assemble_vector, fill
from puq_hpc.sampling.collective import together
from puq_hpc.sampling.loop import Block

_PREFIXES = (f"puq{number}_" for number in itertools.count())


@contextmanager
def plain_engine(discrete: Discrete, options: Solver, budget: Budget) -> Iterator[Engine]:
    """Yield the solver, and destroy its PETSc objects afterwards. Collective."""
    space, terms = discrete.space, len(discrete.terms)
    team, shape = space.team, (terms, len(space.cells), discrete.projector.size)
    with Shared(team, 8 * math.prod(shape)) as shared, ExitStack() as objects:
        budget.require(shared=8 * math.prod(shape), own=60 * space.dofs.size * space.dofs.shape[1])
        table, ratios = shared.empty(*shape), shared.empty(terms - 1)
        with together(team.world):
            if shared.comm.rank == 0:
                table[0] = discrete.mean
            for j, projection, ratio in discrete.modes(shared.part(range(1, terms))):
                table[j], ratios[j - 1] = projection, ratio
        shared.publish()
        sampler = _Sampler(discrete, options, table, objects)
        with together(team.world):  # a failed solve fails on the whole of its group
            size, load_norm, norms = sampler.begin()
        unknowns = int(space.total(np.count_nonzero(~discrete.boundary.fixed[: sampler.own])))
        yield Engine(
            sampler.solve,
            batch=16 if unknowns < 2000 else 1,
            unknowns=unknowns,
            ratios=np.max(team.group.allgather(ratios), axis=0),
            size=size,
            load_norm=load_norm,
            norms=norms,
            centre=sampler.centre,
            cost=(5e-4 + 1.5e-6 * unknowns, 5e-10 * len(space.data.cells) * shape[2]),
            details={"method": "plain", "petsc": sampler.settings},
        )


class _Sampler:
    """Solves for the step from `start`, so that Dirichlet values never dominate a residual."""

    def __init__(self, discrete: Discrete, options: Solver, table: Floats, objects: ExitStack):
        self.discrete, self.options, self.table = discrete, options, table
        space, boundary = discrete.space, discrete.boundary
        self.own = space.V.dofmap.index_map.size_local
        self.u = dolfinx.fem.Function(space.V)
        self.action = space.compile(space.energy(self.u, ufl.TestFunction(space.V)))
        fixed = np.flatnonzero(boundary.fixed).astype(np.int32)
        self.conditions = [dolfinx.fem.dirichletbc(0.0, fixed, space.V)]
        self.start = boundary.start
        self.centre: Floats | None = None

        self.A = dolfinx.fem.petsc.create_matrix(discrete.stiffness)
        self.x, self.b = self.A.createVecs()
        self.rest = self.b.duplicate()
        self.ksp = PETSc.KSP().create(space.mesh.comm)
        for item in (self.A, self.x, self.b, self.rest, self.ksp):
            objects.callback(item.destroy)
        self.A.setOption(PETSc.Mat.Option.SPD, True)
        self.ksp.setOperators(self.A)
        self.settings = _settings(options, space.data.dimension, space.mesh.comm)
        self.prefix, self.database = next(_PREFIXES), PETSc.Options()
        self.ksp.setOptionsPrefix(self.prefix)
        for name, value in self.settings.items():
            self.database[self.prefix + name] = value
            objects.callback(self.database.delValue, self.prefix + name)

    def begin(self) -> tuple[float, float, Floats]:
        """Solve the mean field's problems, which also tries the options. See `Engine`."""
        discrete, space = self.discrete, self.discrete.space
        try:
            self.ksp.setFromOptions()
            self._sample(np.zeros(0))
        except PETSc.Error as error:
            raise InputError(
                f"solver.petsc: PETSc refuses the options {self.settings}: "
                f"{str(error).splitlines()[-1].removeprefix('[0] ')} Correct or remove them."
            ) from None
        except SolveError as error:
            raise SolveError(f"The mean field's problem: {error}") from None
        for name in self.options.petsc:
            if not option_used(self.prefix + name):
                raise InputError(
                    f"solver.petsc.{name}: PETSc has no use for this option with the solver that "
                    "the others choose. Check its spelling, or remove it."
                )
        self.start = self.u.x.array.copy()
        size = math.sqrt(max(self._value(Energy()), 0))
        if discrete.nodal is not None:
            self.centre = space.total(discrete.nodal.times(self.start))
        slopes = [self._slope(item) for item in discrete.functionals]
        norms = [2 * size if slope is None else self._norm(slope) for slope in slopes]
        return size, self._norm(discrete.load), np.array(norms)

    def solve(self, thetas: Floats) -> Block:
        """Return the quantities for each row of Θ."""
        discrete = self.discrete
        values = np.empty((len(thetas), len(discrete.functionals)))
        sums = None if self.centre is None else np.zeros((2, len(self.centre)))
        for row, theta in enumerate(thetas):
            try:
                self._sample(theta)
            except SolveError as error:
                raise SolveError(str(error), row) from None
            values[row] = [self._value(item) for item in discrete.functionals]
            if discrete.nodal is not None and sums is not None:
                change = discrete.nodal.times(self.u.x.array - self.start)
                sums += change, change * change
        if sums is not None:  # each node's row is on one rank, so the sum is exact
            discrete.space.team.group.Allreduce(MPI.IN_PLACE, sums)
        return Block(values, sums)

    def _sample(self, theta: Floats) -> None:
        discrete = self.discrete
        modes = np.tensordot(theta, self.table[1 : len(theta) + 1], axes=1)
        fill(discrete.space.coefficient, self.table[0] + modes)
        self.A.zeroEntries()
        dolfinx.fem.petsc.assemble_matrix(self.A, discrete.stiffness, bcs=self.conditions)
        self.A.assemble()
        self.u.x.array[:] = self.start
        self._solve(discrete.load - assemble_vector(self.action))
        self.u.x.array[: self.own] += self.x.array_r
        self.u.x.scatter_forward()

    def _solve(self, functional: Floats) -> None:
        summed = self.discrete.space.summed(functional)
        self.b.array[:] = np.where(self.discrete.boundary.fixed, 0, summed)[: self.own]
        self.x.zeroEntries()
        self.ksp.solve(self.b, self.x)
        reason = self.ksp.getConvergedReason()
        if reason == PETSc.KSP.ConvergedReason.CONVERGED_ITS:  # PETSc has tested nothing
            self.A.mult(self.x, self.rest)
            self.rest.axpy(-1, self.b)
            if not self.rest.norm() <= math.sqrt(self.options.tolerance) * self.b.norm():
                raise SolveError(
                    f"it left a relative residual of {self.rest.norm() / self.b.norm():.1g}. "
                    "Change solver.petsc; for an ill-conditioned matrix, use solver.method = "
                    '"batched".'
                )
        if reason < 0:
            raise SolveError(
                f"the solve did not converge in {self.ksp.getIterationNumber()} iterations "
                f"({reason_name(reason)}). Raise solver.max_iterations, or change solver.petsc."
            )

    def _norm(self, functional: Floats) -> float:
        self._solve(functional)
        return math.sqrt(max(self.b.dot(self.x), 0))

    def _slope(self, item: Functional) -> Floats | None:
        if isinstance(item, Outflow):
            return assemble_vector(item.form)
        return item.weights if isinstance(item, Linear) else None

    def _value(self, item: Functional) -> float:
        space, u, slope = self.discrete.space, self.u.x.array, self._slope(item)
        if isinstance(item, Linear):
            return space.total(float(item.weights @ u))
        u = u - self.discrete.boundary.level  # the rest vanish on constants, but for rounding
        value = space.total(float((assemble_vector(self.action) if slope is None else slope) @ u))
        return value + (item.offset if isinstance(item, Outflow) else 0)


def _settings(options: Solver, dimension: int, comm: MPI.Comm) -> Mapping[str, str]:
    """Return the user's options over the defaults: Cholesky if it is cheap, else multigrid."""
    settings = {"ksp_rtol": repr(options.tolerance), "ksp_atol": "0"}
    settings["ksp_max_it"] = str(options.max_iterations)
    if "pc_type" in options.petsc:
        direct = options.petsc["pc_type"] in ("lu", "cholesky")
        settings["ksp_type"] = "preonly" if direct else "cg"
    elif comm.size == 1 and dimension < 3 and "ksp_type" not in options.petsc:
        settings |= {"ksp_type": "preonly", "pc_type": "cholesky"}
        settings["pc_factor_mat_ordering_type"] = best_ordering()
    else:
        settings |= {"ksp_type": "cg", "pc_type": "gamg"}
    return {**settings, **options.petsc}
