"""The method "plain": DOLFINx assembles every sample, and a PETSc KSP solves it.

It takes any PETSc options, and it is the one that runs on a mesh partitioned over a group.
"""

import math
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager

from mpi4py import MPI

import numpy as np

from puq_hpc.parallel.collective import collective_errors
from puq_hpc.pde.fem.discrete import Discrete
from puq_hpc.pde.fem.quantities import Functional, Linear, Outflow
from puq_hpc.pde.fem.space import assemble_vector
from puq_hpc.pde.memory_budget import MemoryBudget
from puq_hpc.pde.solvers.assembled import MOST_STEPS, UNREFINED, Assembled
from puq_hpc.pde.solvers.batched.edges import pseudo_random
from puq_hpc.pde.solvers.interface import OUT_OF_RANGE, ParametricSolver, SolverDetails
from puq_hpc.pde.solvers.junctions import flux_terms, junction_rows
from puq_hpc.pde.solvers.plain_samples import PlainAssembler, assembler_for
from puq_hpc.pde.solvers.samples import Quantity, outlying_thetas, over_trials, own_quantity
from puq_hpc.pde.solvers.sensitivity import (
    ROUNDING,
    FluxTerms,
    Sensitivity,
    energy_norm,
    rounding_norm,
    sensitivity,
)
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
        samples = assembler_for(
            discrete, budget, 60 * space.dofs.size * space.dofs.shape[1], objects
        )
        quantities = [_terms(discrete, item, samples) for item in discrete.functionals]
        matrix = Assembled(discrete, options, objects, samples.forms)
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


def _terms(discrete: Discrete, item: Functional, samples: PlainAssembler) -> Quantity:
    """Return a quantity as `sensitivity` takes it. Collective."""
    if isinstance(item, Linear):
        return discrete.space.summed(item.weights)
    if isinstance(item, Energy):
        return item
    table = discrete.coefficient[None] if samples.table is None else samples.table
    return flux_terms(discrete, item, junction_rows(discrete, item, table), samples.ratios)


class _Sampler:
    """Solves for the step from u₀, so that Dirichlet values never dominate a residual."""

    def __init__(
        self,
        discrete: Discrete,
        matrix: Assembled,
        samples: PlainAssembler,
        quantities: list[Quantity],
    ) -> None:
        self.discrete, self.matrix, self.samples = discrete, matrix, samples
        problem, space, datum = discrete.problem, discrete.space, datum_of(discrete)
        self.near = problem.law.link.linear and not problem.varied  # every sample is like u₀
        self.datum, self.central = datum, (space.summed(discrete.load), quantities)
        self.sizes: Floats | None = None  # of the coefficient in each cell, for Θ = 0
        self.anchored = space.anywhere(discrete.boundary.fixed.any())
        self.start = discrete.boundary.start - datum if self.anchored else np.zeros(space.size)
        try:
            start = self._assemble(np.zeros(0))
            matrix.try_options(self.load, start)
            self.mean = self._sensitivity(start, None)
        except SolveError as error:
            raise SolveError(f"The mean field's problem: {error}") from None
        self.start, self.refines = self.mean.u0, False
        try:
            if problem.varied:
                thetas = outlying_thetas(problem.inputs)
                trials = [self._sensitivity(self._assemble(t), self.mean.lifts) for t in thetas]
                self.mean = over_trials(self.mean, trials)
            self.errors = self.mean.errors(matrix.options.tolerance)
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
                u = self._solved(amplitudes)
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

    def _assemble(self, amplitudes: Floats) -> Floats:
        """Take up a sample's matrix, load and quantities, and return where its solve starts."""
        coefficient, mass, data, self.junctions = self.samples.sample(amplitudes)
        space = self.matrix.space
        sizes, gain = coefficient.reshape(len(coefficient), -1)[:, 0], 1.0
        if self.sizes is None:
            self.sizes = sizes
        elif not self.near:
            ratios = sizes / self.sizes
            if space.anywhere(not ((ratios > 1e-300) & (ratios < 1e300)).all()):
                raise SolveError(OUT_OF_RANGE)
            least = space.comms.group.allreduce(ratios.min(), op=MPI.MIN)
            gain = 4.0 ** -round(math.log2(least) / 2)
        self.matrix.assemble(coefficient, mass, gain)
        load, quantities = self.central
        self.given = load if data.load is None else space.summed(data.load[:, 0])
        self.load = self.given - self.datum * self.matrix.row_sums  # for u − datum
        weights = {i: space.summed(found[:, 0]) for i, found in data.weights.items()}
        self.quantities = [
            own_quantity(item, weights.get(i), data.offsets.get(i))
            for i, item in enumerate(quantities)
        ]
        start = self.start.copy()
        if data.dirichlet is not None:
            start[self.matrix.fixed] = data.dirichlet[:, 0] - self.datum
        return start

    def _solved(self, amplitudes: Floats) -> Floats:
        start = self._assemble(amplitudes)
        return self.matrix.step(self.load, start)[0]

    def _sensitivity(self, start: Floats, lifts: Mapping[int, Floats] | None) -> Sensitivity:
        return sensitivity(self.matrix, self.given, start, self.datum, self.quantities, lifts)

    def _trial(self) -> None:
        """See whether one solve is enough for a typical sample: a second measures its error.

        A stopping test of the user's is respected. What it or rounding leaves goes into `errors`,
        with a margin for the other samples.
        """
        matrix, stops = self.matrix, {"ksp_rtol", "ksp_atol"} & self.matrix.options.petsc.keys()
        if not self.near and not stops:  # no sample is typical of the tails
            self.refines = True
            return
        inputs = self.discrete.problem.inputs
        theta = inputs.theta(pseudo_random((1, inputs.count)))[0]
        u, change, moved = self._again(self._solved(theta))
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
            settled = not self.near or (moved <= self.errors).all() or change >= before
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
        return self.mean.size if self.near else energy_norm(self.matrix, u)

    def _small(self, change: float, u: Floats) -> bool:
        allowed = self.matrix.options.tolerance * self._size(u)
        return change <= allowed + rounding_norm(self.matrix, u) + self._drift()

    def _drift(self) -> float:
        """Return the norm of the constant that rounding adds to u, with no Dirichlet part."""
        if self.anchored:
            return 0.0
        dot, ones = self.matrix.dot, np.ones(len(self.load))
        noise = ROUNDING * dot(np.abs(self.given), ones) * math.sqrt(dot(ones, ones))
        return noise / math.sqrt(dot(self.matrix.row_sums, ones))

    def _values(self, u: Floats) -> Floats:
        matrix, items = self.matrix, self.discrete.functionals
        flows = u if all(isinstance(item, Linear) for item in items) else matrix.apply(u)
        values = np.empty(len(items))
        for i, (item, terms) in enumerate(zip(items, self.quantities, strict=True)):
            if isinstance(terms, np.ndarray):
                values[i] = matrix.dot(terms, u + self.datum)
            elif isinstance(item, Outflow) and isinstance(terms, FluxTerms):
                row = self.junctions[i] if self.junctions else assemble_vector(item.form)
                junction = matrix.space.total(float(row @ u))
                residual = matrix.dot(self.load - flows, self.mean.lifts[i])
                given = terms.offset + matrix.dot(terms.surface, u + self.datum)
                values[i] = given + residual + junction
            else:
                values[i] = matrix.dot(flows if matrix.mass is None else matrix.diffusion(u), u)
        return values
