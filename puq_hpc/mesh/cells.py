"""The five reference cells, numbered as Basix numbers them, and their Lagrange bases."""

import itertools
from dataclasses import dataclass
from functools import cache

import numpy as np

from puq_hpc.mesh.data import CellType
from puq_hpc.support.types import Floats, Ints


@dataclass(frozen=True)
class Reference:
    """A reference cell. Entities are words: "02" is the edge from vertex 0 to vertex 2."""

    dimension: int
    simplex: bool
    facets: str
    centres: str  # the entities at whose centres a second-order cell has its further nodes

    @property
    def vertices(self) -> int:
        """Return how many vertices the cell has."""
        return self.dimension + 1 if self.simplex else 2**self.dimension


_FACES = "0123 0145 0246 1357 2367 4567"
REFERENCES: dict[CellType, Reference] = {
    "interval": Reference(1, True, "0 1", "01"),
    "triangle": Reference(2, True, "12 02 01", "12 02 01"),
    "quadrilateral": Reference(2, False, "01 02 13 23", "01 02 13 23 0123"),
    "tetrahedron": Reference(3, True, "123 023 013 012", "23 13 12 03 02 01"),
    "hexahedron": Reference(
        3, False, _FACES, f"01 02 04 13 15 23 26 37 45 46 57 67 {_FACES} 01234567"
    ),
}


def entities(words: str) -> list[list[int]]:
    """Return the vertices of each entity in `words`."""
    return [[int(digit) for digit in word] for word in words.split()]


def cell_facets(cell: CellType) -> Ints:
    """Return the local vertices of each facet, one a row."""
    return np.array(entities(REFERENCES[cell].facets))


def facet_rings(cell: CellType) -> Ints:
    """Return the local vertices of each facet, in turn around it."""
    local = cell_facets(cell)
    return local[:, [0, 1, 3, 2]] if cell == "hexahedron" else local


def centres(cell: CellType, words: str) -> Floats:
    """Return the reference coordinates of the centre of each entity in `words`."""
    d = REFERENCES[cell].dimension
    if REFERENCES[cell].simplex:
        vertices = np.eye(d + 1, d, k=-1)
    else:
        vertices = np.array(list(itertools.product((0.0, 1.0), repeat=d)))[:, ::-1]
    return np.array([vertices[entity].mean(axis=0) for entity in entities(words)])


def reference_nodes(cell: CellType, order: int) -> Floats:
    """Return the nodes of the reference cell, of shape (nodes, dimension)."""
    words = " ".join(map(str, range(REFERENCES[cell].vertices)))
    return centres(cell, words if order == 1 else f"{words} {REFERENCES[cell].centres}")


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
    vandermonde = (reference_nodes(cell, order)[:, None] ** _indices(cell, order)).prod(-1)
    return np.rint(np.linalg.inv(vandermonde))  # integers, up to the second order
