"""Multigrid on a batch: the mean field's interpolation, and each sample's own Galerkin matrices.

The coarsest level is factorised for each sample. With no other level, this is a direct solver.
"""

from dataclasses import dataclass

import numpy as np

from puq_hpc.pde.fem.indices import require_count
from puq_hpc.pde.petsc import interpolations
from puq_hpc.pde.solvers.batched.cg import Batch
from puq_hpc.pde.solvers.batched.cholesky import Structure, analyse, factor_each
from puq_hpc.pde.solvers.batched.graph import Graph, diagonal, graph_of, matrix
from puq_hpc.pde.solvers.batched.kernels import LANES, Call, kernel, lanes
from puq_hpc.pde.sparse import Sparse
from puq_hpc.support.types import Floats


@dataclass(frozen=True, eq=False)
class Grid:
    """A coarse level: its matrix pattern, and the way to and from the level above."""

    graph: Graph
    restriction: Sparse
    interpolation: Sparse


@dataclass(frozen=True, eq=False)
class Hierarchy:
    """The levels below the finest, and the structure of the coarsest one's factor."""

    levels: tuple[Grid, ...]
    structure: Structure

    @property
    def bytes(self) -> int:
        """Return what a `Multigrid` holds beyond three vectors on the finest level."""
        rows = sum(5 * level.graph.n + len(level.graph.edge) // 2 for level in self.levels)
        return 8 * LANES * (rows + self.structure.size)


def coarsen(graph: Graph, weight: Floats) -> Hierarchy:
    """Return the hierarchy for the matrix with these edge weights."""
    from scipy import sparse

    def ones(of: Sparse) -> sparse.csr_array:
        shape = of.height, of.column.max(initial=-1) + 1
        return sparse.csr_array((np.ones(len(of.column), dtype=bool), of.column, of.start), shape)

    levels, fine = [], matrix(graph, weight, diagonal(graph, weight))
    pattern = ones(fine)
    for P in interpolations(fine) if graph.n > 1 else ():
        if not P.value.any():  # nothing is coupled strongly, so smoothing alone is enough
            break
        require_count(len(P.column), "An interpolation of multigrid has {} entries")
        pattern = ones(P).T.tocsr() @ pattern @ ones(P)
        upper = sparse.triu(pattern, 1, format="csr").sorted_indices().tocoo()
        graph = graph_of(pattern.shape[0], np.column_stack([upper.row, upper.col]))
        levels.append(Grid(graph, Sparse.from_entries(graph.n, P.column, P.rows, P.value), P))
    structure = analyse(graph)
    assert structure is not None
    return Hierarchy(tuple(levels), structure)


class Multigrid:
    """A V-cycle with one Gauss–Seidel sweep on the way down, and its transpose on the way up."""

    def __init__(self, batch: Batch, hierarchy: Hierarchy) -> None:
        graph, weight, r = batch.graph, batch.weight, batch.r
        d, z = lanes(graph.n), lanes(graph.n)
        self.exact: Floats | None = None if hierarchy.levels else z
        self._residual, vectors = batch.residual, (batch.p, batch.q, batch.x, r)
        self._step = kernel("operator.step", graph.n, batch.alpha, batch.unit, *vectors)
        self._direction = kernel("operator.direction", graph.n, batch.beta, z, batch.p)
        self._update = [kernel("operator.diagonal", *graph, weight, d)]
        down: list[Call] = []
        up = [kernel("operator.inner", graph.n, r, z, batch.rz)]
        for level in hierarchy.levels:
            coarse, R, P = level.graph, level.restriction, level.interpolation
            rest = batch.q[: graph.n]  # q is free while the preconditioner runs
            cd, cr, cz = lanes(coarse.n), lanes(coarse.n), lanes(coarse.n)
            cweight, fine = lanes(len(coarse.edge) // 2), (*graph, d, weight)
            work = (rest, lanes(coarse.n), *np.empty((2, graph.n), dtype=np.int32))
            self._update.append(
                kernel("multigrid.galerkin", *fine, *R, *P, *coarse, cd, cweight, *work)
            )
            down.append(kernel("multigrid.presmooth", *fine, r, z, rest))
            down.append(kernel("operator.multiply", coarse.n, *R, rest, cr))
            up.append(kernel("multigrid.postsmooth", *fine, r, *P, cz, z))
            graph, d, weight, r, z = coarse, cd, cweight, cr, cz
        factorise, solve = factor_each(graph, hierarchy.structure, d, weight, r, z)
        self._update.append(factorise)
        self._cycle = [*down, solve, *reversed(up)]

    def update(self) -> None:
        """Form and factorise the coarse matrices."""
        for call in self._update:
            call()

    def begin(self) -> None:
        """Form the residual, and run one cycle."""
        for call in (self._residual, *self._cycle):
            call()

    def step(self) -> None:
        """Take the step, and run one cycle."""
        for call in (self._step, *self._cycle):
            call()

    def finish(self) -> None:
        """Form the new direction."""
        self._direction()
