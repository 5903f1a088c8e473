"""Simplices within reference cells, many at a time, and the ways of cutting them up.

Every cut keeps the measure exactly. A simplex may carry a *fibre*: it then stands for the solid
that lies between two images of it, and has one dimension less than that solid.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from puq_hpc.mesh.cells import REFERENCES
from puq_hpc.mesh.data import CellType
from puq_hpc.pde.fem.quadrature import quadrature
from puq_hpc.support.types import Bools, Floats, Ints

_NAMES: dict[int, CellType] = {2: "interval", 3: "triangle", 4: "tetrahedron"}


@dataclass(frozen=True, eq=False)
class Simplices:
    """The measure on each is `size` times a density, the product of two affine factors."""

    owner: Ints  # the entity that it is part of
    size: Floats  # as a share of that entity
    table: Floats  # (simplices, vertices, columns): the two factors, then the coordinates
    dimension: int  # of the reference cell; with a fibre there are twice as many coordinates

    def __len__(self) -> int:
        return len(self.owner)

    def __getitem__(self, rows: Ints | Bools | slice) -> "Simplices":
        return Simplices(self.owner[rows], self.size[rows], self.table[rows], self.dimension)

    @property
    def vertices(self) -> int:
        """Return how many vertices each has."""
        return self.table.shape[1]

    @property
    def fibred(self) -> bool:
        """Return whether they carry fibres."""
        return self.table.shape[2] > 2 + self.dimension

    @property
    def hulls(self) -> Floats:
        """Return the corners of each solid; a simplex's own vertices come first."""
        return np.concatenate(np.split(self.table[:, :, 2:], 1 + self.fibred, axis=2), axis=1)


def joined(parts: Sequence[Simplices]) -> Simplices:
    """Return simplices of one kind as one set."""
    owner, size, table = map(
        np.concatenate, zip(*((p.owner, p.size, p.table) for p in parts), strict=True)
    )
    return Simplices(owner, size, table, parts[0].dimension)


def of_entities(shape: CellType, corners: Floats) -> Simplices:
    """Return the simplices of cells or facets that have `corners` (entities, corners, d)."""
    reference = REFERENCES[shape]
    pieces = [list(range(reference.vertices))]
    if not reference.simplex:  # Kuhn's: one for each order of the axes
        orders = itertools.permutations(range(reference.dimension))
        pieces = [[0, *np.cumsum([2**axis for axis in order])] for order in orders]
    points = corners[:, pieces].reshape(-1, reference.dimension + 1, corners.shape[2])
    table = np.concatenate([np.ones((*points.shape[:2], 2)), points], axis=2)
    owner = np.repeat(np.arange(len(corners)), len(pieces))
    return Simplices(owner, np.full(len(owner), 1 / len(pieces)), table, corners.shape[2])


def split(whole: Simplices, first: Ints, second: Ints, share: Floats | float) -> Simplices:
    """Cut each on the edge between two vertices, that far from the first."""
    rows, near, far = np.arange(len(whole)), whole.table.copy(), whole.table.copy()
    step = np.reshape(share, (-1, 1)) * (near[rows, second] - near[rows, first])
    near[rows, second] = far[rows, first] = near[rows, first] + step
    sizes = np.concatenate([whole.size * share, whole.size * (1 - share)])
    return Simplices(np.tile(whole.owner, 2), sizes, np.concatenate([near, far]), whole.dimension)


def bisected(whole: Simplices, places: Floats) -> Simplices:
    """Halve each one's longest edge, as measured between its vertices' `places`."""
    first, second = np.triu_indices(whole.vertices, 1)
    longest = ((places[:, first] - places[:, second]) ** 2).sum(axis=2).argmax(axis=1)
    return split(whole, first[longest], second[longest], 0.5)


def cut(whole: Simplices, values: Floats) -> Simplices:
    """Cut each along the zeros of the affine function that has `values` at its vertices."""
    return _bare(_sliced(_carrying(whole, values), at_zero=True))


def joins(whole: Simplices, values: Floats) -> tuple[Simplices, Bools]:
    """Cut each along level sets until its vertices lie on two levels; mark those on the upper."""
    parts = _sliced(_carrying(whole, values), at_zero=False)
    levels = parts.table[:, :, -1]
    upper = levels > (levels.min(axis=1, keepdims=True) + levels.max(axis=1, keepdims=True)) / 2
    upper[~upper.any(axis=1), 0] = True  # with no direction to follow, any will do
    return _bare(parts), upper


def lines(whole: Simplices, upper: Bools, degree: int) -> Simplices:
    """Return segments from the lower vertices' face to the upper's, on a Gauss rule of both."""
    count, found = whole.vertices, []
    table = np.take_along_axis(whole.table, np.argsort(upper, axis=1)[..., None], axis=1)
    for low in range(1, count):
        rows = np.flatnonzero(upper.sum(axis=1) == count - low)
        (starts, first), (ends, second) = _rule(low, degree), _rule(count - low, degree)
        a, b = starts @ table[rows, :low], ends @ table[rows, low:]
        segments = np.stack(np.broadcast_arrays(a[:, :, None], b[:, None]), axis=3)
        # The lines fan out from a face in proportion to the distance, in each of its dimensions.
        for slot, factor in enumerate([(1, 0)] * (low - 1) + [(0, 1)] * (count - low - 1)):
            segments[..., 1 - slot] *= factor
        scale = (count - 1) * math.comb(count - 2, low - 1) * np.outer(first, second).ravel()
        owner, size = np.repeat(whole.owner[rows], len(scale)), np.outer(whole.size[rows], scale)
        shape = (-1, 2, table.shape[2])
        found.append(Simplices(owner, size.ravel(), segments.reshape(shape), whole.dimension))
    return joined(found)


def fibred(whole: Simplices, places: Floats, axis: Ints) -> Simplices:
    """Return tetrahedra as triangles with fibres along an axis of their vertices' `places`."""
    edges = (places[:, 1:] - places[:, :1]).transpose(0, 2, 1)
    steps = (np.linalg.pinv(edges) @ np.eye(3)[axis][..., None])[..., 0]
    steps = np.c_[-steps.sum(axis=1), steps]  # of the barycentric coordinates, along the axis
    steps[np.abs(steps) < 1e-12 * np.abs(steps).max(axis=1, keepdims=True)] = 0
    shares = [np.maximum(sign * steps, 0) for sign in (1, -1)]
    rises, falls = (share / share.sum(axis=1, keepdims=True) for share in shares)
    points = whole.table[:, :, 2:]
    longest = np.concatenate([share[:, None] @ points for share in (falls, rises)], axis=2)
    found = []
    for up, down in itertools.permutations(range(4), 2):
        rows = np.flatnonzero(rises[:, up] * falls[:, down])
        others = points[rows][:, sorted({0, 1, 2, 3} - {up, down})]
        table = np.ones((len(rows), 3, 8))
        table[:, :, 0], table[:, :1, 2:], table[:, 1:, 2:] = (
            (3, 0, 0),
            longest[rows],
            np.tile(others, 2),
        )
        size = whole.size[rows] * rises[rows, up] * falls[rows, down]
        found.append(Simplices(whole.owner[rows], size, table, 3))
    return joined(found)


def gauss_points(whole: Simplices, degree: int) -> Iterator[tuple[Ints, Floats, Floats]]:
    """Yield owners, points (simplices, q, d) and weights (simplices, q), some at a time."""
    d = whole.dimension
    barycentric, weights = _rule(whole.vertices, degree + 2 * (whole.table[..., :2] != 1).any())
    along, lengths = _rule(2, degree) if whole.fibred else (np.ones((1, 1)), np.ones(1))
    step = max(1, 50_000 // (len(weights) * len(lengths)))
    for start in range(0, len(whole), step):
        part = whole[start : start + step]
        table = barycentric @ part.table
        density = part.size[:, None] * weights * table[..., 0] * table[..., 1]
        points = along @ table[..., 2:].reshape(len(part), len(weights), -1, d)
        shares = density[..., None] * lengths
        yield part.owner, points.reshape(len(part), -1, d), shares.reshape(len(part), -1)


@cache
def _rule(vertices: int, degree: int) -> tuple[Floats, Floats]:
    """Return barycentric points, and weights that add up to 1."""
    if vertices == 1:
        return np.ones((1, 1)), np.ones(1)
    points, weights = quadrature(_NAMES[vertices], int(degree))
    return np.c_[1 - points.sum(axis=1), points], weights / weights.sum()


def _carrying(whole: Simplices, values: Floats) -> Simplices:
    return replace(whole, table=np.concatenate([whole.table, values[..., None]], axis=2))


def _bare(whole: Simplices) -> Simplices:
    return replace(whole, table=whole.table[..., :-1])


def _sliced(whole: Simplices, at_zero: bool) -> Simplices:
    """Cut at level 0 of the last column, or at every vertex's level, while one lies within."""
    done = []
    while True:
        values = whole.table[:, :, -1]
        least, most = values.min(axis=1, keepdims=True), values.max(axis=1, keepdims=True)
        levels, margin = np.zeros_like(least) if at_zero else values, 1e-9 * (most - least)
        within = (levels > least + margin) & (levels < most - margin)
        crossed = within.any(axis=1)
        done.append(whole[~crossed])
        if not crossed.any():
            return joined(done)
        level = np.take_along_axis(levels, within.argmax(axis=1)[:, None], axis=1)[crossed]
        values, share = values[crossed], (level - least[crossed]) / (most - least)[crossed]
        whole = split(whole[crossed], values.argmin(axis=1), values.argmax(axis=1), share[:, 0])
        if at_zero:  # exactly, so that rounding leaves no sliver to be cut again
            new = whole.table[:, :, -1]
            new[np.abs(new) <= np.tile(margin[crossed], (2, 1))] = 0
