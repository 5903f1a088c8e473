"""The cell that holds a point, and all the cells that hold each of many points."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from puq_hpc.mesh.cells import REFERENCES, basis, cell_centre, gradients, lattice, reference_nodes
from puq_hpc.mesh.data import MeshData
from puq_hpc.mesh.geometry import in_brackets
from puq_hpc.support.errors import InputError
from puq_hpc.support.types import Bools, Floats, Ints

_BATCH = 30_000  # pairs of a cell and a box or point that are handled at once
_NEWTON_STEPS = 12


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
    starts = [*cell_centre(mesh.cell), *lattice(mesh.cell, 3)]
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


def holders(mesh: MeshData, points: Floats, skipped: Ints) -> Iterator[tuple[Ints, Ints]]:
    """Yield, in batches, rows of `points` (n, d) and cells that hold them, but for `skipped` (n).

    A point within rounding of a facet may count for either side, or for none.
    """
    axes = _tight_axes(mesh)
    mesh, points = replace(mesh, nodes=mesh.nodes @ axes), points @ axes
    for rows, cells in _in_boxes(mesh, points):
        other = cells != skipped[rows]
        rows, cells = rows[other], cells[other]
        if len(rows) and (inside := _inside(mesh, points[rows], cells)).any():
            yield rows[inside], cells[inside]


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
        step = _newton_step(mesh, corners, reference, np.linalg.pinv)
        previous, reference = reference, np.clip(reference - step, 0, 1)
        if REFERENCES[mesh.cell].simplex:
            reference /= np.maximum(reference.sum(axis=1, keepdims=True), 1)
        if np.abs(reference - previous).max() < 1e-14:
            break
    residual = basis(mesh.cell, mesh.order, reference)[:, None] @ corners
    return reference, np.abs(residual[:, 0]).max(axis=1)


def _tight_axes(mesh: MeshData) -> Floats:
    """Return the coordinate axes, or the cells' principal axes if boxes along those are smaller."""
    x = mesh.nodes[mesh.cells[:: 1 + len(mesh.cells) // 1000]]
    spokes = (x - x.mean(axis=1, keepdims=True)).reshape(-1, mesh.dimension)
    choices = np.eye(mesh.dimension), np.linalg.eigh(spokes.T @ spokes)[1]
    return min(choices, key=lambda axes: np.ptp(x @ axes, axis=1).prod(axis=1).sum())


def _bounds(mesh: MeshData, values: Floats) -> tuple[Floats, Floats]:
    """Return bounds, over a cell, of functions with these `values` (nodes of a cell, ...)."""
    corners = values[: REFERENCES[mesh.cell].vertices]
    low, high = corners.min(axis=0), corners.max(axis=0)
    if mesh.order == 1:
        return low, high
    straight = np.tensordot(basis(mesh.cell, 1, reference_nodes(mesh.cell, 2)), corners, 1)
    bulge = 2 * np.abs(values - straight).max(axis=0)  # no cell's Lebesgue constant passes 2
    return low - bulge, high + bulge


def _tree(points: Floats) -> tuple[Ints, list[tuple[Floats, Floats]]]:
    """Return a k-d tree: the point in each leaf, and the corners (d, 2^level) of its boxes.

    The leaves are as many as a power of two, and the spare ones hold points again.
    """
    depth, levels = (len(points) - 1).bit_length(), []
    leaves = np.arange(2**depth)
    padded = points.T[:, leaves % len(points)]
    for level in range(depth + 1):
        x = padded.take(leaves, axis=1).reshape(len(padded), 2**level, -1)
        low, high = x.min(axis=2), x.max(axis=2)
        levels.append((low, high))
        widest = x[(high - low).argmax(axis=0), np.arange(2**level)]
        halves = np.argpartition(widest, widest.shape[1] // 2, axis=1)
        leaves = np.take_along_axis(leaves.reshape(halves.shape), halves, axis=1).ravel()
    return leaves, levels


def _in_boxes(mesh: MeshData, points: Floats) -> Iterator[tuple[Ints, Ints]]:
    """Yield rows of `points`, and the cells whose bounding boxes hold them."""
    leaves, levels = _tree(points)
    for start in range(0, len(mesh.cells), _BATCH):
        x = mesh.nodes[mesh.cells[start : start + _BATCH].T]
        low, high = (np.ascontiguousarray(bound.T) for bound in _bounds(mesh, x))
        stack = [(0, np.arange(x.shape[1]), np.zeros(x.shape[1], dtype=np.int64))]
        while stack:
            level, cells, boxes = stack.pop()
            meet = np.ones(len(cells), dtype=bool)
            for bottom, top, first, last in zip(low, high, *levels[level], strict=True):
                meet &= (bottom[cells] <= last[boxes]) & (first[boxes] <= top[cells])
            cells, boxes = cells[meet], boxes[meet]
            if level == len(levels) - 1:
                real = leaves[boxes] < len(points)
                yield leaves[boxes[real]], start + cells[real]
                continue
            cells, boxes = cells.repeat(2), np.add.outer(2 * boxes, np.arange(2)).ravel()
            parts = (slice(k, k + _BATCH) for k in range(0, len(cells), _BATCH))
            stack += [(level + 1, cells[part], boxes[part]) for part in parts]


def _inside(mesh: MeshData, points: Floats, cells: Ints) -> Bools:
    """Tell whether each point is in its cell, by Newton's method where it may be."""
    shape, centre = REFERENCES[mesh.cell], cell_centre(mesh.cell)
    distinct, which = np.unique(cells, return_inverse=True)
    origins = mesh.nodes[mesh.cells[distinct, 0]]
    x, points = mesh.nodes[mesh.cells[distinct]] - origins[:, None], points - origins[which]
    with np.errstate(all="ignore"):  # outside a cell, its Jacobian may vanish
        # In the frame of its centre's Jacobian, a box fits even a thin and slanted cell.
        frames = _inverse(gradients(mesh.cell, mesh.order, centre) @ x)
        if shape.simplex:
            frames = np.concatenate([frames, frames.sum(axis=2, keepdims=True)], axis=2)
        low, high = _bounds(mesh, np.ascontiguousarray((x @ frames).transpose(1, 0, 2)))
        framed = np.einsum("ni,nij->nj", points, frames[which])
        inside = ((low[which] <= framed) & (framed <= high[which])).all(axis=1)
        if (shape.simplex and mesh.order == 1) or not inside.any():
            return inside
        rows, reference = np.flatnonzero(inside), np.tile(centre, (inside.sum(), 1))
        inside[:] = False
        for steps in range(_NEWTON_STEPS):
            step = _newton_step(mesh, x[which[rows]] - points[rows, None], reference, _inverse)
            previous, reference = reference, np.clip(reference - step, -0.25, 1.25)
            top = reference.sum(axis=1) if shape.simplex else reference.max(axis=1)
            outside = np.maximum(-reference.min(axis=1), top - 1)
            done = np.abs(step).max(axis=1) < 1e-6
            inside[rows] = done & (outside <= 0)
            if steps:  # a point that comes to rest outside needs no more digits
                done |= outside > 4 * np.abs(reference - previous).max(axis=1)
            rows, reference = rows[~done], reference[~done]
            if not len(rows):
                break
    return inside


def _newton_step(
    mesh: MeshData, nodes: Floats, reference: Floats, inverse: Callable[[Floats], Floats]
) -> Floats:
    """Return what to take from `reference` (n, d) to map it to the origin, in cells of `nodes`."""
    residual = basis(mesh.cell, mesh.order, reference)[:, None] @ nodes
    return (residual @ inverse(gradients(mesh.cell, mesh.order, reference) @ nodes))[:, 0]


def _inverse(matrices: Floats) -> Floats:
    """Return the inverses, with NaN for those that have none."""
    regular = np.abs(np.linalg.det(matrices)) > 0
    inverses = np.full(matrices.shape, np.nan)
    inverses[regular] = np.linalg.inv(matrices[regular])
    return inverses
