"""Set the batched solver up, and take a batch of samples through it."""

import gc
import math
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager

import numpy as np

from puq_hpc.pde.fem.discrete import Discrete
from puq_hpc.pde.memory_budget import MemoryBudget
from puq_hpc.pde.petsc import reason_name
from puq_hpc.pde.solvers.batched import cg
from puq_hpc.pde.solvers.batched.choice import Candidate, Choice, choose_preconditioner
from puq_hpc.pde.solvers.batched.edges import pseudo_random
from puq_hpc.pde.solvers.batched.kernels import BLOCK, LANES, kernel, lanes
from puq_hpc.pde.solvers.batched.mean import BatchedMean, NotConverged
from puq_hpc.pde.solvers.batched.outputs import Outputs
from puq_hpc.pde.solvers.batched.own_norm import OwnNorm
from puq_hpc.pde.solvers.batched.system import System, system_of
from puq_hpc.pde.solvers.interface import OUT_OF_RANGE, ParametricSolver, SolverDetails
from puq_hpc.pde.solvers.samples import SampleData, outlying_thetas, over_trials
from puq_hpc.pde.solvers.sensitivity import Sensitivity, sensitivity
from puq_hpc.problem import SolverOptions
from puq_hpc.sampling.worker import BatchValues
from puq_hpc.support import memory
from puq_hpc.support.errors import SolveError
from puq_hpc.support.types import Floats

_LEADING = 4  # inputs that the start of a solve follows; with more, second derivatives prevail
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
        if system.varied:
            mean = over_trials(mean, sampler.trials())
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
            centre=None if system.nodal is None else sampler.outputs.centre + system.datum,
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
        self.u0, self.data, self.outputs = np.empty(dofs), SampleData(), Outputs(system, batch)
        leading = 0 if system.far else min(_LEADING, system.inputs.terms)
        self.slopes, self.leading = np.zeros((dofs, leading)), lanes(leading)
        self._predict = kernel(
            "operator.predict", dofs, self.u0, leading, self.slopes, self.leading, batch.x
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
        thetas = self.system.inputs.theta(pseudo_random((LANES, self.system.inputs.count)))
        return self.iterations if self._run(thetas, most) else None

    def solve(self, thetas: Floats) -> BatchValues:
        """Return the quantities for each row of Θ, and the sums for the fields of u."""
        self._solve_all(thetas)
        if len(self.system.grounds) and len(self.u0) == self.system.graph.n + 1:
            self._balance()
        return self.outputs(self.data, self.own_norm.gain if self.own_norm else 1.0, len(thetas))

    def trials(self) -> list[Sensitivity]:
        """Return the quantities' sensitivity in a few samples that are far from the centre."""
        assert self.choice is not None and self.mean is not None
        system, found = self.system, []
        self.use(self.choice.fallback or self.choice.best)
        for theta in outlying_thetas(system.inputs):
            try:
                found.append(self._sensitivity(np.tile(theta, (LANES, 1)), self.mean.lifts))
            except NotConverged:
                raise SolveError(f"A trial sample: {self.failure()}") from None
        return found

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

    def _balance(self) -> None:
        """Add to u the constant that is missing, where no Dirichlet part holds it.

        A constant then has little energy, and the stopping test of `scaled` can overlook it.
        """
        batch, r = self.solver.batch, self.solver.method.residual()
        batch.x[:-1] += batch.unit * r.sum(axis=0) / batch.weight[self.system.grounds].sum(axis=0)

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
            failed = self.solver.method.unsolved.copy()
            free = self.system.graph.n
            self.solver.batch.x[:free, failed] = self.u0[:free, None]
            if self.own_norm.run(self.options.tolerance, most, failed):
                return
        raise SolveError(self.failure(), int(self.solver.method.unsolved.argmax()))

    def _run(self, thetas: Floats, most: int) -> bool:
        self.data = self.system.assembler.fill(thetas, self.solver.batch)
        given = thetas[:, : len(self.leading)].T
        self.leading[:], self.leading[: len(given), : len(thetas)] = 0, given
        self._predict()
        if self.system.varied:
            self._take_data()
        if self.own_norm is None:
            solved = self.solver.run(self.options.tolerance, most)
            self.iterations = self.solver.ksp.getIterationNumber()
        else:
            solved = self.own_norm.prepare() and self.own_norm.run(self.options.tolerance, most)
            self.iterations = self.own_norm.iterations
        return solved

    def _take_data(self) -> None:
        """Give the batch the loads and Dirichlet values for u − datum."""
        system, batch, data = self.system, self.solver.batch, self.data
        load = system.load[:, None] if data.load is None else data.load
        np.multiply(load, system.scale, out=batch.b[: len(load)])
        if system.datum and len(system.grounds):
            batch.b[system.grounded] -= system.datum * batch.weight[system.grounds]
        if data.dirichlet is not None:
            batch.x[system.graph.n :][: len(data.dirichlet)] = data.dirichlet - system.datum

    def _solve_mean(self) -> bool:
        """Find u₀ and the quantities' sensitivity, and make the batch ready for samples."""
        system, batch = self.system, self.solver.batch
        try:
            mean = self._sensitivity(np.zeros((0, 0)), None)
        except NotConverged:
            return False
        self.mean, self.u0[:] = mean, mean.u0
        self.outputs.prepare(mean)
        batch.b[:] = system.scale * mean.load[:, None]
        batch.unit[:] = math.sqrt(system.scale) * mean.size or 1
        if system.far:
            self.own_norm = OwnNorm(system, self.solver, self.u0)
        elif len(self.leading):
            self._find_slopes()
        return True

    def _find_slopes(self) -> None:
        """Take the derivatives of u by the leading inputs from rough solves near the mean field."""
        system, batch, count = self.system, self.solver.batch, len(self.leading)
        steps = system.inputs.theta(np.full((1, count), 0.01))[0]
        system.assembler.fill(np.diag(steps), batch)
        self._predict()
        self.solver.run(1e-8, 3)  # above the error of u₀, which would pass for a slope
        self.slopes[:] = (batch.x[:, :count] - self.u0[:, None]) / steps

    def _sensitivity(self, thetas: Floats, lifts: Mapping[int, Floats] | None) -> Sensitivity:
        """Return what one sample tells, which is in every row of Θ."""
        system, batch = self.system, self.solver.batch
        data = system.assembler.fill(thetas, batch)
        weights = batch.weight[: len(system.ends), 0].copy() if len(thetas) else system.mean
        problem = BatchedMean(system, self.solver, weights, max(self.options.max_iterations, 500))
        load, start = system.load.copy(), system.start - system.datum
        if data.load is not None:
            load[: len(data.load)] = data.load[:, 0]
        if data.dirichlet is not None:
            start[system.graph.n :][: len(data.dirichlet)] = data.dirichlet[:, 0] - system.datum
        return sensitivity(problem, load, start, system.datum, self.outputs.quantities(data), lifts)
