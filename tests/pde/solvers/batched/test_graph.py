"""The nested dissection: it orders any graph, and its factors are about as small as METIS's."""

import numpy as np
import pytest
from scipy.spatial import Delaunay

from puq_hpc.pde.petsc import best_ordering, ordering
from puq_hpc.pde.solvers.batched.cholesky import _tree, analyse, mean_factor
from puq_hpc.pde.solvers.batched.graph import diagonal, dissection, graph_of, matrix


def graph(n, pairs):
    pairs = np.sort(np.reshape(pairs, (-1, 2)))
    return graph_of(n, np.unique(pairs[pairs[:, 0] < pairs[:, 1]], axis=0).astype(np.int32))


def grid(*sides):
    nodes = np.arange(np.prod(sides)).reshape(sides)
    lines = (np.moveaxis(nodes, axis, 0) for axis in range(len(sides)))
    return graph(nodes.size, np.vstack([np.c_[a[1:].ravel(), a[:-1].ravel()] for a in lines]))


def scattered(d, kept):
    x = np.random.default_rng(0).random((6000, d))
    cells = Delaunay(x).simplices
    cells = cells[kept(*x[cells].mean(axis=1).T)]
    return graph(len(x), cells[:, np.transpose(np.triu_indices(d + 1, 1))])


@pytest.mark.parametrize("seed", range(40))
def test_any_graph_is_ordered_and_factorised(seed):
    """Some have many components, lone nodes or a hub. The last node is a Dirichlet one."""
    random = np.random.default_rng(seed)
    n = int(random.choice([1, 2, 3, 20, 90, 300]))
    pairs = [*random.integers(n, size=(int(n * random.choice([0, 0.5, 1, 3, 30])), 2))]
    pairs += [(i, n) for i in range(n)] + [(0, i) for i in range(n)] * (seed % 4 == 0)
    found = graph(n, pairs)
    assert sorted(dissection(found)[0]) == list(range(n))

    weight, structure = random.uniform(0.5, 2, found.edge.max() + 1), analyse(found)
    values, factor = mean_factor(found, structure, weight), np.zeros((n, n))
    _, first, top, row, offset = structure.panels
    for k in range(len(first) - 1):
        own = np.arange(first[k], first[k + 1])
        rows = np.r_[own, row[top[k] : top[k + 1]]]
        factor[np.ix_(rows, own)] = values[offset[k] : offset[k + 1]].reshape(-1, len(own))
    factor = np.tril(factor, -1) + np.diag(1 / np.diag(factor))
    middle, whole = diagonal(found, weight), np.zeros((n, n))
    sparse = matrix(found, weight, middle)
    whole[sparse.rows, sparse.column] = sparse.value
    scaled = (whole / np.sqrt(np.outer(middle, middle)))[np.ix_(structure.order, structure.order)]
    assert np.abs(factor @ factor.T - scaled).max() < 1e-6


@pytest.mark.parametrize(
    ("make", "regular", "share"),
    [
        (lambda: grid(100, 100), True, 0.9),
        (lambda: grid(20, 20, 20), True, 0.9),
        (lambda: scattered(2, lambda x, y: x < 2), False, 1.25),
        (lambda: scattered(2, lambda x, y: (y < 0.15) | (4 * x % 1 < 0.6)), False, 1.25),
        (lambda: scattered(2, lambda x, y: 3 * x % 1 < 0.8), False, 1.25),
        (lambda: scattered(3, lambda x, y, z: x < 2), False, None),
    ],
    ids=["square", "cube", "scattered", "comb", "three parts", "scattered in 3D"],
)
def test_the_fill_is_near_that_of_metis(make, regular, share):
    if best_ordering() != "metisnd":
        pytest.skip("this PETSc has no METIS")
    found = make()
    order, is_regular = dissection(found)
    other = ordering(matrix(found, np.ones(found.edge.max() + 1), np.ones(found.n)))
    own, metis, taken = (_tree(found, o) for o in (order, other, analyse(found).order))
    assert share is None or own.counts.sum() < share * metis.counts.sum()
    assert taken.work == min(own.work, metis.work)
    assert is_regular == regular
