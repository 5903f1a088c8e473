"""Choose the preconditioner: try those that could win on one batch, and count their work.

Work is counted in nanoseconds for a batch by a fixed model, never timed, so that the choice, and
with it every bit of a result, is the same in every run.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache

from puq_hpc.pde.batched.cg import Batch, Preconditioner
from puq_hpc.pde.batched.cholesky import MeanCholesky, Structure, analyse, mean_factor
from puq_hpc.pde.batched.graph import Graph, diagonal
from puq_hpc.pde.batched.multigrid import Hierarchy, Multigrid, coarsen
from puq_hpc.pde.batched.system import System
from puq_hpc.pde.budget import Budget
from puq_hpc.pde.problem import Solver
from puq_hpc.pde.sharing import Shared

_FEW = 8  # iterations that no other preconditioner is likely to improve on
_MOST_WORK = 4e4  # multiplications for each unknown, beyond which a factor is not worth its set-up
_LARGEST_3D = 60_000  # unknowns; beyond them not even the ordering is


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


def batch_bytes(graph: Graph, edges: int, dofs: int) -> int:
    """Return what a rank holds for its batch, with the leanest preconditioner's vectors."""
    return 128 * (edges + 4 * dofs) + 64 * dofs + 128 * graph.n + 80 * dofs


def choose(
    system: System, batch: Batch, options: Solver, budget: Budget, shared: Shared, trial: Trial
) -> tuple[Candidate, int | None]:
    """Return the best preconditioner, and its iterations in the trial. Collective."""
    menu = _Menu(system, batch, budget, shared, options.preconditioner == "auto")
    if options.preconditioner != "auto":
        candidate = menu.candidate(options.preconditioner)
        assert candidate is not None
        return candidate, trial(candidate, options.max_iterations)

    direct = menu.candidate("factor")
    best, count = direct, 2
    last = direct
    for name, fewest in _contenders(lambda: best is not direct and count <= _FEW):
        limit = best.cost(count) if best else math.inf
        if fewest * _iteration(system.graph) > limit or not (last := menu.candidate(name)):
            continue
        # A sample may need several times the trial's iterations, and must not run out of them.
        most = min(
            limit / last.iteration, options.max_iterations / (1 if name == "multigrid" else 4)
        )
        used = trial(last, int(most) + 1)
        if used is not None and last.cost(used) < limit:
            best, count = last, used
    if best is None:
        assert last is not None
        return last, None
    return best, trial(best, options.max_iterations) if best is direct else count


def _contenders(settled: Callable[[], bool]) -> Iterator[tuple[str, int]]:
    """Yield names, each with the least that it could cost, in plain iterations."""
    for contender in (("scaled", 6), ("mean", 6), ("multigrid", 45)):
        if not settled():
            yield contender


def _iteration(graph: Graph) -> float:
    """Return the cost of one iteration without its preconditioner."""
    return 15_000 + 9 * graph.n + 2 * len(graph.edge)


class _Menu:
    """Builds what a preconditioner needs when it is first asked for, once for the node."""

    def __init__(self, system: System, batch: Batch, budget: Budget, shared: Shared, auto: bool):
        self.system, self.batch, self.budget, self.auto = system, batch, budget, auto
        self.shared, self.graph = shared, system.graph
        self.own = batch_bytes(system.graph, len(system.ends), len(system.load))
        self.held = system.table.nbytes + 12 * len(system.graph.edge)
        self.structure = self._structure() if auto else None
        self.factor = cache(self._factor)

    def candidate(self, name: str) -> Candidate | None:
        """Return a preconditioner. If the choice is ours, return None where it would not fit."""
        graph, batch, plain = self.graph, self.batch, _iteration(self.graph)
        if name == "multigrid":
            hierarchy = self.shared.once(lambda: coarsen(graph, self.system.mean))
            self.budget.require(own=self.own + 128 * graph.n + hierarchy.bytes, shared=self.held)
            cycle = 2 * (plain + sum(_iteration(level.graph) for level in hierarchy.levels))
            return Candidate(name, lambda: Multigrid(batch, hierarchy), 3 * cycle, plain + cycle)
        structure = self.structure = self.structure if self.auto else self._structure()
        if structure is None:
            return None
        if name == "factor":
            direct = Hierarchy((), structure)
            if not self._room(own=192 * graph.n + direct.bytes, shared=2 * structure.size):
                return None
            setup = 1.2 * structure.work + 20 * structure.size
            solve = plain + 9 * structure.size
            return Candidate(name, lambda: Multigrid(batch, direct), setup, solve)
        if not self._room(own=0, shared=14 * structure.size):  # double precision while it is made
            return None
        factor = self.factor(structure)
        scale = diagonal(graph, self.system.mean) ** -0.5 if name == "mean" else None
        solve = plain + 8 * graph.n + 0.8 * structure.size
        return Candidate(name, lambda: MeanCholesky(batch, structure, factor, scale), plain, solve)

    def _room(self, own: float, shared: float) -> bool:
        own, shared = own + self.own, shared + self.held
        if not self.auto:
            self.budget.require(own=own, shared=shared)
        return not self.auto or self.budget.fits(own=own, shared=shared, freely=True)

    def _structure(self) -> Structure | None:
        n = self.graph.n
        if not self.auto:
            return self.shared.once(lambda: analyse(self.graph))
        if (self.system.dimension == 3 and n > _LARGEST_3D) or not self._room(0, 100 * n):
            return None
        structure = self.shared.once(lambda: analyse(self.graph, most=1000 * n))
        return structure if structure and structure.work <= _MOST_WORK * n + 2e9 else None

    def _factor(self, structure: Structure):  # type: ignore[no-untyped-def]
        return self.shared.once(lambda: mean_factor(self.graph, structure, self.system.mean))
