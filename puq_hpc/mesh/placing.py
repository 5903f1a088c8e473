"""Map points that differ from cell to cell. Importing this loads no DOLFINx."""

import numpy as np

from puq_hpc.mesh.cells import REFERENCES, basis, gradients, reference_nodes
from puq_hpc.mesh.data import MeshData
from puq_hpc.mesh.geometry import in_brackets
from puq_hpc.support.types import Floats, Ints


def placed(mesh: MeshData, cells: Ints, reference: Floats) -> Floats:
    """Return the images (cells, q, dimension) of `reference`, which has that shape too."""
    nodes = mesh.nodes[mesh.cells[cells]]
    origin = nodes[:, :1]  # map coordinates can dwarf the size of a cell
    if mesh.order == 1 and REFERENCES[mesh.cell].simplex:
        return origin + reference @ (nodes[:, 1:] - origin)
    values = basis(mesh.cell, mesh.order, reference.reshape(-1, mesh.dimension))
    return origin + values.reshape(*reference.shape[:2], nodes.shape[1]) @ (nodes - origin)


def hulls(mesh: MeshData, cells: Ints, reference: Floats) -> tuple[Floats, Floats]:
    """Return the images of convex hulls' vertices, and how far each image leaves their hull."""
    points = placed(mesh, cells, reference)
    if mesh.order == 1 and REFERENCES[mesh.cell].simplex:
        return points, np.zeros(len(cells))
    first, second = np.triu_indices(reference.shape[1], 1)
    middles = placed(mesh, cells, (reference[:, first] + reference[:, second]) / 2)
    sag = np.abs(middles - (points[:, first] + points[:, second]) / 2).max(axis=(1, 2), initial=0)
    rounding = 8 * np.finfo(float).eps * np.abs(points).max(axis=(1, 2), initial=0)
    return points, np.where(sag > rounding, 3 * sag, 0)  # a quadratic map needs at most 3/2


def cell_volumes(mesh: MeshData, cells: Ints | None = None) -> Floats:
    """Return each cell's volume, by the Jacobian at its centre."""
    corners = reference_nodes(mesh.cell, 1)
    slopes = gradients(mesh.cell, mesh.order, corners.mean(axis=0, keepdims=True))[0]
    nodes = mesh.nodes[mesh.cells if cells is None else mesh.cells[cells]]
    share = 1 / (1, 2, 6)[mesh.dimension - 1] if REFERENCES[mesh.cell].simplex else 1
    return share * np.abs(np.linalg.det(slopes @ (nodes - nodes[:, :1])))


def around(nodes: Ints, values: Floats, rings: int = 1) -> Floats:
    """Return for each row of `nodes` the largest of `values` on the rows that share a node."""
    for _ in range(rings):
        at_nodes = np.full(nodes.max() + 1, -np.inf)
        np.maximum.at(at_nodes, nodes.ravel(), np.repeat(values, nodes.shape[1]))
        values = at_nodes[nodes.T].max(axis=0)
    return values


def near(mesh: MeshData, point: Floats) -> str:
    """Return a point for a message, to a ten-thousandth of the mesh's size."""
    decimals = max(4 - int(np.ceil(np.log10(np.ptp(mesh.nodes, axis=0).max()))), 0)
    return in_brackets(np.round(point, decimals) + 0.0)
