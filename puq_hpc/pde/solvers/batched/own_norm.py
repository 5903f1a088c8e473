"""Solve each sample to a tolerance in its own energy norm, however far it is from the median.

If a = c ā, the Dirichlet values' part of the energy is c times the median's and the load's is 1/c
times. That gives a first guess of ‖u‖, and a solve goes on while its result is much smaller.
Where the data are random too, u₀ says nothing of u, and the first residual is added to the guess.
"""

import numpy as np

from puq_hpc.pde.solvers.batched.cg import BatchKSP
from puq_hpc.pde.solvers.batched.graph import diagonal
from puq_hpc.pde.solvers.batched.kernels import LANES, kernel, lanes
from puq_hpc.pde.solvers.batched.system import System
from puq_hpc.support.types import Bools, Floats

_RESTARTS = 40
_FAR = 8  # powers of 4 in c, beyond which a sample is scaled back for single precision's sake
_PROBES = 256  # edges from which c is taken


class OwnNorm:
    """For a batch whose x starts from u₀. A sample's bits do not depend on the other samples."""

    def __init__(self, system: System, solver: BatchKSP, u0: Floats) -> None:
        self.solver, batch = solver, solver.batch
        self.load = None if system.varied else batch.b[:, :1].copy()  # else b is set for each batch
        solver.method.cautious = True
        self.energy, ends, mean = lanes(1)[0], system.ends, system.mean
        self._measure = kernel(
            "operator.energy", len(ends), ends, batch.weight, batch.x, self.energy
        )
        self.probes = slice(0, len(ends), len(ends) // _PROBES + 1 | 1)
        self.mean_size = np.abs(mean[self.probes]).sum()
        self.mean_energy = (mean * (u0[ends[:, 0]] - u0[ends[:, 1]]) ** 2).sum()
        self.loaded = bool(batch.b[: system.graph.n].any())
        self.inverse = 1 / diagonal(system.graph, mean) if system.varied else None
        self.gain, self.guess = np.ones((2, LANES))  # each system is multiplied by its gain
        self.out_of_range, self.iterations = np.zeros(LANES, dtype=bool), 0

    def prepare(self) -> bool:
        """Take up new weights, and return whether they are all in range."""
        batch = self.solver.batch
        self._measure()
        self.out_of_range = ~np.isfinite(self.energy)
        if self.out_of_range.any():
            return False
        with np.errstate(all="ignore"):
            size = np.abs(batch.weight[self.probes]).sum(axis=0) / self.mean_size
            powers = np.nan_to_num(np.rint(np.log2(size) / 2), posinf=0, neginf=0)
            gain = 4.0 ** -np.where(np.abs(powers) > _FAR, powers, 0)
            c = self.energy / self.mean_energy
            guess = np.sqrt(gain * self.energy) / (np.minimum(c, 1) if self.loaded else 1)
        if (gain != 1).any():
            batch.weight *= gain
        if self.load is not None and (gain != self.gain).any():
            np.multiply(self.load, gain, out=batch.b)
        if self.inverse is not None:
            if (gain != 1).any():
                batch.b *= gain
            batch.unit[:] = 1
            r = self.solver.method.residual()
            with np.errstate(all="ignore"):
                local = np.einsum("il,il,i->l", r, r, self.inverse) / (gain * size)
                guess = np.sqrt(np.abs(gain * self.energy) + local)
        self.gain, self.guess = gain, np.where(guess > 0, guess, 1)
        return True

    def run(self, tolerance: float, most: int, wanted: Bools | None = None) -> bool:
        """Solve for the wanted samples, and return whether all converged."""
        solver, unit = self.solver, self.solver.batch.unit
        wanted = np.ones(LANES, dtype=bool) if wanted is None else wanted
        unit[:], failed, self.iterations = self.guess / 2, np.zeros(LANES, dtype=bool), 0
        reason = 0
        for attempt in range(_RESTARTS):
            if not solver.run(tolerance, most, wanted=wanted, resumed=attempt > 0):
                failed, reason = failed | solver.method.unsolved, solver.ksp.getConvergedReason()
            self.iterations += solver.ksp.getIterationNumber()
            self._measure()
            size = np.sqrt(np.abs(self.energy))
            reached = unit * np.sqrt(np.abs(solver.batch.rz) / solver.method.aim)  # in tolerances
            wanted = wanted & ~failed & (size < reached) & (size > 0)
            if not wanted.any():
                break
            unit[wanted] = size[wanted] / 2
        solver.method.unsolved[:] = failed | wanted
        if reason:
            solver.ksp.setConvergedReason(reason)
        return not solver.method.unsolved.any()
