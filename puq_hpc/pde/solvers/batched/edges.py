"""The edges of the stiffness matrix, and the map from a coefficient to their weights.

A weight is minus the matrix entry. Edges whose entry is zero for every coefficient are left out,
and dofs are renumbered so that the Dirichlet ones come last. A row that does not sum to zero has an
edge to one more dof, the ground, with that sum for its weight. The unknown is 0 there.
"""

from collections.abc import Callable
from dataclasses import dataclass

import basix.ufl
import dolfinx
import numpy as np
import ufl

from puq_hpc.pde.fem.discrete import Discrete
from puq_hpc.pde.fem.indices import as_int32
from puq_hpc.pde.fem.space import assemble_vector, fill
from puq_hpc.pde.solvers.batched.kernels import FILES
from puq_hpc.support.types import Floats, Ints

_ZERO = 1e-14  # of the diagonal


@dataclass(frozen=True, eq=False)
class Edges:
    """`weights` takes a projected coefficient, and gives those of the diffusion term."""

    number: Ints  # of each DOLFINx dof
    ends: Ints  # (edges, 2), sorted, each with its lower end first
    weights: Callable[[Floats], Floats]
    grounds: Ints  # for each DOLFINx dof, its edge to the ground, or −1

    def between(self, first: Ints, second: Ints) -> Ints:
        """Return the edges that join some DOLFINx dofs."""
        return np.searchsorted(_keys(*self.ends.T), _keys(self.number[first], self.number[second]))


def edges_of(discrete: Discrete) -> Edges:
    """Return the edges of a problem whose mesh is on one rank. Collective."""
    number = as_int32(np.argsort(np.argsort(discrete.boundary.fixed, kind="stable")))
    space, grounds = discrete.space, np.full(len(number), -1)
    build = _from_matrix if space.coefficient_degree or space.entries else _from_cells
    keys, weights = build(discrete, number)
    if mass := discrete.weak_form.mass:
        upper, held = mass.rows < mass.columns, np.unique(mass.rows)
        down = _keys(number[held], np.full(len(held), len(number)))
        between = _keys(number[mass.rows[upper]], number[mass.columns[upper]])
        every, own = np.unique(np.concatenate([keys, between, down])), weights
        places, keys, grounds[held] = (
            np.searchsorted(every, keys),
            every,
            np.searchsorted(every, down),
        )

        def weights(coefficients: Floats) -> Floats:
            return np.bincount(places, own(coefficients), len(every))

    ends = as_int32(np.column_stack([keys >> 32, keys & 0xFFFFFFFF]))
    return Edges(number, ends, weights, grounds)


def cell_edges(edges: Edges, dofs: Ints) -> Ints:
    """Return the edge of each pair i < j of each cell's dofs, or −1 if it is left out."""
    keys, (first, second) = _keys(*edges.ends.T), np.triu_indices(dofs.shape[1], 1)
    result, step = np.empty((len(dofs), len(first)), dtype=np.int32), 2**20 // len(first)
    for start in range(0, len(dofs), step):
        numbers = edges.number[dofs[start : start + step]]
        wanted = _keys(numbers[:, first], numbers[:, second])
        found = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
        result[start : start + step] = np.where(keys[found] == wanted, found, -1)
    return result


def pseudo_random(shape: tuple[int, ...]) -> Floats:
    """Return numbers in [−1/2, 1/2] without a pattern, and the same in every run."""
    k = np.arange(1, np.prod(shape) + 1, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    return ((k ^ k >> np.uint64(29)) * np.uint64(0xBF58476D1CE4E5B9) / 2.0**64 - 0.5).reshape(shape)


def _keys(first: Ints, second: Ints) -> Ints:
    return np.minimum(first, second).astype(np.int64) << 32 | np.maximum(first, second)


def _from_matrix(discrete: Discrete, number: Ints) -> tuple[Ints, Callable[[Floats], Floats]]:
    """Have DOLFINx assemble the matrix for each coefficient."""
    space, form = discrete.space, discrete.stiffness
    matrix = dolfinx.fem.create_matrix(form)

    def stored(coefficients: Floats) -> Floats:
        fill(space.coefficient, coefficients)
        matrix.data[:] = 0
        return dolfinx.fem.assemble_matrix(matrix, form).data

    shape = len(space.cells), discrete.projector.size, *space.coefficient.ufl_shape
    sizes = np.abs(stored(1 + pseudo_random(shape)))
    rows, columns = np.repeat(np.arange(space.size), np.diff(matrix.indptr)), matrix.indices
    largest = np.maximum.reduceat(sizes, matrix.indptr[:-1])
    entries = np.flatnonzero(rows < columns)
    scale = np.minimum(largest[rows[entries]], largest[columns[entries]])
    entries = entries[sizes[entries] > _ZERO * scale]
    keys = _keys(number[rows[entries]], number[columns[entries]])
    order = np.argsort(keys, kind="stable")
    entries = entries[order]
    return keys[order], lambda coefficients: -stored(coefficients)[entries]


def _from_cells(discrete: Discrete, number: Ints) -> tuple[Ints, Callable[[Floats], Floats]]:
    """Have DOLFINx integrate each cell's matrix once: a constant coefficient only scales it."""
    space = discrete.space
    element = basix.ufl.element("Lagrange", space.data.cell, space.degree, discontinuous=True)
    broken = dolfinx.fem.functionspace(space.mesh, element)
    w, own, dofs = dolfinx.fem.Function(broken), broken.dofmap.list, number[space.dofs]
    form = space.compile(space.energy(w, ufl.TestFunction(broken)))
    space.coefficient.x.array[:] = 1
    parts = []
    for a in range(own.shape[1] - 1):
        w.x.array[own] = np.arange(own.shape[1]) == a
        row = assemble_vector(form)[own]
        cell, b = np.nonzero(np.abs(row[:, a + 1 :]) > _ZERO * row[:, [a]])
        parts.append((cell, _keys(dofs[cell, a], dofs[cell, a + 1 + b]), -row[cell, a + 1 + b]))
    cells, keys, values = map(np.concatenate, zip(*parts, strict=True))
    keys, edge = np.unique(keys, return_inverse=True)
    add = FILES["operator"].bind_first(
        "scatter_add", len(edge), as_int32(edge), as_int32(cells), values
    )

    def weights(coefficients: Floats) -> Floats:
        add(np.ascontiguousarray(coefficients), out := np.zeros(len(keys)))
        return out

    return keys, weights
