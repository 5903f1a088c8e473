"""Thin a quadrature out to evenly spread points."""

import numpy as np

from puq_hpc.fields.anisotropy import principal_axes
from puq_hpc.support.types import Floats

type Quadrature = tuple[Floats, Floats]
"""Points (n, d) and their positive weights."""


def midpoints(low: Floats, high: Floats, count: int, length: tuple[float, ...]) -> Quadrature:
    """Return what `binned` would for a box that is evenly filled, with all its symmetries."""
    spans = (high - low) / length
    falling = np.sort(spans)[::-1]  # a side that is too short to be divided does not count
    side = max((falling[:d].prod() / count) ** (1 / d) for d in range(1, len(spans) + 1))
    divisions = np.maximum(np.rint(spans / side), 1).astype(int)
    grid = np.meshgrid(*[(np.arange(n) + 0.5) / n for n in divisions], indexing="ij")
    points = low + (high - low) * np.stack(grid, axis=-1).reshape(-1, len(spans))
    return points, np.full(len(points), (high - low).prod() / len(points))


def binned(
    points: Floats,
    weights: Floats,
    count: int,
    length: tuple[float, ...],
    rotation: tuple[float, ...] = (),
) -> Quadrature:
    """Return about `count` points or fewer: the centres of mass in the boxes of a regular grid.

    The boxes are near to cubes in units of `length`, and come in the grid's order.
    """
    if rotation:
        frame = principal_axes(rotation, points.shape[1])
        centres, masses = binned((points - points[0]) @ frame, weights, count, length)
        return points[0] + centres @ frame.T, masses
    low = points.min(axis=0)
    axes = np.ascontiguousarray((points - low).T)
    spans = np.maximum(axes.max(axis=1), np.finfo(float).tiny)
    if len(points) <= count:
        order = np.lexsort(axes[::-1])
        return points[order], weights[order]
    side = (weights.sum() / count / np.prod(np.ones_like(spans) * length)) ** (1 / len(axes))
    while True:
        divisions = np.clip(np.rint(spans / length / side), 1, 2**20).astype(np.int64)
        # The faces of the boxes are off the simple fractions, where a mesh has its points.
        places = (axes / spans[:, None] * divisions[:, None] * (1 - 1e-9)).astype(np.int64)
        boxes = np.ravel_multi_index(tuple(places), tuple(divisions))
        if divisions.prod() > 8 * len(points):
            boxes = np.unique(boxes, return_inverse=True)[1]
        masses = np.bincount(boxes, weights)
        filled = np.flatnonzero(masses)
        if len(filled) <= 1.1 * count:
            moments = np.array([np.bincount(boxes, weights * axis)[filled] for axis in axes])
            return low + (moments / masses[filled]).T, masses[filled]
        side *= max((len(filled) / count) ** (1 / len(axes)), 1.02)
