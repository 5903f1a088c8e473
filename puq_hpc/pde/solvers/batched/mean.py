"""The mean field's problems, solved a batch of them at a time."""

from collections.abc import Iterator, Sequence

import numpy as np

from puq_hpc.pde.solvers.batched import cg
from puq_hpc.pde.solvers.batched.kernels import LANES, kernel, lanes
from puq_hpc.pde.solvers.batched.system import System
from puq_hpc.support.types import Floats

_TOLERANCE = 1e-10  # of the first residual
_RESTARTS = 6


class NotConverged(Exception):
    """The solver's KSP has the reason."""


class BatchedMean:
    """A `MeanProblem`, while every lane of the batch has these weights: `scale` times A₀'s."""

    def __init__(self, system: System, solver: cg.BatchKSP, weights: Floats, most: int) -> None:
        self.solver, self.scale, self.most = solver, system.scale, most
        self.ends, self.weights, dofs = system.ends, weights / system.scale, len(system.load)
        self.dimension, self.fixed = system.dimension, np.arange(dofs) >= system.graph.n
        self.row_sums = np.zeros(dofs)
        self.row_sums[system.grounded] = self.weights[system.grounds]
        self.diagonal = self._gathered(self.weights, self.weights)

    def solve(self, problems: Sequence[tuple[Floats, Floats]]) -> Iterator[Floats]:
        """Yield the solutions, or raise `NotConverged`."""
        batch = self.solver.batch
        for first in range(0, len(problems), LANES):
            group = problems[first : first + LANES]
            batch.b[:], batch.x[:] = 0, 0
            for lane, (load, start) in enumerate(group):
                batch.b[:, lane], batch.x[:, lane] = self.scale * load, start
            self._converge()
            yield from (batch.x[:, lane].copy() for lane in range(len(group)))

    def apply(self, x: Floats) -> Floats:
        """Return A₀x."""
        flows = self.weights * (x[self.ends[:, 0]] - x[self.ends[:, 1]])
        return self._gathered(flows, -flows)

    def dot(self, a: Floats, b: Floats) -> float:
        """Return a·b."""
        return float((a * b).sum())

    def _gathered(self, first: Floats, second: Floats) -> Floats:
        dofs, (lower, upper) = len(self.fixed), self.ends.T
        return (np.bincount(lower, first, dofs) + np.bincount(upper, second, dofs)).astype(float)

    def _converge(self) -> None:
        """Solve, and again while a start was so much larger than its solution as to blur it."""
        batch, energy = self.solver.batch, lanes(1)[0]
        measure = kernel(
            "operator.energy", len(self.ends), self.ends, batch.weight, batch.x, energy
        )
        inverse = 1 / (self.scale * self.diagonal[: batch.graph.n])
        measure()
        for _ in range(_RESTARTS):
            before, batch.unit[:] = energy.copy(), 1
            r = self.solver.method.residual()
            sizes = np.sqrt(np.einsum("il,il,i->l", r, r, inverse))
            batch.unit[:] = np.where(sizes > 0, sizes, 1)
            if not self.solver.run(_TOLERANCE, self.most, relative=True):
                raise NotConverged
            measure()
            if (before <= 1e6 * np.abs(energy)).all():
                break
