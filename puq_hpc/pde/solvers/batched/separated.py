"""The assembler for a separable problem: that of its diffusion term, and tables for the rest."""

import numpy as np

from puq_hpc.pde.fem.discrete import Discrete
from puq_hpc.pde.fem.separable.pieces import factor_values
from puq_hpc.pde.fem.terms.total import Mass
from puq_hpc.pde.solvers.batched.cg import Batch
from puq_hpc.pde.solvers.batched.edges import Edges
from puq_hpc.pde.solvers.batched.kernels import FILES, LANES, lanes
from puq_hpc.pde.solvers.batched.pointwise import PointwiseAssembler
from puq_hpc.pde.solvers.batched.tabulated import TabulatedAssembler
from puq_hpc.pde.solvers.samples import SampleData, SeparatedData
from puq_hpc.pde.sparse import Sparse
from puq_hpc.problem import Energy
from puq_hpc.support.types import Floats


class SeparatedAssembler:
    """An `Assembler`."""

    def __init__(
        self,
        discrete: Discrete,
        diffusion: TabulatedAssembler | PointwiseAssembler,
        pattern: Edges,
        scale: float,
    ) -> None:
        self.inner, self.values = diffusion, discrete.problem.values
        self.ratios, self.junction, self.cost = diffusion.ratios, diffusion.junction, diffusion.cost
        self.own_bytes, self.shared_bytes = diffusion.own_bytes, diffusion.shared_bytes
        self.data = SeparatedData(discrete, np.argsort(pattern.number))
        self.own_bytes += 8 * LANES * len(pattern.number) * (2 + len(self.data.weights))
        self.diffusion: Floats | None = None
        self.mass: Sparse | None = None
        if (mass := discrete.weak_form.mass) is None:
            return
        self.factors, self.mass = mass.values.factors, _on_edges(mass, pattern, scale)
        self.centre = factor_values(self.factors, discrete.problem.centre, 1)[:, 0]
        self.weights, count = lanes(len(self.factors)), self.mass.height
        self._add = FILES["operator"].bind_first("accumulate", count, *self.mass, self.weights)
        if any(isinstance(item, Energy) for item in discrete.functionals):
            self.diffusion = lanes(count)
            self.own_bytes += self.diffusion.nbytes
        self.own_bytes += sum(array.nbytes for array in self.mass)
        self.cost = self.cost[0] + 8.0 * len(self.mass.value), self.cost[1]

    @property
    def mean(self) -> Floats:
        """Return the edge weights for Θ = 0."""
        return self.inner.mean + self.mass.times(self.centre) if self.mass else self.inner.mean

    def fill(self, thetas: Floats, batch: Batch) -> SampleData:
        """Give the batch the matrices for the rows of Θ, and return the rest."""
        padded = np.zeros((LANES, thetas.shape[1]))
        padded[: len(thetas)] = thetas
        values = self.values(padded)
        self.inner.fill(padded, batch)
        if self.diffusion is not None:
            self.diffusion[:] = batch.weight[: len(self.diffusion)]
        if self.mass:
            self.weights[:] = factor_values(self.factors, values, LANES)
            self._add(batch.weight)
        return self.data(values, LANES)


def _on_edges(mass: Mass, pattern: Edges, scale: float) -> Sparse:
    """Return the map from the factors of a mass matrix's pieces to the edge weights."""
    upper, held = mass.rows < mass.columns, np.flatnonzero(pattern.grounds >= 0)
    between = pattern.between(mass.rows[upper], mass.columns[upper])
    table = np.zeros((len(pattern.ends), len(mass.values.shapes)))
    for column, values in zip(table.T, mass.values.shapes, strict=True):
        column[between] = -values[upper]
        column[pattern.grounds[held]] = np.bincount(mass.rows, values, mass.size)[held]
    edges, pieces = np.nonzero(table)
    return Sparse.from_entries(len(table), edges, pieces, scale * table[edges, pieces])
