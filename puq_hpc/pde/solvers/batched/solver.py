"""Set the batched solver up, and take a batch of samples through it."""

import gc
import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import numpy as np

from puq_hpc.pde.fem.discrete import Discrete
from puq_hpc.pde.memory_budget import MemoryBudget
from puq_hpc.pde.petsc import reason_name
from puq_hpc.pde.solvers.batched import cg
from puq_hpc.pde.solvers.batched.choice import Candidate, Choice, choose_preconditioner
from puq_hpc.pde.solvers.batched.edges import pseudo_random
from puq_hpc.pde.solvers.batched.kernels import BLOCK, FILES, LANES, Call, kernel, lanes
from puq_hpc.pde.solvers.batched.mean import BatchedMean, NotConverged
from puq_hpc.pde.solvers.batched.own_norm import OwnNorm
from puq_hpc.pde.solvers.batched.system import System, system_of
from puq_hpc.pde.solvers.interface import OUT_OF_RANGE, ParametricSolver, SolverDetails
from puq_hpc.pde.solvers.sensitivity import FluxTerms, Sensitivity, sensitivity
from puq_hpc.problem import Energy, SolverOptions
from puq_hpc.sampling.worker import BatchValues
from puq_hpc.support import memory
from puq_hpc.support.errors import SolveError
from puq_hpc.support.types import Floats

_PATIENCE = 3  # times the trial's iterations, after which a sample is handed on


@contextmanager
def batched_solver(
    discrete: Discrete, options: SolverOptions, budget: MemoryBudget
) -> Iterator[ParametricSolver]:
    """Yield the solver. Collective."""
    with ExitStack() as held:
        system, shared = system_of(discrete, budget, held)
        del discrete  # so that DOLFINx's memory is free before the batch needs it
        if len(system.ends) > 50_000:  # else it takes longer than it is worth
            gc.collect()
            memory.release()
        sampler = Sampler(system, options)
        held.callback(sampler.solver.destroy)
        batch = sampler.solver.batch
        sampler.choice = choose_preconditioner(
            system, batch, options, budget, shared, sampler.trial
        )
        candidate, iterations, _ = sampler.choice
        sampler.use(candidate)
        if (mean := sampler.mean) is None:
            raise SolveError(f"The mean field's problem: {sampler.failure()}")
        work = candidate.cost(iterations or options.max_iterations) + 60_000 + 20 * len(batch.x)
        filling, each_term = system.assembler.cost
        yield ParametricSolver(
            sampler.solve,
            batch=LANES,
            unknowns=system.graph.n,
            ratios=system.assembler.ratios.copy(),
            size=mean.size,
            norms=mean.norms,
            constants=mean.constants,
            errors=mean.errors(options.tolerance),
            centre=None if system.nodal is None else sampler.centre + system.datum,
            cost=(1e-9 * (work + filling) / LANES, 1e-9 * each_term / LANES),
            details=SolverDetails(
                "batched", {"preconditioner": candidate.name, "iterations": iterations}
            ),
        )


class Sampler:
    """Assembles, solves and evaluates a batch. Each solve starts from the mean field's u₀."""

    def __init__(self, system: System, options: SolverOptions) -> None:
        self.system, self.options, dofs = system, options, len(system.load)
        batch = cg.Batch(system.graph, len(system.ends) + -len(system.ends) % BLOCK, dofs)
        self.solver = cg.BatchKSP(batch)
        self.choice: Choice | None = None
        self.candidate: Candidate | None = None  # the one in use
        self.own_norm: OwnNorm | None = None  # if a sample may be far from the mean field
        self.iterations = 0  # of the last batch
        self.mean: Sensitivity | None = None
        self.u0, self.offsets = np.empty(dofs), np.zeros((system.linear.height, 1))
        self._pairings: dict[int, Call] = {}
        self.values, (self.energy, self.live) = lanes(system.linear.height), lanes(2)
        x, ends = batch.x, system.ends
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
        thetas = self.system.law.theta(pseudo_random((LANES, len(self.system.assembler.ratios))))
        return self.iterations if self._run(thetas, most) else None

    def solve(self, thetas: Floats) -> BatchValues:
        """Return the quantities for each row of Θ, and the sums for the fields of u."""
        system, x, count = self.system, self.solver.batch.x, len(thetas)
        self._solve_all(thetas)
        self._linear()
        scale = system.scale * (self.own_norm.gain if self.own_norm else 1)
        for i in system.fluxes:
            self._pairings[i]()
            self.values[i] = system.assembler.junction(i, x) - self.values[i] / scale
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
        if "INDEFINITE" in outcome and self.own_norm:
            remedy = (
                "The coefficient's contrast may be beyond double precision: scale the modes down"
            )
        elif "INDEFINITE" in outcome:
            remedy = (
                "Check that the coefficient stays positive between the mesh's nodes, and that no "
                "region is enclosed by one where it is over 1e14 times smaller"
            )
        return (
            f"the solve did not converge in {ksp.getIterationNumber()} iterations ({outcome}, "
            f"preconditioner '{name}'). {remedy}, or set another solver.preconditioner."
        )

    def _solve_all(self, thetas: Floats) -> None:
        """Solve, and again with the robust preconditioner for the samples that need it."""
        assert self.choice is not None
        (best, usual, fallback), most = self.choice, self.options.max_iterations
        self.use(best)
        first = min(most, _PATIENCE * (usual + 5)) if fallback and usual is not None else most
        if self._run(thetas, first):
            return
        if self.own_norm and self.own_norm.out_of_range.any():
            raise SolveError(OUT_OF_RANGE, int(self.own_norm.out_of_range.argmax()))
        if fallback and self.own_norm:
            self.use(fallback)
            failed = self.solver.method.unsolved
            self.solver.batch.x[:, failed] = self.u0[:, None]
            if self.own_norm.run(self.options.tolerance, most, failed):
                return
        raise SolveError(self.failure(), int(self.solver.method.unsolved.argmax()))

    def _run(self, thetas: Floats, most: int) -> bool:
        self.system.assembler.fill(thetas, self.solver.batch)
        self._spread()
        if self.own_norm is None:
            solved = self.solver.run(self.options.tolerance, most)
            self.iterations = self.solver.ksp.getIterationNumber()
        else:
            solved = self.own_norm.prepare() and self.own_norm.run(self.options.tolerance, most)
            self.iterations = self.own_norm.iterations
        return solved

    def _solve_mean(self) -> bool:
        """Find u₀ and the quantities' sensitivity, and make the batch ready for samples."""
        system, batch, datum = self.system, self.solver.batch, self.system.datum
        scale, most = system.scale, max(self.options.max_iterations, 500)
        system.assembler.fill(np.zeros((0, 0)), batch)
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
        if not system.law.link.linear:
            self.own_norm = OwnNorm(system, self.solver, self.u0)
        if system.nodal is not None:
            self.centre[:] = system.nodal.times(self.u0)
        return True

    def _quantity(self, i: int) -> Floats | FluxTerms | Energy:
        if i in self.system.energies:
            return Energy()
        if i in self.system.fluxes:
            return self.system.fluxes[i]
        linear, weights = self.system.linear, np.zeros(len(self.u0))
        row = slice(linear.start[i], linear.start[i + 1])
        weights[linear.column[row]] = linear.value[row]
        return weights
