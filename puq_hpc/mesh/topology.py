"""Which cells and facets are the same, told by their vertices."""

import numpy as np

from puq_hpc.mesh.cells import cell_facets
from puq_hpc.mesh.data import MeshData
from puq_hpc.support.types import Floats, Ints


def row_keys(rows: Ints) -> Ints:
    """Return one integer for each row of non-negative integers, equal where the rows are."""
    base = int(rows.max(initial=0)) + 1
    keys = rows[:, 0].astype(np.int64)
    for column in rows.T[1:]:
        if (int(keys.max(initial=0)) + 1) * base >= 2**63:
            keys = np.unique(keys, return_inverse=True)[1]
        keys = keys * base + column
    return keys


def distinct_rows(rows: Ints) -> tuple[Ints, Ints]:
    """Return the first place of each distinct row, ascending, and each row's number among those."""
    _, first, inverse = np.unique(row_keys(rows), return_index=True, return_inverse=True)
    is_first = np.zeros(len(rows), dtype=bool)
    is_first[first] = True
    return np.flatnonzero(is_first), (np.cumsum(is_first) - 1)[first][inverse]


def find_rows(table: Ints, rows: Ints) -> Ints:
    """Return the first row of `table` with the vertices of each of `rows`, in any order, or -1."""
    keys = row_keys(np.sort(np.concatenate([table, rows]), axis=1))
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    found = first[inverse[len(table) :]]
    return np.where(found < len(table), found, -1)


def facet_owners(mesh: MeshData, facets: Ints) -> tuple[Ints, Ints]:
    """Return a cell that has each of `facets` (-1 if none has), and which of its facets it is."""
    local = cell_facets(mesh.cell)
    marked = np.zeros(len(mesh.nodes), dtype=bool)
    marked[facets] = True
    cell, side = np.nonzero(marked[mesh.cells][:, local].all(axis=2))
    found = find_rows(mesh.cells[cell[:, None], local[side]], facets)
    return np.append(cell, -1)[found], np.append(side, -1)[found]


def neighbours(mesh: MeshData) -> Ints:
    """Return the cell across each side of each cell, or -1, of shape (cells, sides)."""
    local = cell_facets(mesh.cell)
    first, second = pairs(row_keys(np.sort(mesh.cells[:, local].reshape(-1, local.shape[1]))))
    across = np.full(len(mesh.cells) * len(local), -1)
    across[first], across[second] = second // len(local), first // len(local)
    return across.reshape(-1, len(local))


def around(nodes: Ints, values: Floats, rings: int = 1) -> Floats:
    """Return for each row of `nodes` the largest of `values` on the rows that share a node."""
    for _ in range(rings):
        at_nodes = np.full(nodes.max() + 1, -np.inf)
        np.maximum.at(at_nodes, nodes.ravel(), np.repeat(values, nodes.shape[1]))
        values = at_nodes[nodes.T].max(axis=0)
    return values


def pairs(keys: Ints) -> tuple[Ints, Ints]:
    """Return the first and the second place of each key that occurs exactly twice."""
    order = np.argsort(keys, kind="stable")
    same = np.concatenate([[False], np.diff(keys[order]) == 0, [False]])
    twice = np.flatnonzero(same[1:-1] & ~same[:-2] & ~same[2:])
    return order[twice], order[twice + 1]


def components(count: int, first: Ints, second: Ints) -> Ints:
    """Return the connected component of each of `count` things, of which these are joined."""
    from scipy.sparse import coo_array, csgraph

    links = coo_array((np.ones(len(first), dtype=bool), (first, second)), shape=(count, count))
    return csgraph.connected_components(links, directed=False)[1].astype(np.int64)
