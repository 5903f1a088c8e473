"""The pattern of a symmetric matrix, with one stored value for each edge."""

from typing import NamedTuple

import numpy as np

from puq_hpc.pde.fem.indices import as_int32, require_count
from puq_hpc.pde.solvers.batched.kernels import kernel
from puq_hpc.pde.sparse import Sparse
from puq_hpc.support.types import Floats, Ints

_ITEM = 7  # integers in an `item` of graph.c


class Graph(NamedTuple):
    """A[i, column[e]] = −weight[edge[e]] for e in range(start[i], start[i + 1]), i < n.

    Columns ascend within a row. Those from n on are Dirichlet nodes.
    """

    n: int
    start: Ints
    column: Ints
    edge: Ints

    @property
    def rows(self) -> Ints:
        """Return the row of each entry."""
        return np.repeat(np.arange(self.n, dtype=np.int32), np.diff(self.start))


def graph_of(n: int, ends: Ints) -> Graph:
    """Return the graph of n unknowns with the edges `ends`: sorted rows (i, j) with i < j."""
    require_count(n + 2 * len(ends), "The matrix has {} entries")
    rows, columns = np.concatenate([ends[:, ::-1], ends]).T
    start = np.concatenate([[0], np.cumsum(np.bincount(rows, minlength=n)[:n])])
    order = np.argsort(rows, kind="stable")[: start[-1]]
    edge = order % max(len(ends), 1)
    return Graph(n, as_int32(start), as_int32(columns[order]), as_int32(edge))


def dissection(graph: Graph) -> tuple[Ints, bool]:
    """Return the unknowns in the order of a nested dissection, and whether the graph is regular.

    The separators are level sets of the distance from a few far nodes. A graph counts as regular if
    they could hardly be shortened.
    """
    items, lengths = np.empty((2, graph.n, _ITEM), dtype=np.int32), np.zeros(2, dtype=np.int64)
    work = np.zeros(6 * graph.n, dtype=np.int32)
    kernel("graph.dissect", graph.n, graph.start, graph.column, items, work, lengths)()
    return items[0, :, 0].copy(), bool(lengths[1] >= 0.97 * lengths[0])


def diagonal(graph: Graph, weight: Floats) -> Floats:
    """Return the diagonal of a matrix whose rows, Dirichlet columns included, sum to zero."""
    return np.bincount(graph.rows, weight[graph.edge], minlength=graph.n).astype(float)


def matrix(graph: Graph, weight: Floats, middle: Floats) -> Sparse:
    """Return the matrix among the unknowns, with the diagonal `middle`."""
    inner = graph.column < graph.n
    own = np.arange(graph.n)
    return Sparse.from_entries(
        graph.n,
        np.concatenate([graph.rows[inner], own]),
        np.concatenate([graph.column[inner], own]),
        np.concatenate([-weight[graph.edge[inner]], middle]),
    )
