"""The five reference cells, as Basix defines them, and their Lagrange bases.

Basix is imported on first use: commands that need no mesh do not load it.
"""

import itertools
from dataclasses import dataclass
from functools import cache

import numpy as np

from puq_hpc.mesh.data import CellType
from puq_hpc.support.types import Floats, Ints


@dataclass(frozen=True)
class Reference:
    """The kind of a reference cell."""

    dimension: int
    simplex: bool

    @property
    def vertices(self) -> int:
        """Return how many vertices the cell has."""
        return self.dimension + 1 if self.simplex else 2**self.dimension


REFERENCES: dict[CellType, Reference] = {
    "interval": Reference(1, True),
    "triangle": Reference(2, True),
    "quadrilateral": Reference(2, False),
    "tetrahedron": Reference(3, True),
    "hexahedron": Reference(3, False),
}


def cell_facets(cell: CellType) -> Ints:
    """Return the local vertices of each facet, one a row."""
    import basix

    return np.array(basix.topology(basix.CellType[cell])[-2])


def facet_rings(cell: CellType) -> Ints:
    """Return the local vertices of each facet, in turn around it."""
    local = cell_facets(cell)
    return local[:, [0, 1, 3, 2]] if cell == "hexahedron" else local


def facet_corners(cell: CellType) -> Floats:
    """Return the reference coordinates of each facet's vertices."""
    return reference_nodes(cell, 1)[cell_facets(cell)]


@cache
def reference_nodes(cell: CellType, order: int) -> Floats:
    """Return the nodes of the reference cell, read-only, of shape (nodes, dimension)."""
    import basix

    element = basix.create_element(basix.ElementFamily.P, basix.CellType[cell], order)
    nodes = np.rint(2 * element.points) / 2  # exact halves, on which stored meshes' digests rest
    nodes.flags.writeable = False
    return nodes


def cell_centre(cell: CellType) -> Floats:
    """Return the centre of the reference cell, of shape (1, dimension)."""
    return reference_nodes(cell, 1).mean(axis=0, keepdims=True)


def entities(words: str) -> list[list[int]]:
    """Return the vertices of each entity in `words`: "02" is the edge from vertex 0 to vertex 2."""
    return [[int(digit) for digit in word] for word in words.split()]


def centres(cell: CellType, words: str) -> Floats:
    """Return the reference coordinates of the centre of each entity in `words`."""
    return np.array([reference_nodes(cell, 1)[entity].mean(axis=0) for entity in entities(words)])


def node_numbers(cell: CellType, order: int, points: Floats) -> Ints:
    """Return the number of the reference node that lies at each of `points` (..., dimension)."""
    return np.abs(points[..., None, :] - reference_nodes(cell, order)).sum(-1).argmin(-1)


def lattice(cell: CellType, divisions: int) -> Floats:
    """Return the points of the reference cell whose coordinates are multiples of 1/divisions."""
    return _indices(cell, divisions) / divisions


def basis(cell: CellType, order: int, points: Floats) -> Floats:
    """Return the Lagrange basis at `points` (q, dimension), of shape (q, nodes)."""
    return (points[:, None] ** _indices(cell, order)).prod(-1) @ _coefficients(cell, order)


def gradients(cell: CellType, order: int, points: Floats) -> Floats:
    """Return the gradients of the basis at `points`, of shape (q, dimension, nodes)."""
    powers = _indices(cell, order)
    lowered = np.maximum(powers - np.eye(powers.shape[1], dtype=int)[:, None], 0)
    monomials = powers.T * (points[:, None, None] ** lowered).prod(-1)
    return monomials @ _coefficients(cell, order)


@cache
def _indices(cell: CellType, top: int) -> Ints:
    every = np.array(list(itertools.product(range(top + 1), repeat=REFERENCES[cell].dimension)))
    return every[every.sum(axis=1) <= top] if REFERENCES[cell].simplex else every


@cache
def _coefficients(cell: CellType, order: int) -> Floats:
    """Return the basis in monomials. Unlike Basix's own tables, it is exactly 0 or 1 at nodes."""
    vandermonde = (reference_nodes(cell, order)[:, None] ** _indices(cell, order)).prod(-1)
    return np.rint(np.linalg.inv(vandermonde))  # integers, up to the second order
