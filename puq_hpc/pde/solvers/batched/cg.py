"""Conjugate gradients on a batch, as a PETSc KSP.

PETSc's own CG would treat the batch as one system, with one step length and one test. This KSP
type gives every sample its own, so that none waits for, or is hidden by, the others.
"""

from typing import Any, Protocol

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from puq_hpc.pde.solvers.batched.graph import Graph
from puq_hpc.pde.solvers.batched.kernels import LANES, kernel, lanes
from puq_hpc.support.types import Bools, Floats

_REASONS = PETSc.KSP.ConvergedReason


class Preconditioner(Protocol):
    """M ≈ A, bound to the arrays of a `Batch`. It updates r too, to save a pass over memory."""

    exact: Floats | None  # holds M⁻¹r after `begin`, if M is A itself

    def update(self) -> None:
        """Take up new weights."""

    def begin(self) -> None:
        """Set r = (b − A x)/unit and rz = r·M⁻¹r."""

    def step(self) -> None:
        """Add unit alpha p to x, take alpha q from r, and set rz."""

    def finish(self) -> None:
        """Set p = M⁻¹r + beta p, for the r of the last `begin` or `step`."""


class Batch:
    """The matrices and vectors of LANES systems A x = b. Dirichlet rows of x are data."""

    def __init__(self, graph: Graph, edges: int, dofs: int) -> None:
        self.graph = graph
        self.weight, self.b, self.x = lanes(edges), lanes(dofs), lanes(dofs)
        self.r, self.q, self.p = lanes(graph.n), lanes(graph.n), lanes(dofs, np.float32)
        # r is kept in units of `unit`, about the size of x, so that float32 has the range for it.
        self.unit, self.alpha, self.beta, self.rz, self.pq = lanes(5)
        system = *graph, self.weight, self.b, self.x, self.unit, self.r
        self.residual = kernel("operator.residual", *system, 0, None, None, None)


class LaneCG:
    """The KSP's context. A sample has converged once √(r·M⁻¹r) ≤ tolerance · unit."""

    def __init__(self, batch: Batch) -> None:
        self.batch, graph = batch, batch.graph
        self.preconditioner: Preconditioner
        self.relative = False  # take the first residual, not `unit`, as the measure
        # For samples far from the mean field. M may be far above A, so r·M⁻¹r is multiplied by the
        # longest step so far, which is at most 1/λ_min(M⁻¹A); and an exact M is used as such.
        self.cautious = False
        self.resumed = False  # the preconditioner has taken up the weights already
        self.wanted: Bools = np.ones(LANES, dtype=bool)  # the other samples are left as they are
        self.unsolved, self._broken = np.zeros((2, LANES), dtype=bool)
        self.aim, self._goal, self._inverse = lanes(3)  # `aim` is what r·M⁻¹r had to reach
        state = self.unsolved, batch.rz, self.aim, self._inverse
        self._test = kernel("operator.test", *state, batch.beta)
        self._lengths = kernel(
            "operator.lengths", *state, batch.pq, self._goal, self._broken, batch.alpha
        )
        self._product = kernel("operator.product", *graph, batch.weight, batch.p, batch.q, batch.pq)

    def residual(self) -> Floats:
        """Return (b − A x)/unit on the unknowns."""
        self.batch.residual()
        return self.batch.r

    def solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Called by PETSc. The vectors wrap the batch's arrays."""
        batch, preconditioner = self.batch, self.preconditioner
        if not self.resumed:
            preconditioner.update()
        preconditioner.begin()
        if corrected := self.cautious and not self.resumed and preconditioner.exact is not None:
            self._correct()
        self.aim[:] = ksp.rtol**2 * (batch.rz if self.relative else 1.0)
        self._goal[:] = self.aim if self.cautious else np.inf
        self.unsolved[:], self._broken[:], self._inverse[:] = self.wanted, False, 0
        reason, count, most = _REASONS.CONVERGED_RTOL, int(corrected), ksp.max_it
        while self._test():
            if count >= most:
                reason = _REASONS.DIVERGED_MAX_IT
                break
            preconditioner.finish()
            self._product()
            if not self._lengths():  # 0 · NaN must not reach x
                lost = ~np.isfinite(batch.pq)
                batch.p[:, lost], batch.q[:, lost] = 0, 0
            preconditioner.step()
            count += 1
        if self._broken.any():
            reason = _REASONS.DIVERGED_INDEFINITE_MAT
            self.unsolved |= self._broken
        if reason < 0:
            batch.p[:] = 0
        ksp.setIterationNumber(count)
        ksp.setConvergedReason(reason)

    def _correct(self) -> None:
        """Take a direct solver's first step in double precision, which mostly leaves no other."""
        batch, step = self.batch, self.preconditioner.exact
        assert step is not None
        step[:, ~(self.wanted & np.isfinite(batch.rz))] = 0
        step *= batch.unit
        batch.x[: len(step)] += step
        self.preconditioner.begin()


class BatchKSP:
    """The KSP around a batch. Whoever makes it calls `destroy`."""

    def __init__(self, batch: Batch) -> None:
        self.batch, self.method = batch, LaneCG(batch)
        comm = MPI.COMM_SELF
        self._b = PETSc.Vec().createWithArray(batch.b.reshape(-1), comm=comm)
        self._x = PETSc.Vec().createWithArray(batch.x.reshape(-1), comm=comm)
        self._A = PETSc.Mat().create(comm)  # gives the KSP its size; the batch has the entries
        self._A.setSizes(batch.x.size)
        self._A.setType("shell")
        self._A.setUp()
        self.ksp: Any = PETSc.KSP().createPython(self.method, comm=comm)
        self.ksp.setOperators(self._A)
        self.ksp.getPC().setType("none")
        self.ksp.setInitialGuessNonzero(True)

    def run(
        self,
        tolerance: float,
        most: int,
        *,
        relative: bool = False,
        wanted: Bools | None = None,
        resumed: bool = False,
    ) -> bool:
        """Solve from the batch's x, and return whether every sample that is wanted converged."""
        method = self.method
        method.relative, method.resumed = relative, resumed
        method.wanted[:] = True if wanted is None else wanted
        self.ksp.setTolerances(rtol=tolerance, max_it=most)
        self.ksp.solve(self._b, self._x)
        return self.ksp.getConvergedReason() > 0

    def destroy(self) -> None:
        """Free the PETSc objects."""
        for item in (self.ksp, self._A, self._b, self._x):
            item.destroy()
