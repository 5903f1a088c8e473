"""The diffusion term for a coefficient that is linear in Θ: A(Θ) = Σ_j w_j(Θ) A_j, from a table."""

import numpy as np

from puq_hpc.parallel.collective import collective_errors
from puq_hpc.parallel.shared_memory import SharedMemory
from puq_hpc.pde.fem.discrete import Discrete
from puq_hpc.pde.fem.quantities import Outflow
from puq_hpc.pde.fem.separable.tables import RowFactors, table_rows
from puq_hpc.pde.fem.space import assemble_vector, fill
from puq_hpc.pde.solvers.batched.cg import Batch
from puq_hpc.pde.solvers.batched.edges import Edges
from puq_hpc.pde.solvers.batched.kernels import BLOCK, FILES, lanes
from puq_hpc.support.types import Floats


class TabulatedAssembler:
    """The diffusion term's part of an `Assembler`. The node's ranks share the work of making it.

    Minus the entry of A_j on edge e is table[e // BLOCK, j, e % BLOCK]. The correction of flux i at
    junctions is Σ_j w_j rows[i][j] · u[supports[i]]. With no parameters, w is 1 and then Θ.
    """

    def __init__(
        self, discrete: Discrete, pattern: Edges, scale: float, shared: SharedMemory
    ) -> None:
        self.factors = RowFactors(discrete)
        terms, self.edges = self.factors.count, len(pattern.ends)
        self.table = table = shared.empty(-(-self.edges // BLOCK), terms, BLOCK)
        self.ratios = shared.empty(len(discrete.terms) - 1)
        fluxes = {i: q for i, q in enumerate(discrete.functionals) if isinstance(q, Outflow)}
        self.supports = {i: pattern.number[item.support] for i, item in fluxes.items()}
        self.rows = {i: shared.empty(terms, len(item.support)) for i, item in fluxes.items()}
        store = FILES["operator"].bind_first("tabulate", self.edges, terms, float(scale), table)
        with collective_errors(shared.world):
            for j, projection in table_rows(discrete, shared, self.ratios):
                store(j, pattern.weights(projection))
                for i, item in fluxes.items():
                    fill(discrete.space.coefficient, projection)
                    self.rows[i][j] = assemble_vector(item.form)[item.support]
        shared.publish()
        self.mean = shared.once(self._mean)

        self.own_bytes, self.shared_bytes, self.cost = 0, table.nbytes, (0.0, 0.6 * self.edges)
        self.theta, self.used = lanes(terms), np.ones(1, dtype=np.int64)
        self._assemble = FILES["operator"].bind_first(
            "assemble", len(table), terms, self.used, table, self.theta
        )

    def fill(self, thetas: Floats, batch: Batch) -> None:
        """Give the batch the matrices for LANES rows of Θ."""
        factors = self.factors(thetas)
        self.used[0], self.theta[: len(factors)] = len(factors), factors
        self._assemble(batch.weight)

    def junction(self, quantity: int, x: Floats) -> Floats:
        """Return a flux's correction for each sample."""
        used = self.used[0]
        rows = self.rows[quantity][:used]
        return (rows @ x[self.supports[quantity]] * self.theta[:used]).sum(axis=0)

    def _mean(self) -> Floats:
        weights = sum(w * self.table[:, j] for j, w in enumerate(self.factors.centre))
        return np.ravel(weights)[: self.edges]
