"""The assembler for a coefficient that is linear in Θ: A(Θ) = A₀ + Σ Θ_j A_j, from a table."""

import numpy as np

from puq_hpc.parallel.collective import collective_errors
from puq_hpc.parallel.shared_memory import SharedMemory
from puq_hpc.pde.fem.discrete import Discrete
from puq_hpc.pde.fem.quantities import Outflow
from puq_hpc.pde.fem.space import assemble_vector, fill
from puq_hpc.pde.solvers.batched.cg import Batch
from puq_hpc.pde.solvers.batched.edges import Edges
from puq_hpc.pde.solvers.batched.kernels import BLOCK, FILES, lanes
from puq_hpc.support.types import Floats


class TabulatedAssembler:
    """An `Assembler`. Making it integrates every mode, the node's ranks sharing the work.

    Minus the entry of A_j on edge e is table[e // BLOCK, j, e % BLOCK]. The correction of flux i at
    junctions is Σ_j Θ_j rows[i][j] · u[supports[i]], with Θ_0 = 1.
    """

    def __init__(
        self, discrete: Discrete, pattern: Edges, scale: float, shared: SharedMemory
    ) -> None:
        terms, self.edges = len(discrete.terms), len(pattern.ends)
        self.table = table = shared.empty(-(-self.edges // BLOCK), terms, BLOCK)
        self.ratios = shared.empty(terms - 1)
        fluxes = {i: q for i, q in enumerate(discrete.functionals) if isinstance(q, Outflow)}
        self.supports = {i: pattern.number[item.support] for i, item in fluxes.items()}
        self.rows = {i: shared.empty(terms, len(item.support)) for i, item in fluxes.items()}
        padded = np.zeros((len(table), BLOCK))

        def store(j: int, projection: Floats) -> None:
            padded.reshape(-1)[: self.edges] = scale * pattern.weights(projection)
            table[:, j] = padded
            for i, item in fluxes.items():
                fill(discrete.space.coefficient, projection)
                self.rows[i][j] = assemble_vector(item.form)[item.support]

        with collective_errors(shared.world):
            if shared.comm.rank == 0:
                store(0, discrete.mean)
            for j, projection, ratio in discrete.modes(shared.part(range(1, terms))):
                store(j, projection)
                self.ratios[j - 1] = ratio
        shared.publish()

        self.own_bytes, self.shared_bytes, self.cost = 0, table.nbytes, (0.0, 0.6 * self.edges)
        self.theta, self.used = lanes(terms), np.ones(1, dtype=np.int64)
        self.theta[0] = 1
        self._assemble = FILES["operator"].bind_first(
            "assemble", len(table), terms, self.used, table, self.theta
        )

    @property
    def mean(self) -> Floats:
        """Return the edge weights of A₀."""
        return self.table[:, 0].ravel()[: self.edges]

    def fill(self, thetas: Floats, batch: Batch) -> None:
        """Give the batch the matrices for the rows of Θ."""
        count, terms = thetas.shape
        self.used[0] = terms + 1
        self.theta[1 : terms + 1, :count] = thetas.T
        self.theta[1 : terms + 1, count:] = 0
        self._assemble(batch.weight)

    def junction(self, quantity: int, x: Floats) -> Floats:
        """Return a flux's correction for each sample."""
        used = self.used[0]
        rows = self.rows[quantity][:used]
        return (rows @ x[self.supports[quantity]] * self.theta[:used]).sum(axis=0)
