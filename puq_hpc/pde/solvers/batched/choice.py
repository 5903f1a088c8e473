"""Choose the preconditioner: try those that could win on one batch, and count their work.

Work is counted in nanoseconds for a batch by a fixed model, never timed, so that the choice, and
with it every bit of a result, is the same in every run.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from puq_hpc.parallel.shared_memory import SharedMemory
from puq_hpc.pde.memory_budget import MemoryBudget, TooLarge
from puq_hpc.pde.solvers.batched.cg import Batch, Preconditioner
from puq_hpc.pde.solvers.batched.cholesky import MeanCholesky, Structure, analyse, mean_factor
from puq_hpc.pde.solvers.batched.graph import Graph, diagonal
from puq_hpc.pde.solvers.batched.kernels import prepare
from puq_hpc.pde.solvers.batched.multigrid import Hierarchy, Multigrid, coarsen
from puq_hpc.pde.solvers.batched.system import System, batch_bytes
from puq_hpc.problem import SolverOptions
from puq_hpc.support.notices import announce

_CONTENDERS = {"scaled": 6, "mean": 6, "multigrid": 60}  # the least cost, in plain iterations
_FEW = 8  # iterations that no other preconditioner is likely to improve on
_MOST_WORK = 3e5  # multiplications for each unknown; a dearer factor takes too long to pay off
_LARGEST_3D = 200_000  # unknowns; beyond them every factor is dearer


@dataclass(frozen=True)
class Candidate:
    """A preconditioner that is ready to be made, and its modelled cost."""

    name: str
    make: Callable[[], Preconditioner]
    setup: float
    iteration: float

    def cost(self, iterations: int) -> float:
        """Return the cost of a batch."""
        return self.setup + (iterations + 0.5) * self.iteration


type Trial = Callable[[Candidate, int], int | None]
"""Returns the iterations that a typical batch takes, or None if they exceed the given count."""


class Choice(NamedTuple):
    """A preconditioner, its iterations in the trial, and one for the samples that it fails on."""

    best: Candidate
    iterations: int | None
    fallback: Candidate | None = None


def choose_preconditioner(
    system: System,
    batch: Batch,
    options: SolverOptions,
    budget: MemoryBudget,
    shared: SharedMemory,
    trial: Trial,
) -> Choice:
    """Return the best preconditioner. Collective."""
    auto = options.preconditioner == "auto"
    menu = _Menu(system, batch, budget, shared, auto)

    def tried(candidate: Candidate, most: int) -> int | None:
        menu.compile(candidate)
        announce(f"trying the preconditioner {candidate.name!r}")
        return shared.world.bcast(trial(candidate, most))  # unlike processors must choose alike

    if not auto:
        candidate = menu.candidate(options.preconditioner)
        return Choice(candidate, tried(candidate, options.max_iterations))

    # A factor for each sample takes one or two iterations whatever the field, so it needs no trial.
    best, iterations = menu.affordable("factor"), None
    linear, robust = system.near, best
    least = best.cost(2 if linear else 1) if best else math.inf
    for name, lowest in _CONTENDERS.items():
        if name == "mean" and not linear:  # it needs a bounded ratio of a to ā
            continue
        if lowest * _iteration(system.graph) > least or not (other := menu.affordable(name)):
            continue
        # Some samples need several times the trial's iterations, and must not run out of them.
        used = tried(other, 1 + int(min(least / other.iteration, options.max_iterations / 4)))
        if used is not None and other.cost(used) < least:
            best, iterations, least = other, used, other.cost(used)
            if used <= _FEW:
                break
    best = best or menu.candidate("multigrid")
    iterations = tried(best, options.max_iterations) if iterations is None else iterations
    if not system.far:
        return Choice(best, iterations)
    robust = robust or menu.affordable("multigrid")  # no trial is typical of the tails
    menu.compile(robust)
    return Choice(best, iterations, robust if robust and robust.name != best.name else None)


def _iteration(graph: Graph) -> float:
    """Return the cost of one iteration without its preconditioner."""
    return 15_000 + 12 * graph.n + 4 * len(graph.edge)


@dataclass
class _Menu:
    """Builds what a preconditioner needs when it is first asked for, once for the node."""

    system: System
    batch: Batch
    budget: MemoryBudget
    shared: SharedMemory
    auto: bool

    def affordable(self, name: str) -> Candidate | None:
        """Return a preconditioner, unless it needs too much memory or set-up."""
        try:
            return self.candidate(name)
        except TooLarge:
            return None

    def candidate(self, name: str) -> Candidate:
        """Return a preconditioner, or raise `TooLarge`."""
        graph, batch, plain = self.system.graph, self.batch, _iteration(self.system.graph)
        if name == "multigrid":
            levels = self.hierarchy
            self._require(own=128 * graph.n + levels.bytes, shared=100 * graph.n, freely=False)
            cycle = 3 * (plain + sum(_iteration(level.graph) for level in levels.levels))
            return Candidate(name, lambda: Multigrid(batch, levels), 3 * cycle, plain + cycle)
        if (structure := self.structure) is None:
            raise TooLarge("The factor is too large.")
        if name == "factor":
            direct = Hierarchy((), structure)
            self._require(own=192 * graph.n + direct.bytes, shared=2 * structure.size)
            setup = 1.5 * structure.work + 20 * structure.size
            solve = plain + 11 * structure.size
            return Candidate(name, lambda: Multigrid(batch, direct), setup, solve)
        self._require(own=0, shared=14 * structure.size)  # it is made in double precision
        factor = self.factor
        scale = diagonal(graph, self.system.mean) ** -0.5 if name == "mean" else None
        solve = plain + 8 * graph.n + structure.size
        return Candidate(name, lambda: MeanCholesky(batch, structure, factor, scale), plain, solve)

    def compile(self, candidate: Candidate | None) -> None:
        """Have the kernels that only this preconditioner needs compiled."""
        if candidate and candidate.name in ("factor", "multigrid"):
            prepare(self.shared.world, "factors", *["multigrid"] * (candidate.name == "multigrid"))

    def _require(self, own: float, shared: float, freely: bool = True) -> None:
        system = self.system
        own += batch_bytes(system.graph, len(system.ends), len(system.load))
        own += system.assembler.own_bytes
        shared += system.assembler.shared_bytes + 12 * len(system.graph.edge)
        self.budget.require(
            own=own, shared=shared, freely=freely and self.auto, copied=self.shared.copied
        )

    @cached_property
    def hierarchy(self) -> Hierarchy:
        announce("coarsening the matrix")
        return self.shared.once(lambda: coarsen(self.system.graph, self.system.mean))

    @cached_property
    def structure(self) -> Structure | None:
        graph = self.system.graph
        if self.auto and self.system.dimension == 3 and graph.n > _LARGEST_3D:
            return None
        self._require(own=0, shared=100 * graph.n)
        most = _MOST_WORK * graph.n + 2e9 if self.auto else math.inf
        announce(f"ordering {graph.n:,} unknowns")
        return self.shared.once(lambda: analyse(graph, most))

    @cached_property
    def factor(self) -> NDArray[np.float32]:
        structure, system = self.structure, self.system
        assert structure is not None
        announce("factorising the mean field's matrix")
        return self.shared.once(lambda: mean_factor(system.graph, structure, system.mean))
