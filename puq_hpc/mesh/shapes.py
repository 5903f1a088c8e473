"""The unit interval, square and cube."""

import itertools
import math

import numpy as np

from puq_hpc.mesh.data import CellType, MeshData
from puq_hpc.mesh.limits import require_cells
from puq_hpc.support.types import Ints

_SIMPLICES: tuple[CellType, ...] = ("interval", "triangle", "tetrahedron")
_BOXES: tuple[CellType, ...] = ("interval", "quadrilateral", "hexahedron")
_SIDES = ("left", "right", "bottom", "top", "front", "back")


def unit_mesh(dimension: int, cells: int, tensor: bool = False) -> MeshData:
    """Return [0, 1]^dimension with `cells` boxes a side, whole or cut into Kuhn's simplices.

    Nodes and boxes are numbered with x1 running fastest. The sides x1 = 0, x1 = 1, x2 = 0, …
    have the tags 1, 2, 3, … and the names left, right, bottom, top, front and back.
    """
    count = cells**dimension * (1 if tensor else math.factorial(dimension))
    width = 2**dimension if tensor else dimension + 1
    require_cells(count, width, f"A mesh of {cells:,} cells a side", "Lower domain.cells.")
    indices = np.indices((cells + 1,) * dimension)[::-1].reshape(dimension, -1)
    strides = [(cells + 1) ** axis for axis in range(dimension)]
    facets = {}
    for axis, stride in enumerate(strides):
        side = _grid(cells, strides[:axis] + strides[axis + 1 :], tensor)
        facets[2 * axis + 1], facets[2 * axis + 2] = side, side + cells * stride
    return MeshData(
        cell=(_BOXES if tensor else _SIMPLICES)[dimension - 1],
        order=1,
        nodes=np.ascontiguousarray(indices.T / cells),
        cells=_grid(cells, strides, tensor),
        facets=facets,
        facet_names=dict(zip(_SIDES, facets, strict=False)),
    )


def _grid(cells: int, strides: list[int], tensor: bool) -> Ints:
    """Return the cells of a grid whose node numbers grow by `strides` along its axes."""
    origins = box = np.zeros(1, dtype=np.int64)
    for stride in strides:
        origins = np.add.outer(stride * np.arange(cells), origins).ravel()
        box = np.concatenate([box, box + stride])
    # A simplex is a path along the box's edges; refinement relies on this order of vertices.
    paths = [np.cumsum([0, *steps]) for steps in itertools.permutations(strides)]
    offsets = np.array([box] if tensor else paths)
    return np.add.outer(origins, offsets).reshape(-1, offsets.shape[1])
