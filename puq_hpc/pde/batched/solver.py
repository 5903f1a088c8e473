"""Set the batched solver up, and take a block of samples through it."""

import gc
import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

import numpy as np

from puq_hpc import memory
from puq_hpc.errors import SolveError
from puq_hpc.fields.models import ModelName, theta
from puq_hpc.hints import Floats
from puq_hpc.pde.batched import cg
from puq_hpc.pde.batched.choice import Candidate, batch_bytes, choose
from puq_hpc.pde.batched.edges import edges_of, scattered
from puq_hpc.pde.batched.graph import diagonal, graph_of
from puq_hpc.pde.batched.kernels import BLOCK, LANES, compile_all, kernel, lanes
from puq_hpc.pde.batched.system import System, tabulate
from puq_hpc.pde.budget import Budget, space_bytes
from puq_hpc.pde.discrete import Discrete
from puq_hpc.pde.engine import Engine
from puq_hpc.pde.petsc import reason_name
from puq_hpc.pde.problem import Solver
from puq_hpc.pde.sharing import Shared
from puq_hpc.sampling.collective import on_root
from puq_hpc.sampling.loop import Block


@contextmanager
def batched_engine(
    take: Callable[[], Discrete], options: Solver, budget: Budget
) -> Iterator[Engine]:
    """Yield the solver. Collective.

    `take` hands the problem over, so that DOLFINx's memory is free before the batch needs it.
    """
    with ExitStack() as held:
        system, model, shared = _tabulated(take(), budget, held)
        if len(system.ends) > 50_000:  # else it takes longer than it is worth
            gc.collect()
            memory.release()
        sampler = Sampler(system, options, model)
        held.callback(sampler.solver.destroy)
        batch = sampler.solver.batch
        candidate, iterations = choose(system, batch, options, budget, shared, sampler.trial)
        sampler.use(candidate)
        if sampler.norms is None:
            raise SolveError(f"The mean field's problem: {sampler.failure()}")
        work = candidate.cost(iterations or options.max_iterations) + 60_000 + 20 * len(batch.x)
        yield Engine(
            sampler.solve,
            batch=LANES,
            unknowns=system.graph.n,
            ratios=system.ratios.copy(),
            size=sampler.size,
            load_norm=float(sampler.norms[0]),
            norms=sampler.norms[1:],
            centre=None if system.nodal is None else sampler.centre,
            cost=(1e-9 * work / LANES, 0.6e-9 * len(system.ends) / LANES),
            details={
                "method": "batched",
                "preconditioner": candidate.name,
                "iterations": iterations,
            },
        )


def _tabulated(
    discrete: Discrete, budget: Budget, held: ExitStack
) -> tuple[System, ModelName, Shared]:
    space = discrete.space
    on_root(space.team.world, compile_all)
    edges = edges_of(discrete)
    table = (8 * len(discrete.terms) + 40) * len(edges.ends)
    shared = held.enter_context(Shared(space.team, table + 1000 * space.size))
    graph = shared.once(lambda: graph_of(int((~discrete.boundary.fixed).sum()), edges.ends))
    batch = batch_bytes(graph, len(edges.ends), space.size)
    budget.require(own=max(batch, space_bytes(space.data, space.degree)), shared=table)
    return tabulate(discrete, edges, graph, shared), discrete.bounds.model, shared


class Sampler:
    """Assembles, solves and evaluates a batch. Each solve starts from the mean field's u₀."""

    def __init__(self, system: System, options: Solver, model: ModelName) -> None:
        self.system, self.options, self.model = system, options, model
        (blocks, terms, _), dofs = system.table.shape, len(system.load)
        self.solver = cg.Solver(batch := cg.Batch(system.graph, blocks * BLOCK, dofs))
        self.candidate: Candidate | None = None
        self.norms: Floats | None = None  # of the load, then of the quantities
        self.size, self.u0 = 0.0, np.empty(dofs)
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

    def use(self, candidate: Candidate) -> None:
        """Take up a preconditioner, having let go of the last."""
        if candidate is not self.candidate:
            vars(self.solver.method).pop("preconditioner", None)
            self.candidate, self.solver.method.preconditioner = candidate, candidate.make()

    def trial(self, candidate: Candidate, most: int) -> int | None:
        """Return the iterations of a typical batch, or None if it needs more than `most`."""
        self.use(candidate)
        if self.norms is None and not self._solve_mean():
            return None
        thetas = theta(self.model, scattered((LANES, len(self.theta) - 1)))
        return self.solver.ksp.getIterationNumber() if self._run(thetas, most) else None

    def solve(self, thetas: Floats) -> Block:
        """Return the quantities for each row of Θ, and the sums for the fields of u."""
        system, x, count = self.system, self.solver.batch.x, len(thetas)
        if not self._run(thetas, self.options.max_iterations):
            raise SolveError(self.failure(), int(self.solver.method.unsolved.argmax()))
        self._linear()
        used = self.used[0]
        for i, flux in system.fluxes.items():
            terms = flux.rows[:used] @ (x[flux.support] - system.level)
            self.values[i] = flux.offset + (terms * self.theta[:used]).sum(axis=0)
        if system.energies:
            self._energy()
            self.values[system.energies] = self.energy
        sums = None
        if system.nodal is not None:
            self.live[:] = np.arange(LANES) < count
            sums = np.empty((2, nodes := len(self.centre)))
            kernel("operator.moments", nodes, *system.nodal, x, self.centre, self.live, sums)()
        return Block(self.values[:, :count].T.copy(), sums)

    def failure(self) -> str:
        """Return why the last solve failed, and what to do."""
        ksp, name = self.solver.ksp, self.candidate.name if self.candidate else ""
        outcome = reason_name(ksp.getConvergedReason())
        remedy = "Raise solver.max_iterations or solver.tolerance"
        if "INDEFINITE" in outcome:
            remedy = "Check that the coefficient stays positive between the mesh's nodes"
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
        """Find u₀, and the A₀⁻¹-norms of the load and the quantities, a batch of them at a time."""
        system, batch, n = self.system, self.solver.batch, self.system.graph.n
        self.used[0] = 1
        self._assemble()
        scale = 1 / diagonal(system.graph, system.mean)
        norms = np.zeros(system.linear.height + 1)
        for first in range(0, len(norms), LANES - 1):
            group = range(first, min(first + LANES - 1, len(norms)))
            batch.b[:], batch.x[:], batch.unit[:] = 0, 0, 1
            for lane, i in enumerate(group):
                batch.b[:, lane] = self._slope(i - 1) if i else system.load
            batch.b[:, -1], batch.x[:, -1] = system.load, system.start
            r = self.solver.method.residual()
            sizes = np.sqrt(np.einsum("il,il,i->l", r, r, scale))
            batch.unit[:] = np.where(sizes > 0, sizes, 1)
            if not self.solver.run(1e-10, max(self.options.max_iterations, 500), relative=True):
                return False
            norms[group] = np.einsum("il,il->l", batch.b[:n], batch.x[:n])[: len(group)]
        self._energy()
        self.u0[:], self.size = batch.x[:, -1], math.sqrt(max(self.energy[-1], 0))
        self.norms = np.sqrt(np.maximum(norms, 0))
        self.norms[1:][system.energies] = 2 * self.size
        batch.b[:], batch.unit[:] = system.load[:, None], self.size or 1
        if system.nodal is not None:
            self.centre[:] = system.nodal.times(self.u0)
        return True

    def _slope(self, i: int) -> Floats:
        """Return quantity i's derivative with respect to u, at Θ = 0."""
        linear, slope = self.system.linear, np.zeros(len(self.u0))
        row = slice(linear.start[i], linear.start[i + 1])
        slope[linear.column[row]] = linear.value[row]
        if flux := self.system.fluxes.get(i):
            slope[flux.support] = flux.rows[0]
        return slope
