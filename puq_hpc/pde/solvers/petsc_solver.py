"""The method "plain": DOLFINx assembles every sample, and a PETSc KSP solves it.

It takes any PETSc options, and it is the one that runs on a mesh partitioned over a group.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from puq_hpc.parallel.collective import collective_errors
from puq_hpc.parallel.shared_memory import SharedMemory
from puq_hpc.pde.fem.discrete import Discrete
from puq_hpc.pde.fem.pointwise import Interpolation, pointwise_coefficient, table_bytes
from puq_hpc.pde.fem.quantities import Functional, Linear, Outflow
from puq_hpc.pde.fem.space import assemble_vector
from puq_hpc.pde.memory_budget import MemoryBudget, space_bytes
from puq_hpc.pde.solvers.assembled import MOST_STEPS, UNREFINED, Assembled
from puq_hpc.pde.solvers.batched.edges import pseudo_random
from puq_hpc.pde.solvers.interface import OUT_OF_RANGE, ParametricSolver, SolverDetails
from puq_hpc.pde.solvers.junctions import flux_terms, junction_rows
from puq_hpc.pde.solvers.sensitivity import FluxTerms, energy_norm, rounding_norm, sensitivity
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
    space, comms = discrete.space, discrete.space.comms
    with ExitStack() as objects:
        build = _tabulated if discrete.bounds.law.link.linear else _pointwise
        samples = build(discrete, budget, 60 * space.dofs.size * space.dofs.shape[1], objects)
        quantities = [_terms(discrete, item, samples) for item in discrete.functionals]
        matrix = Assembled(discrete, options, objects)
        with collective_errors(comms.world):  # a failed solve fails on the whole of its group
            sampler = _Sampler(discrete, matrix, samples, quantities)
        unknowns = int(space.total(np.count_nonzero(~discrete.boundary.fixed[: matrix.own])))
        yield ParametricSolver(
            sampler.solve,
            batch=16 if unknowns < 2000 else 1,
            unknowns=unknowns,
            ratios=samples.ratios,
            size=sampler.mean.size,
            norms=sampler.mean.norms,
            constants=sampler.mean.constants,
            errors=sampler.errors,
            centre=sampler.centre,
            cost=(5e-4 + 1.5e-6 * unknowns + samples.cost[0], samples.cost[1]),
            details=SolverDetails("plain", {"petsc": matrix.settings}),
        )


class _Samples(NamedTuple):
    """How the coefficient depends on Θ."""

    projected: Callable[[Floats], Floats]  # from a sample's leading Θ_j: (cells, polynomials)
    table: Floats  # the projection for Θ = 0; then each mode's, if the samples are sums of them
    ratios: Floats
    cost: tuple[float, float]


def _tabulated(discrete: Discrete, budget: MemoryBudget, own: float, held: ExitStack) -> _Samples:
    space, terms = discrete.space, len(discrete.terms)
    comms, shape = space.comms, (terms, len(space.cells), discrete.projector.size)
    shared = held.enter_context(SharedMemory(comms, 8 * math.prod(shape)))
    budget.require(shared=8 * math.prod(shape), own=own)
    table, ratios = shared.empty(*shape), shared.empty(terms - 1)
    with collective_errors(comms.world):
        if shared.comm.rank == 0:
            table[0] = discrete.mean
        for j, projection, ratio in discrete.modes(shared.part(range(1, terms))):
            table[j], ratios[j - 1] = projection, ratio
    shared.publish()
    return _Samples(
        lambda theta: table[0] + np.tensordot(theta, table[1 : len(theta) + 1], axes=1),
        table,
        np.max(comms.group.allgather(ratios), axis=0),
        (0.0, 5e-10 * len(space.data.cells) * shape[2]),
    )


def _pointwise(discrete: Discrete, budget: MemoryBudget, own: float, held: ExitStack) -> _Samples:
    space, comms = discrete.space, discrete.space.comms
    own = comms.world.allreduce(own, op=MPI.MAX)
    size = table_bytes(discrete, budget, own + space_bytes(space.data, space.degree))
    shared = held.enter_context(SharedMemory(comms, size + 1000 * len(space.data.cells)))
    found = pointwise_coefficient(discrete, shared, tabulated=size > 0)
    budget.require(shared=comms.world.allreduce(found.nbytes, op=MPI.MAX), own=own)
    points = len(space.data.cells) * len(found.projection)
    each_term = points * (5e-10 if size else 8e-9)
    if isinstance(found.modes, Interpolation):
        each_term = 5e-10 * found.modes.values.shape[1]
    centre = found.projected(np.zeros(0))[None]
    return _Samples(found.projected, centre, discrete.bounds.beta, (1e-8 * points, each_term))


def _terms(discrete: Discrete, item: Functional, samples: _Samples) -> Floats | FluxTerms | Energy:
    """Return a quantity as `sensitivity` takes it. Collective."""
    if isinstance(item, Linear):
        return discrete.space.summed(item.weights)
    if isinstance(item, Energy):
        return item
    return flux_terms(discrete, item, junction_rows(discrete, item, samples.table), samples.ratios)


class _Sampler:
    """Solves for the step from u₀, so that Dirichlet values never dominate a residual."""

    def __init__(
        self,
        discrete: Discrete,
        matrix: Assembled,
        samples: _Samples,
        quantities: list[Floats | FluxTerms | Energy],
    ) -> None:
        self.discrete, self.matrix, self.samples = discrete, matrix, samples
        self.linear = discrete.bounds.law.link.linear
        space, datum, self.quantities = discrete.space, datum_of(discrete), quantities
        self.load, self.datum = space.summed(discrete.load), datum
        matrix.assemble(samples.table[0])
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
            try:
                self._assemble(amplitudes)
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
        coefficient, gain = self.samples.projected(amplitudes), 1.0
        if not self.linear:
            ratios = coefficient[:, 0] / self.samples.table[0, :, 0]
            if self.matrix.space.anywhere(not ((ratios > 1e-300) & (ratios < 1e300)).all()):
                raise SolveError(OUT_OF_RANGE)
            least = self.matrix.space.comms.group.allreduce(ratios.min(), op=MPI.MIN)
            gain = 4.0 ** -round(math.log2(least) / 2)
        self.matrix.assemble(coefficient, gain)

    def _trial(self) -> None:
        """See whether one solve is enough for a typical sample: a second measures its error.

        A stopping test of the user's is respected. What it or rounding leaves goes into `errors`,
        with a margin for the other samples.
        """
        matrix, stops = self.matrix, {"ksp_rtol", "ksp_atol"} & self.matrix.options.petsc.keys()
        if not self.linear and not stops:  # no sample is typical of the tails
            self.refines = True
            return
        self._assemble(self.discrete.bounds.law.theta(pseudo_random(self.samples.ratios.shape)))
        u, change, moved = self._again(matrix.step(self.load, self.mean.u0)[0])
        if not (size := self._size(u)) or (self._small(change, u) and (moved <= self.errors).all()):
            return
        if stops:
            self.errors = self.mean.errors(matrix.options.tolerance + 10 * change / size)
        else:
            self.refines, moved = True, self._again(self._refined(u))[2]
            self.errors = np.where(moved > self.errors, 10 * moved, self.errors)

    def _refined(self, u: Floats) -> Floats:
        """Solve for the residual until the changes are within the errors, or are rounding."""
        before = math.inf
        for _ in range(MOST_STEPS):
            u, change, moved = self._again(u)
            settled = not self.linear or (moved <= self.errors).all() or change >= before
            if self._small(change, u) and settled:
                return u
            before = change
        raise SolveError(UNREFINED)

    def _again(self, u: Floats) -> tuple[Floats, float, Floats]:
        """Return u after one more solve, the norm of its change, and the quantities' changes."""
        better, change = self.matrix.step(self.load, u)
        return better, change, np.abs(self._values(better) - self._values(u))

    def _size(self, u: Floats) -> float:
        """Return the norm to which the tolerance is relative."""
        return self.mean.size if self.linear else energy_norm(self.matrix, u)

    def _small(self, change: float, u: Floats) -> bool:
        allowed = self.matrix.options.tolerance * self._size(u)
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
