"""The method "plain": DOLFINx assembles every sample, and a PETSc KSP solves it.

It takes any PETSc options, and it is the one that runs on a mesh partitioned over a group.
"""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from mpi4py import MPI

import numpy as np

from puq_hpc.parallel.collective import collective_errors
from puq_hpc.parallel.shared_memory import SharedMemory
from puq_hpc.pde.fem.discrete import Discrete
from puq_hpc.pde.fem.quantities import Functional, Linear, Outflow
from puq_hpc.pde.fem.space import assemble_vector, fill
from puq_hpc.pde.memory_budget import MemoryBudget
from puq_hpc.pde.solvers.assembled import MOST_STEPS, UNREFINED, Assembled
from puq_hpc.pde.solvers.batched.edges import pseudo_random
from puq_hpc.pde.solvers.interface import ParametricSolver, SolverDetails
from puq_hpc.pde.solvers.junctions import flux_terms
from puq_hpc.pde.solvers.sensitivity import FluxTerms, rounding_norm, sensitivity
from puq_hpc.pde.solvers.units import datum_of
from puq_hpc.problem import Energy, SolverOptions
from puq_hpc.sampling.worker import BatchValues
from puq_hpc.support.errors import SolveError
from puq_hpc.support.types import Floats


@contextmanager
def petsc_solver(
    discrete: Discrete, options: SolverOptions, budget: MemoryBudget
) -> Iterator[ParametricSolver]:
    """Yield the solver, and destroy its PETSc objects afterwards. Collective."""
    space, terms = discrete.space, len(discrete.terms)
    comms, shape = space.comms, (terms, len(space.cells), discrete.projector.size)
    with SharedMemory(comms, 8 * math.prod(shape)) as shared, ExitStack() as objects:
        budget.require(shared=8 * math.prod(shape), own=60 * space.dofs.size * space.dofs.shape[1])
        table, ratios = shared.empty(*shape), shared.empty(terms - 1)
        with collective_errors(comms.world):
            if shared.comm.rank == 0:
                table[0] = discrete.mean
            for j, projection, ratio in discrete.modes(shared.part(range(1, terms))):
                table[j], ratios[j - 1] = projection, ratio
        shared.publish()
        ratios = np.max(comms.group.allgather(ratios), axis=0)
        quantities = [_terms(discrete, item, table, ratios) for item in discrete.functionals]
        matrix = Assembled(discrete, options, objects)
        with collective_errors(comms.world):  # a failed solve fails on the whole of its group
            sampler = _Sampler(discrete, matrix, table, quantities)
        unknowns = int(space.total(np.count_nonzero(~discrete.boundary.fixed[: matrix.own])))
        yield ParametricSolver(
            sampler.solve,
            batch=16 if unknowns < 2000 else 1,
            unknowns=unknowns,
            ratios=ratios,
            size=sampler.mean.size,
            norms=sampler.mean.norms,
            constants=sampler.mean.constants,
            errors=sampler.errors,
            centre=sampler.centre,
            cost=(5e-4 + 1.5e-6 * unknowns, 5e-10 * len(space.data.cells) * shape[2]),
            details=SolverDetails("plain", {"petsc": matrix.settings}),
        )


def _terms(
    discrete: Discrete, item: Functional, table: Floats, ratios: Floats
) -> Floats | FluxTerms | Energy:
    """Return a quantity as `sensitivity` takes it. Collective."""
    if isinstance(item, Linear):
        return discrete.space.summed(item.weights)
    if isinstance(item, Energy):
        return item
    rows = np.zeros((len(table), len(item.support)))
    for j in range(len(table) if discrete.space.anywhere(len(item.cells)) else 0):
        fill(discrete.space.coefficient, table[j])
        rows[j] = assemble_vector(item.form)[item.support]
    return flux_terms(discrete, item, rows, ratios)


class _Sampler:
    """Solves for the step from u₀, so that Dirichlet values never dominate a residual."""

    def __init__(
        self,
        discrete: Discrete,
        matrix: Assembled,
        table: Floats,
        quantities: list[Floats | FluxTerms | Energy],
    ) -> None:
        self.discrete, self.matrix, self.table = discrete, matrix, table
        space, datum, self.quantities = discrete.space, datum_of(discrete), quantities
        self.load, self.datum = space.summed(discrete.load), datum
        matrix.assemble(table[0])
        try:
            start = discrete.boundary.start - datum
            matrix.try_options(self.load, start)
            self.mean = sensitivity(matrix, self.load, start, datum, quantities)
        except SolveError as error:
            raise SolveError(f"The mean field's problem: {error}") from None
        self.errors, self.refines = self.mean.errors(matrix.options.tolerance), False
        try:
            self._trial()
        except SolveError as error:
            raise SolveError(f"A trial sample: {error}") from None
        self.centre: Floats | None = None
        if discrete.nodal is not None:
            self.centre = space.total(discrete.nodal.times(self.mean.u0)) + datum

    def solve(self, thetas: Floats) -> BatchValues:
        """Return the quantities for each row of Θ."""
        discrete = self.discrete
        values = np.empty((len(thetas), len(discrete.functionals)))
        sums = None if self.centre is None else np.zeros((2, len(self.centre)))
        for row, amplitudes in enumerate(thetas):
            self._assemble(amplitudes)
            try:
                u = self.matrix.step(self.load, self.mean.u0)[0]
                u = self._refined(u) if self.refines else u
            except SolveError as error:
                raise SolveError(str(error), row) from None
            values[row] = self._values(u)
            if discrete.nodal is not None and sums is not None:
                change = discrete.nodal.times(u - self.mean.u0)
                sums += change, change * change
        if sums is not None:  # each node's row is on one rank, so the sum is exact
            discrete.space.comms.group.Allreduce(MPI.IN_PLACE, sums)
        return BatchValues(values, sums)

    def _assemble(self, amplitudes: Floats) -> None:
        modes = np.tensordot(amplitudes, self.table[1 : len(amplitudes) + 1], axes=1)
        self.matrix.assemble(self.table[0] + modes)

    def _trial(self) -> None:
        """See whether one solve is enough for a typical sample: a second measures its error.

        A stopping test of the user's is respected. What it or rounding leaves goes into `errors`,
        with a margin for the other samples.
        """
        matrix, size = self.matrix, self.mean.size
        self._assemble(self.discrete.bounds.law.theta(pseudo_random((len(self.table) - 1,))))
        u, change, moved = self._again(matrix.step(self.load, self.mean.u0)[0])
        if not size or (self._small(change, u) and (moved <= self.errors).all()):
            return
        if {"ksp_rtol", "ksp_atol"} & matrix.options.petsc.keys():
            self.errors = self.mean.errors(matrix.options.tolerance + 10 * change / size)
        else:
            self.refines, moved = True, self._again(self._refined(u))[2]
            self.errors = np.where(moved > self.errors, 10 * moved, self.errors)

    def _refined(self, u: Floats) -> Floats:
        """Solve for the residual until the changes are within the errors, or are rounding."""
        before = math.inf
        for _ in range(MOST_STEPS):
            u, change, moved = self._again(u)
            if self._small(change, u) and ((moved <= self.errors).all() or change >= before):
                return u
            before = change
        raise SolveError(UNREFINED)

    def _again(self, u: Floats) -> tuple[Floats, float, Floats]:
        """Return u after one more solve, the norm of its change, and the quantities' changes."""
        better, change = self.matrix.step(self.load, u)
        return better, change, np.abs(self._values(better) - self._values(u))

    def _small(self, change: float, u: Floats) -> bool:
        allowed = self.matrix.options.tolerance * self.mean.size
        return change <= allowed + rounding_norm(self.matrix, u)

    def _values(self, u: Floats) -> Floats:
        matrix, items = self.matrix, self.discrete.functionals
        flows = u if all(isinstance(item, Linear) for item in items) else matrix.apply(u)
        values = np.empty(len(items))
        for i, (item, terms) in enumerate(zip(items, self.quantities, strict=True)):
            if isinstance(terms, np.ndarray):
                values[i] = matrix.dot(terms, u + self.datum)
            elif isinstance(item, Outflow):
                junction = matrix.space.total(float(assemble_vector(item.form) @ u))
                residual = matrix.dot(self.load - flows, self.mean.lifts[i])
                values[i] = item.offset + residual + junction
            else:
                values[i] = matrix.dot(flows, u)
        return values
