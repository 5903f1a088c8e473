"""Uniform refinement. The fine mesh covers exactly what the coarse one does, curved or not."""

from collections import defaultdict
from dataclasses import replace
from typing import Literal

import numpy as np

from puq_hpc.mesh.cells import REFERENCES, basis, cell_facets, centres, reference_nodes
from puq_hpc.mesh.data import CellType, MeshData
from puq_hpc.mesh.limits import require_cells
from puq_hpc.mesh.topology import distinct_rows, facet_owners
from puq_hpc.support.types import Floats, Ints

# Freudenthal's subdivision. With the vertices in this order, all descendants of a tetrahedron
# have one of three shapes, and those of a Kuhn simplex are Kuhn simplices.
_CHILDREN = {
    "interval": ("0 01", "01 1"),
    "triangle": ("0 01 02", "01 1 12", "02 12 2", "01 02 12"),
    "tetrahedron": (
        *("0 01 02 03", "01 1 12 13", "02 12 2 23", "03 13 23 3"),
        *("01 02 03 13", "01 02 12 13", "02 03 13 23", "02 12 13 23"),
    ),
}

type _NewNodes = list[tuple[Floats, Ints, Ints]]
"""For each place in a cell: the basis there, the cells that make a node there, and those nodes."""


def child_nodes(cell: CellType, order: int) -> Floats:
    """Return the children's nodes in the parent's reference cell: (2^d, nodes of a cell, d)."""
    nodes = reference_nodes(cell, order)
    if not REFERENCES[cell].simplex:
        return (reference_nodes(cell, 1)[:, None] + nodes) / 2
    return basis(cell, 1, nodes) @ np.array([centres(cell, child) for child in _CHILDREN[cell]])


def refine(mesh: MeshData) -> MeshData:
    """Return the mesh with every cell cut in 2^d; child c of cell p is cell p · 2^d + c.

    The nodes of `mesh` keep their numbers, and tags pass to the children.
    """
    children_per_cell = 2**mesh.dimension
    remedy = "Refine less, or start from a coarser mesh."
    require_cells(
        children_per_cell * len(mesh.cells), mesh.cells.shape[1], "The refined mesh", remedy
    )
    cells, new_nodes = _split(mesh)
    return replace(
        mesh,
        nodes=np.ascontiguousarray(_interpolate(mesh, mesh.nodes.T, new_nodes).T),
        cells=cells,
        regions={
            tag: np.add.outer(children_per_cell * parents, np.arange(children_per_cell)).ravel()
            for tag, parents in mesh.regions.items()
        },
        facets=_child_facets(mesh, cells),
        file_nodes=None,
        file_node_count=None,
    )


def prolong(mesh: MeshData, values: Floats, at: Literal["nodes", "cells"]) -> Floats:
    """Return the same function on `refine(mesh)`; the last axis runs over nodes or cells."""
    if at == "cells":
        return np.repeat(values, 2**mesh.dimension, axis=-1)
    return _interpolate(mesh, values, _split(mesh)[1])


def _split(mesh: MeshData) -> tuple[Ints, _NewNodes]:
    """Return the fine cells, and where their new nodes come from."""
    children = child_nodes(mesh.cell, mesh.order)
    places, layout = np.unique(children.reshape(-1, mesh.dimension), axis=0, return_inverse=True)
    values, weights = basis(mesh.cell, mesh.order, places), basis(mesh.cell, 1, places)
    numbers = np.empty((len(mesh.cells), len(places)), dtype=np.int64)
    # Neighbours know a shared node by the vertices that it is a mean of, and by their weights.
    kinds = defaultdict(list)
    for place, weight in enumerate(weights):
        if np.count_nonzero(values[place]) == 1:
            numbers[:, place] = mesh.cells[:, values[place].argmax()]
        else:
            kinds[tuple(np.sort(weight))].append(place)
    count = len(mesh.nodes)
    new_nodes: _NewNodes = []
    for kind in kinds.values():
        if weights[kind[0]].all():  # inside the cell
            first: Ints = np.arange(len(mesh.cells) * len(kind))
            new = first
        else:
            keys = np.stack([_vertices(mesh, weights[place]) for place in kind], axis=1)
            first, new = distinct_rows(keys.reshape(-1, keys.shape[2]))
        numbers[:, kind] = count + new.reshape(-1, len(kind))
        makers, which = np.divmod(first, len(kind))
        for index, place in enumerate(kind):
            made = np.flatnonzero(which == index)
            new_nodes.append((values[place], makers[made], count + made))
        count += len(first)
    return numbers.take(layout.ravel(), axis=1).reshape(-1, mesh.cells.shape[1]), new_nodes


def _vertices(mesh: MeshData, weights: Floats) -> Ints:
    """Return each cell's vertices of positive weight, ordered by weight and then by number."""
    levels = [np.flatnonzero(weights == level) for level in sorted(set(weights[weights > 0]))]
    return np.hstack([np.sort(mesh.cells[:, level], axis=1) for level in levels])


def _interpolate(mesh: MeshData, values: Floats, new_nodes: _NewNodes) -> Floats:
    old = len(mesh.nodes)
    fine = np.empty((*values.shape[:-1], old + sum(len(made) for _, _, made in new_nodes)))
    fine[..., :old] = values
    for weights, makers, made in new_nodes:
        first, *others = np.flatnonzero(weights)
        origin = values[..., mesh.cells[makers, first]]  # so that a constant stays exact
        steps = (weights[k] * (values[..., mesh.cells[makers, k]] - origin) for k in others)
        fine[..., made] = origin + sum(steps)
    return fine


def _child_facets(mesh: MeshData, fine_cells: Ints) -> dict[int, Ints]:
    if not mesh.facets:
        return {}
    local = cell_facets(mesh.cell)
    corners = child_nodes(mesh.cell, 1)
    weights = np.array([basis(mesh.cell, 1, child) for child in corners])
    on_side = np.array([weights[..., side].sum(-1)[:, local].min(-1) == 1 for side in local])
    _, child, child_side = (index.reshape(len(local), -1) for index in np.nonzero(on_side))
    parents, sides = facet_owners(mesh, np.concatenate(list(mesh.facets.values())))
    owners = len(corners) * parents[:, None] + child[sides]
    facets = fine_cells[owners[..., None], local[child_side[sides]]]
    ends = np.cumsum([len(part) for part in mesh.facets.values()])
    parts = zip(mesh.facets, np.split(facets, ends[:-1]), strict=True)
    return {tag: part.reshape(-1, local.shape[1]) for tag, part in parts}
