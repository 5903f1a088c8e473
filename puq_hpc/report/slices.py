"""A nodal function as segments or triangles in the plane, for pictures."""

import itertools
from dataclasses import dataclass

import numpy as np

from puq_hpc.mesh.cells import REFERENCES
from puq_hpc.mesh.data import MeshData
from puq_hpc.mesh.refine import prolong, refine
from puq_hpc.support.types import Floats, Ints


@dataclass(frozen=True, eq=False)
class Slice:
    """A piecewise linear function of one or two of the coordinates."""

    points: Floats
    simplices: Ints
    values: Floats
    axes: tuple[int, ...]  # the coordinates that `points` hold
    plane: tuple[int, float] | None = None  # the coordinate held fixed in 3D, and its value


def plane_slice(mesh: MeshData, values: Floats) -> Slice:
    """Return the function, in 3D on the middle plane across the domain's thinnest direction.

    Coarse cells are subdivided, so that curved cells and functions look curved.
    """
    plane = _middle_plane(mesh) if mesh.dimension == 3 else None
    mesh = MeshData(mesh.cell, mesh.order, mesh.nodes, mesh.cells)
    while True:
        if plane is not None:
            mesh, values = _cells_at(mesh, values, *plane)
        if len(mesh.cells) >= (500, 5000, 3000)[mesh.dimension - 1]:
            break
        mesh, values = refine(mesh), prolong(mesh, values, "nodes")
    d = mesh.dimension
    simplices = mesh.cells[:, : d + 1]
    if not REFERENCES[mesh.cell].simplex:
        paths = [np.cumsum([0, *steps]) for steps in itertools.permutations(2 ** np.arange(d))]
        simplices = mesh.cells[:, paths].reshape(-1, d + 1)
    if plane is None:
        return Slice(mesh.nodes, simplices, values, tuple(range(d)))
    axes = tuple(axis for axis in range(3) if axis != plane[0])
    table = np.column_stack([mesh.nodes[:, axes], values])
    corners = _cut(simplices, mesh.nodes[:, plane[0]] - plane[1], table)
    triangles = np.arange(len(corners)).reshape(-1, 3)
    return Slice(corners[:, :2], triangles, corners[:, 2], axes, plane)


def _middle_plane(mesh: MeshData) -> tuple[int, float]:
    spans = np.ptp(mesh.nodes, axis=0)
    axis = int(np.flatnonzero(spans <= 1.05 * spans.min())[-1])
    heights = mesh.nodes[mesh.cells[:, : REFERENCES[mesh.cell].vertices], axis]
    middle = (heights.min() + heights.max()) / 2
    if not ((heights.min(axis=1) <= middle) & (middle < heights.max(axis=1))).any():
        centres = heights.mean(axis=1)  # the domain has a gap there
        middle = centres[np.abs(centres - middle).argmin()]
    return axis, float(middle)


def _cells_at(mesh: MeshData, values: Floats, axis: int, level: float) -> tuple[MeshData, Floats]:
    """Return the cells that the plane meets, and the values at their nodes."""
    above = (mesh.nodes[:, axis] > level)[mesh.cells]
    cells = mesh.cells[above.any(axis=1) & ~above.all(axis=1)]
    used, numbers = np.unique(cells, return_inverse=True)
    part = MeshData(mesh.cell, mesh.order, mesh.nodes[used], numbers.reshape(cells.shape))
    return part, values[used]


def _cut(tetrahedra: Ints, heights: Floats, table: Floats) -> Floats:
    """Return `table` interpolated to where `heights` is zero; every three rows are a triangle."""
    ranked = np.take_along_axis(tetrahedra, heights[tetrahedra].argsort(axis=1), axis=1)
    below = (heights[ranked] <= 0).sum(axis=1)
    crossed = {  # for each number of vertices below, the edges that are cut
        1: ([0, 0, 0], [1, 2, 3]),
        2: ([0, 0, 1, 0, 1, 1], [2, 3, 3, 2, 3, 2]),
        3: ([0, 1, 2], [3, 3, 3]),
    }
    low, high = (
        np.concatenate([ranked[below == n][:, ends[side]].ravel() for n, ends in crossed.items()])
        for side in (0, 1)
    )
    share = heights[low] / (heights[low] - heights[high])
    return table[low] + share[:, None] * (table[high] - table[low])
