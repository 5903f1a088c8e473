"""Maps from the reference cell, and integrals, on a mesh that is straight or curved."""

import hashlib
from collections.abc import Iterator

import numpy as np

from puq_hpc.mesh.cells import REFERENCES, basis, cell_centre, gradients
from puq_hpc.mesh.data import MeshData
from puq_hpc.support.types import Floats, Ints

_ALL = slice(None)


def map_points(mesh: MeshData, reference: Floats, cells: slice | Ints = _ALL) -> Floats:
    """Return the images of `reference` (q, dimension) in `cells`, as (3, cells · q), by cell."""
    values = basis(mesh.cell, mesh.order, reference).T
    chosen = mesh.cells[cells]
    points = np.zeros((3, len(chosen), len(reference)))
    for axis in range(mesh.dimension):
        np.matmul(mesh.nodes[:, axis][chosen], values, out=points[axis])
    return points.reshape(3, -1)


def placed(mesh: MeshData, cells: Ints, reference: Floats) -> Floats:
    """Return the images (cells, q, dimension) of `reference`, which has that shape too."""
    nodes = mesh.nodes[mesh.cells[cells]]
    origin = nodes[:, :1]  # map coordinates can dwarf the size of a cell
    if mesh.order == 1 and REFERENCES[mesh.cell].simplex:
        return origin + reference @ (nodes[:, 1:] - origin)
    values = basis(mesh.cell, mesh.order, reference.reshape(-1, mesh.dimension))
    return origin + values.reshape(*reference.shape[:2], nodes.shape[1]) @ (nodes - origin)


def on_facets(mesh: MeshData, facets: Ints, reference: Floats) -> Floats:
    """Return, as (facets, points, dimension), where the points `reference[side]` lie.

    Facets are numbered as cell · sides + side.
    """
    cells, sides = np.divmod(facets, len(reference))
    x = np.empty((len(facets), *reference.shape[1:]))
    for side in np.unique(sides):
        found = map_points(mesh, reference[side], cells[sides == side])
        x[sides == side] = found[: mesh.dimension].T.reshape(-1, *reference.shape[1:])
    return x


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


def determinants(mesh: MeshData, reference: Floats, cells: slice | Ints = _ALL) -> Floats:
    """Return the signed Jacobian determinants at `reference`, of shape (cells, q)."""
    slopes = gradients(mesh.cell, mesh.order, reference).transpose(1, 2, 0)
    x = mesh.nodes.T[:, mesh.cells[cells]]
    j = (x - x[..., :1])[:, None] @ slopes  # map coordinates can dwarf the size of a cell
    if mesh.dimension == 1:
        return j[0, 0]
    if mesh.dimension == 2:
        return j[0, 0] * j[1, 1] - j[0, 1] * j[1, 0]
    return (j[0] * np.cross(j[1], j[2], axis=0)).sum(axis=0)


def cell_volumes(mesh: MeshData, cells: Ints | None = None) -> Floats:
    """Return each cell's volume, by the Jacobian at its centre."""
    slopes = gradients(mesh.cell, mesh.order, cell_centre(mesh.cell))[0]
    nodes = mesh.nodes[mesh.cells if cells is None else mesh.cells[cells]]
    share = 1 / (1, 2, 6)[mesh.dimension - 1] if REFERENCES[mesh.cell].simplex else 1
    return share * np.abs(np.linalg.det(slopes @ (nodes - nodes[:, :1])))


def chunks(mesh: MeshData, points: int) -> Iterator[slice]:
    """Yield runs of cells that are short enough to hold `points` values each in the cache."""
    step = max(1, 50_000 // points)
    return (slice(start, start + step) for start in range(0, len(mesh.cells), step))


def mesh_quadrature(mesh: MeshData, degree: int) -> tuple[Floats, Floats]:
    """Return points (n, dimension), by cell, and weights of a rule of `degree` on every cell."""
    reference, weights = _rule(mesh, degree)
    points = np.ascontiguousarray(map_points(mesh, reference)[: mesh.dimension].T)
    sizes = [np.abs(determinants(mesh, reference, part)) for part in chunks(mesh, len(weights))]
    return points, (np.concatenate(sizes) * weights).ravel()


def l2_norm(mesh: MeshData, values: Floats) -> float:
    """Return the L² norm of the function that has `values` at the mesh's nodes."""
    d, order = mesh.dimension, mesh.order
    jacobian_degree = d * (order - 1) if REFERENCES[mesh.cell].simplex else d * order - 1
    reference, weights = _rule(mesh, 2 * order + jacobian_degree)
    table = basis(mesh.cell, order, reference).T
    total = 0.0
    for part in chunks(mesh, len(weights)):
        squares = (values[mesh.cells[part]] @ table) ** 2
        total += (squares * np.abs(determinants(mesh, reference, part)) * weights).sum()
    return float(np.sqrt(total))


def unit(vectors: Floats) -> Floats:
    """Return the vectors along the last axis, scaled to length 1."""
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def facet_normals(points: Floats) -> Floats:
    """Return unit normals of facets (n, vertices in turn, d), in two or three dimensions."""
    if points.shape[2] == 2:
        return unit((points[:, 1] - points[:, 0])[:, ::-1] * [1, -1])
    return unit(np.cross(points[:, 2] - points[:, 0], points[:, -1] - points[:, 1]))


def in_brackets(point: Floats) -> str:
    """Return a point as it is shown in messages."""
    return f"({', '.join(f'{coordinate:.10g}' for coordinate in point)})"


def near(mesh: MeshData, point: Floats) -> str:
    """Return a point for a message, to a ten-thousandth of the mesh's size."""
    decimals = max(4 - int(np.ceil(np.log10(np.ptp(mesh.nodes, axis=0).max()))), 0)
    return in_brackets(np.round(point, decimals) + 0.0)


def digest(mesh: MeshData) -> str:
    """Return a hash of the nodes, cells, tags and names."""
    names = [sorted(mesh.region_names.items()), sorted(mesh.facet_names.items())]
    tags = [sorted(map(int, mesh.regions)), sorted(map(int, mesh.facets))]
    arrays = [mesh.cells, *(mesh.regions[t] for t in tags[0]), *(mesh.facets[t] for t in tags[1])]
    shapes = [array.shape for array in (mesh.nodes, *arrays)]
    state = hashlib.sha256(repr((mesh.cell, mesh.order, names, tags, shapes)).encode())
    state.update(np.ascontiguousarray(mesh.nodes, dtype="<f8").data)
    for array in arrays:
        state.update(np.ascontiguousarray(array, dtype="<i8").data)
    return state.hexdigest()


def _rule(mesh: MeshData, degree: int) -> tuple[Floats, Floats]:
    import basix

    return basix.make_quadrature(basix.CellType[mesh.cell], degree)
