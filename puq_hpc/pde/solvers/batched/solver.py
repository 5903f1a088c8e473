"""Set the batched solver up, and take a batch of samples through it."""

import gc
import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace

import numpy as np

from puq_hpc.parallel.collective import on_root
from puq_hpc.parallel.shared_memory import SharedMemory
from puq_hpc.pde.fem.discrete import Discrete
from puq_hpc.pde.fem.quantities import Outflow
from puq_hpc.pde.memory_budget import MemoryBudget, space_bytes
from puq_hpc.pde.petsc import reason_name
from puq_hpc.pde.solvers.batched import cg
from puq_hpc.pde.solvers.batched.choice import Candidate, batch_bytes, choose_preconditioner
from puq_hpc.pde.solvers.batched.edges import edges_of, pseudo_random
from puq_hpc.pde.solvers.batched.graph import graph_of
from puq_hpc.pde.solvers.batched.kernels import (
    BLOCK,
    FILES,
    LANES,
    Call,
    compile_all,
    kernel,
    lanes,
)
from puq_hpc.pde.solvers.batched.mean import BatchedMean, NotConverged
from puq_hpc.pde.solvers.batched.system import System, tabulate
from puq_hpc.pde.solvers.interface import ParametricSolver, SolverDetails
from puq_hpc.pde.solvers.junctions import flux_terms
from puq_hpc.pde.solvers.sensitivity import FluxTerms, Sensitivity, sensitivity
from puq_hpc.pde.solvers.units import datum_of, matrix_scale
from puq_hpc.problem import Energy, ParameterLaw, SolverOptions
from puq_hpc.sampling.worker import BatchValues
from puq_hpc.support import memory
from puq_hpc.support.errors import SolveError
from puq_hpc.support.types import Floats


@dataclass(frozen=True, eq=False)
class Tabulated:
    """A system whose table is `scale` times the matrices, and which is solved for u − `datum`."""

    system: System
    law: ParameterLaw
    scale: float
    datum: float
    fluxes: dict[int, FluxTerms]  # in the system's numbering


@contextmanager
def batched_solver(
    discrete: Discrete, options: SolverOptions, budget: MemoryBudget
) -> Iterator[ParametricSolver]:
    """Yield the solver. Collective."""
    with ExitStack() as held:
        tabulated, shared = _tabulated(discrete, budget, held)
        del discrete  # so that DOLFINx's memory is free before the batch needs it
        system = tabulated.system
        if len(system.ends) > 50_000:  # else it takes longer than it is worth
            gc.collect()
            memory.release()
        sampler = Sampler(tabulated, options)
        held.callback(sampler.solver.destroy)
        batch = sampler.solver.batch
        candidate, iterations = choose_preconditioner(
            system, batch, options, budget, shared, sampler.trial
        )
        sampler.use(candidate)
        if (mean := sampler.mean) is None:
            raise SolveError(f"The mean field's problem: {sampler.failure()}")
        work = candidate.cost(iterations or options.max_iterations) + 60_000 + 20 * len(batch.x)
        yield ParametricSolver(
            sampler.solve,
            batch=LANES,
            unknowns=system.graph.n,
            ratios=system.ratios.copy(),
            size=mean.size,
            norms=mean.norms,
            constants=mean.constants,
            errors=mean.errors(options.tolerance),
            centre=None if system.nodal is None else sampler.centre + tabulated.datum,
            cost=(1e-9 * work / LANES, 0.6e-9 * len(system.ends) / LANES),
            details=SolverDetails(
                "batched", {"preconditioner": candidate.name, "iterations": iterations}
            ),
        )


def _tabulated(
    discrete: Discrete, budget: MemoryBudget, held: ExitStack
) -> tuple[Tabulated, SharedMemory]:
    space = discrete.space
    on_root(space.comms.world, compile_all)
    edges = edges_of(discrete)
    table = (8 * len(discrete.terms) + 40) * len(edges.ends)
    shared = held.enter_context(SharedMemory(space.comms, table + 1000 * space.size))
    graph = shared.once(lambda: graph_of(int((~discrete.boundary.fixed).sum()), edges.ends))
    batch = batch_bytes(graph, len(edges.ends), space.size)
    budget.require(own=max(batch, space_bytes(space.data, space.degree)), shared=table)
    scale, dof = matrix_scale(discrete), np.argsort(edges.number)
    scaled = replace(edges, weights=lambda coefficients: scale * edges.weights(coefficients))
    system, fluxes = tabulate(discrete, scaled, graph, shared), {}
    for i, item in enumerate(discrete.functionals):
        if isinstance(item, Outflow):
            found = flux_terms(discrete, item, system.fluxes[i].rows, system.ratios)
            fluxes[i] = replace(found, lift=found.lift[dof], junction=found.junction[dof])
    return Tabulated(system, discrete.bounds.law, scale, datum_of(discrete), fluxes), shared


class Sampler:
    """Assembles, solves and evaluates a batch. Each solve starts from the mean field's u₀."""

    def __init__(self, tabulated: Tabulated, options: SolverOptions) -> None:
        self.tabulated, self.options = tabulated, options
        self.system = system = tabulated.system
        (blocks, terms, _), dofs = system.table.shape, len(system.load)
        self.solver = cg.BatchKSP(batch := cg.Batch(system.graph, blocks * BLOCK, dofs))
        self.candidate: Candidate | None = None
        self.mean: Sensitivity | None = None
        self.u0, self.offsets = np.empty(dofs), np.zeros((system.linear.height, 1))
        self._pairings: dict[int, Call] = {}
        self.theta, self.used = lanes(terms), np.ones(1, dtype=np.int64)
        self.theta[0] = 1
        self.values, (self.energy, self.live) = lanes(system.linear.height), lanes(2)
        table, x, ends = system.table, batch.x, system.ends
        self._assemble = kernel(
            "operator.assemble", blocks, terms, self.used, table, self.theta, batch.weight
        )
        self._spread = kernel("operator.spread", dofs, self.u0, x)
        self._linear = kernel("operator.multiply", len(self.values), *system.linear, x, self.values)
        self._energy = kernel("operator.energy", len(ends), ends, batch.weight, x, self.energy)
        self.centre = np.empty(0 if system.nodal is None else system.nodal.height)
        if system.nodal is not None:
            self._moments = FILES["operator"].bind_first(
                "moments", len(self.centre), *system.nodal, x, self.centre, self.live
            )

    def use(self, candidate: Candidate) -> None:
        """Take up a preconditioner, having let go of the last."""
        if candidate is not self.candidate:
            vars(self.solver.method).pop("preconditioner", None)
            self.candidate, self.solver.method.preconditioner = candidate, candidate.make()

    def trial(self, candidate: Candidate, most: int) -> int | None:
        """Return the iterations of a typical batch, or None if it needs more than `most`."""
        self.use(candidate)
        if self.mean is None and not self._solve_mean():
            return None
        thetas = self.tabulated.law.theta(pseudo_random((LANES, len(self.theta) - 1)))
        return self.solver.ksp.getIterationNumber() if self._run(thetas, most) else None

    def solve(self, thetas: Floats) -> BatchValues:
        """Return the quantities for each row of Θ, and the sums for the fields of u."""
        system, x, count = self.system, self.solver.batch.x, len(thetas)
        if not self._run(thetas, self.options.max_iterations):
            raise SolveError(self.failure(), int(self.solver.method.unsolved.argmax()))
        self._linear()
        used, scale = self.used[0], self.tabulated.scale
        for i, flux in system.fluxes.items():
            self._pairings[i]()
            junction = (flux.rows[:used] @ x[flux.support] * self.theta[:used]).sum(axis=0)
            self.values[i] = junction - self.values[i] / scale
        if system.energies:
            self._energy()
            self.values[system.energies] = self.energy / scale
        self.values += self.offsets
        sums = None
        if system.nodal is not None:
            self.live[:] = np.arange(LANES) < count
            self._moments(sums := np.empty((2, len(self.centre))))
        return BatchValues(self.values[:, :count].T.copy(), sums)

    def failure(self) -> str:
        """Return why the last solve failed, and what to do."""
        ksp, name = self.solver.ksp, self.candidate.name if self.candidate else ""
        outcome = reason_name(ksp.getConvergedReason())
        remedy = "Raise solver.max_iterations or solver.tolerance"
        if "INDEFINITE" in outcome:
            remedy = (
                "Check that the coefficient stays positive between the mesh's nodes, and that no "
                "region is enclosed by one where it is over 1e14 times smaller"
            )
        return (
            f"the solve did not converge in {ksp.getIterationNumber()} iterations ({outcome}, "
            f"preconditioner '{name}'). {remedy}, or set another solver.preconditioner."
        )

    def _run(self, thetas: Floats, most: int) -> bool:
        count, terms = thetas.shape
        self.used[0] = terms + 1
        self.theta[1 : terms + 1, :count] = thetas.T
        self.theta[1 : terms + 1, count:] = 0
        self._assemble()
        self._spread()
        return self.solver.run(self.options.tolerance, most)

    def _solve_mean(self) -> bool:
        """Find u₀ and the quantities' sensitivity, and make the batch ready for samples."""
        system, batch, datum = self.system, self.solver.batch, self.tabulated.datum
        scale, most = self.tabulated.scale, max(self.options.max_iterations, 500)
        self.used[0] = 1
        self._assemble()
        problem = BatchedMean(system, self.solver, scale, most)
        quantities = [self._quantity(i) for i in range(system.linear.height)]
        try:
            mean = sensitivity(problem, system.load, system.start - datum, datum, quantities)
        except NotConverged:
            return False
        for i, item in enumerate(quantities):
            if isinstance(item, FluxTerms):
                self.offsets[i] = item.offset + problem.dot(system.load, mean.lifts[i])
                arrays = (system.ends, batch.weight, mean.lifts[i], batch.x, self.values[i])
                self._pairings[i] = kernel("flux.pairing", len(system.ends), *arrays)
            elif not isinstance(item, Energy):
                self.offsets[i] = datum * item.sum()
        self.mean, self.u0[:] = mean, mean.u0
        batch.b[:], batch.unit[:] = scale * system.load[:, None], math.sqrt(scale) * mean.size or 1
        if system.nodal is not None:
            self.centre[:] = system.nodal.times(self.u0)
        return True

    def _quantity(self, i: int) -> Floats | FluxTerms | Energy:
        if i in self.system.energies:
            return Energy()
        if i in self.tabulated.fluxes:
            return self.tabulated.fluxes[i]
        linear, weights = self.system.linear, np.zeros(len(self.u0))
        row = slice(linear.start[i], linear.start[i + 1])
        weights[linear.column[row]] = linear.value[row]
        return weights
