"""Points, integrals and searches on a mesh, straight or curved."""

import hashlib
from collections.abc import Iterator, Sequence

import numpy as np

from puq_hpc.mesh.cells import REFERENCES, basis, gradients, lattice, reference_nodes
from puq_hpc.mesh.data import MeshData
from puq_hpc.support.errors import InputError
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


def locate(mesh: MeshData, point: Sequence[float] | Floats, key: str) -> tuple[int, Floats]:
    """Return the first cell that holds `point`, and the point's reference coordinates in it."""
    d = mesh.dimension
    given = np.asarray(point, dtype=float)
    if len(given) < d or given[d:].any() or not np.isfinite(given).all():
        raise InputError(
            f"{key}: {in_brackets(given)} is not a point of a {d}D mesh. "
            f"Give {d} finite coordinate{'s' if d > 1 else ''}."
        )
    x = given[:d]
    rounding = 16 * np.finfo(float).eps * np.abs(mesh.nodes).max()
    near = _candidates(mesh, x, rounding)
    starts = [reference_nodes(mesh.cell, 1).mean(axis=0), *lattice(mesh.cell, 3)]
    for start in starts if len(near) else ():  # from the centre alone, Newton can miss on a bend
        corners = mesh.nodes[mesh.cells[near]] - x
        reference, miss = _invert(mesh, corners, start)
        size = np.ptp(corners, axis=1).max(axis=1)
        for tolerance in (1e-13, 1e-8):  # a point typed on a slanted boundary may be just outside
            if len(hits := np.flatnonzero(miss <= tolerance * size + rounding)):
                return int(near[hits[0]]), reference[hits[0]]
    nearest = mesh.nodes[np.abs(mesh.nodes - x).sum(axis=1).argmin()]
    spans = " × ".join(f"[{axis.min():.10g}, {axis.max():.10g}]" for axis in mesh.nodes.T)
    raise InputError(
        f"{key}: the point {in_brackets(x)} is outside the mesh, which spans {spans} and has its "
        f"nearest node at {in_brackets(nearest)}. Move the point inside, and check its units."
    )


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


def _candidates(mesh: MeshData, x: Floats, rounding: float) -> Ints:
    """Return the cells whose bounding boxes hold `x`."""
    # A curved cell passes its nodes' box by at most (Λ − 1)/2 of it, for a Lebesgue constant Λ ≤ 2.
    margin = 0.5 if mesh.order == 2 else 1e-6
    near, cells = np.arange(len(mesh.cells)), mesh.cells
    for axis in range(mesh.dimension):
        values = mesh.nodes[:, axis][np.ascontiguousarray(cells.T)]
        low, high = values.min(axis=0), values.max(axis=0)
        slack = margin * (high - low) + rounding
        near = near[(low - slack <= x[axis]) & (x[axis] <= high + slack)]
        cells = mesh.cells[near]
    return near


def _invert(mesh: MeshData, corners: Floats, start: Floats) -> tuple[Floats, Floats]:
    """Return the point of each cell that Newton's method maps to the origin, and by what miss."""
    reference = np.tile(start, (len(corners), 1))
    for _ in range(30):
        residual = basis(mesh.cell, mesh.order, reference)[:, None] @ corners
        step = residual @ np.linalg.pinv(gradients(mesh.cell, mesh.order, reference) @ corners)
        previous, reference = reference, np.clip(reference - step[:, 0], 0, 1)
        if REFERENCES[mesh.cell].simplex:
            reference /= np.maximum(reference.sum(axis=1, keepdims=True), 1)
        if np.abs(reference - previous).max() < 1e-14:
            break
    residual = basis(mesh.cell, mesh.order, reference)[:, None] @ corners
    return reference, np.abs(residual[:, 0]).max(axis=1)
