"""A regular grid of pixels over a mesh, or over a slice of it, and the coefficient's terms there.

Each pixel knows its cell, so a field may jump between cells, and a picture costs the same on any
mesh.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from puq_hpc.mesh.cells import REFERENCES, basis, reference_nodes
from puq_hpc.mesh.data import MeshData
from puq_hpc.mesh.refine import prolong, refine
from puq_hpc.pde.fem.cell_functions import CellFunction, cell_function, mode_functions
from puq_hpc.problem import ArrayModes, Centre, Kriged, Modes
from puq_hpc.support.types import Bools, Floats, Ints

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.image import AxesImage

type Move = Callable[[Floats], Floats]
"""From points of a mesh, (points, dimension), to their images."""

_LINE_PIXELS = 2048
_THINNEST = 25  # a longer domain than this many widths is stretched, and the label says so


@dataclass(frozen=True, eq=False)
class Raster:
    """The pixels that lie in the domain."""

    shape: tuple[int, ...]  # of the whole grid
    box: Floats  # the grid's lower and upper corner, as rows
    axes: tuple[int, ...]  # the coordinates that it spans
    plane: tuple[int, float] | None  # the coordinate held fixed in 3D, and its value
    pixels: Ints  # flat indices into the grid
    cells: Ints
    weights: Floats  # of the cell's nodes, (pixels, nodes of a cell)
    points: Floats  # (pixels, dimension), on the mesh as it is given

    def image(self, values: Floats) -> Floats:
        """Return the pixels' values on the whole grid, with NaN outside the domain."""
        grid = np.full(self.shape, np.nan)
        grid.flat[self.pixels] = values
        return grid

    @property
    def abscissae(self) -> Floats:
        """Return the middles of the grid's columns."""
        low, high = self.box[:, 0]
        return low + (high - low) * (np.arange(self.shape[0]) + 0.5) / self.shape[0]

    def interpolate(self, mesh: MeshData, values: Floats) -> Floats:
        """Return, at the pixels, the functions with `values` (n, nodes) at the mesh's nodes."""
        nodes = mesh.cells[self.cells]
        return np.array([(function[nodes] * self.weights).sum(axis=1) for function in values])

    def draw(
        self, axes: "Axes", values: Floats, colours: str, limits: tuple[float, float], ratio: float
    ) -> "AxesImage":
        """Draw the pixels' values as a map that is `ratio` times as high as it is wide."""
        (left, bottom), (right, top) = self.box
        return axes.imshow(
            self.image(values).T,
            colours,
            clim=limits,
            origin="lower",
            extent=(left, right, bottom, top),
            aspect=ratio / ((top - bottom) / (right - left)),
        )

    def shows(self, points: Floats, within: float = 1e-6) -> Bools:
        """Tell which points lie in the picture's plane, `within` a share of its shorter side."""
        if self.plane is None:
            return np.ones(len(points), dtype=bool)
        axis, height = self.plane
        return np.abs(points[:, axis] - height) < within * np.ptp(self.box, axis=0).min()

    @property
    def ratio(self) -> float:
        """Return a map's height over its width: the domain's, unless that is too thin to see."""
        width, height = np.ptp(self.box, axis=0)
        true = float(height / width)
        return true if 1 / _THINNEST <= true <= _THINNEST else float(np.clip(true, 0.15, 4))

    @property
    def aspect(self) -> float:
        """Return by how much that stretches the upright axis."""
        width, height = np.ptp(self.box, axis=0)
        return float(self.ratio * width / height)

    @property
    def y_label(self) -> str:
        """Return the label of a map's upright axis."""
        width, height = np.ptp(self.box, axis=0)
        return f"x{self.axes[1] + 1}" + ("" if self.ratio == height / width else " (not to scale)")

    @property
    def caption(self) -> str:
        """Return which plane of a 3D domain is shown, or nothing."""
        return f"at x{self.plane[0] + 1} = {self.plane[1]:.6g}" if self.plane else ""


def rasterise(
    mesh: MeshData,
    side: int = 160,
    outline: bool = False,
    move: Move | None = None,
    plane: tuple[int, float] | None = None,
) -> Raster:
    """Return the pixels of a mesh, in 3D of the middle plane across its thinnest direction.

    A plane has about `side`² pixels, and those count whose centres are in the domain. With
    `outline`, so do those that only hold a vertex, and parts thinner than a pixel stay visible.
    With `move` the pixels cover the mesh's image. A given `plane` is taken if it meets the domain.
    """
    if mesh.dimension == 3:
        image = replace(mesh, nodes=move(mesh.nodes)) if move else mesh
        plane = (
            plane if plane and _met(image.nodes, mesh.cells, plane).any() else _middle_plane(image)
        )
    axes = tuple(axis for axis in range(mesh.dimension) if plane is None or axis != plane[0])
    nodes, vertices = _simplices(mesh, plane, move)
    x, table = nodes[:, axes], nodes[:, mesh.dimension :]

    box = np.array([x.min(axis=0), x.max(axis=0)])
    spans = box[1] - box[0]
    sides = np.clip(spans / spans.prod() ** (1 / len(axes)), 1 / 5, 5)
    shape = np.rint(sides * (_LINE_PIXELS if len(axes) == 1 else side))
    corners = (x[vertices] - box[0]) / spans * shape - 0.5
    pixels, simplices, shares = _covered(corners, shape.astype(np.int64), outline)

    found = np.einsum("pk,pkc->pc", shares, table[vertices[simplices]])
    cells = np.rint(found[:, 0]).astype(np.int64)
    weights = basis(mesh.cell, mesh.order, found[:, 1:])
    points = np.einsum("pk,pkd->pd", weights, mesh.nodes[mesh.cells[cells]])
    return Raster(tuple(map(int, shape)), box, axes, plane, pixels, cells, weights, points)


def pixel_mesh(raster: Raster, mesh: MeshData) -> MeshData:
    """Return a mesh that has a cell without extent at each pixel, in that pixel's regions."""
    return MeshData(
        mesh.cell,
        1,
        raster.points,
        np.repeat(np.arange(len(raster.cells))[:, None], REFERENCES[mesh.cell].vertices, axis=1),
        {tag: np.flatnonzero(np.isin(raster.cells, cells)) for tag, cells in mesh.regions.items()},
        region_names=mesh.region_names,
    )


def terms_on(raster: Raster, mesh: MeshData, mean: Centre, modes: Modes) -> Floats:
    """Return ā and then each ψ_j at the pixels, one a row, or refuse one that is not finite."""
    if isinstance(mean, Kriged):
        found = terms_on(raster, mesh, mean.prior, modes)
        found[0] = mean.link.coefficient(*terms_on(raster, mesh, mean.prior, mean.shift))
        return found
    cell_function(mean, mesh)  # these two check the regions of the whole mesh
    mode_functions(modes, mesh)
    each = np.arange(len(raster.cells))
    point_cells = pixel_mesh(raster, mesh)
    origin = np.zeros((1, mesh.dimension))

    def rows(function: CellFunction, numbers: list[int]) -> list[Floats]:
        at, found = function.bind(each, origin), []
        for j in numbers:
            found.append(np.array(at(j)[:, 0], float))
            if not np.isfinite(found[-1]).all():
                function.refuse(each, origin, j)
        return found

    terms = rows(cell_function(mean, point_cells), [0])
    if not isinstance(modes, ArrayModes):
        numbered = enumerate(mode_functions(modes, point_cells), start=1)
        for function, family in itertools.groupby(numbered, key=lambda pair: pair[1]):
            terms += rows(function, [j for j, _ in family])
    elif modes.at == "cells":
        terms += list(modes.values[:, raster.cells])
    else:
        terms += list(raster.interpolate(mesh, modes.values))
    return np.array(terms)


def _middle_plane(mesh: MeshData) -> tuple[int, float]:
    spans = np.ptp(mesh.nodes, axis=0)
    axis = int(np.flatnonzero(spans <= 1.05 * spans.min())[-1])
    heights = mesh.nodes[mesh.cells[:, : REFERENCES[mesh.cell].vertices], axis]
    middle = (heights.min() + heights.max()) / 2
    if not ((heights.min(axis=1) <= middle) & (middle < heights.max(axis=1))).any():
        centres = heights.mean(axis=1)  # the domain has a gap there
        middle = centres[np.abs(centres - middle).argmin()]
    return axis, float(middle)


def _simplices(
    mesh: MeshData, plane: tuple[int, float] | None, move: Move | None
) -> tuple[Floats, Ints]:
    """Return nodes, and segments or triangles of them that cover the mesh, or its cut by `plane`.

    Each node is a row: its coordinates, its cell's number, and its reference coordinates there.
    Coarse cells are subdivided, so that curved cells look curved.
    """
    near = None if move else plane  # which cells a moved mesh has there is known only at the end
    d, numbers = mesh.dimension, np.flatnonzero(_met(mesh.nodes, mesh.cells, near))
    rows = np.empty((len(numbers), mesh.cells.shape[1], 2 * d + 1))
    rows[..., :d], rows[..., d] = mesh.nodes[mesh.cells[numbers]], numbers[:, None]
    rows[..., d + 1 :] = reference_nodes(mesh.cell, mesh.order)
    # On cells that share no nodes, a cell's number and its reference coordinates are functions.
    table: Floats = rows.reshape(-1, 2 * d + 1)
    cells: Ints = np.arange(len(table)).reshape(len(rows), -1)
    while len(cells) < (500, 5000, 3000)[d - 1] * (4 if move else 1):
        coarse = MeshData(mesh.cell, mesh.order, table[:, :d], cells)
        table, cells = prolong(coarse, table.T, "nodes").T, refine(coarse).cells
        used, kept = np.unique(cells[_met(table, cells, near)], return_inverse=True)
        table, cells = table[used], kept.reshape(-1, cells.shape[1])
    if move:
        table[:, :d] = move(table[:, :d])
    simplices = cells[:, : d + 1]
    if not REFERENCES[mesh.cell].simplex:
        paths = [np.cumsum([0, *steps]) for steps in itertools.permutations(2 ** np.arange(d))]
        simplices = cells[:, paths].reshape(-1, d + 1)
    if plane is None:
        return table, simplices
    table = _cut(simplices, table[:, plane[0]] - plane[1], table)
    return table, np.arange(len(table)).reshape(-1, 3)


def _met(nodes: Floats, cells: Ints, plane: tuple[int, float] | None) -> Bools:
    """Tell which cells the plane meets; without a plane, all count."""
    if plane is None:
        return np.ones(len(cells), dtype=bool)
    above = (nodes[:, plane[0]] > plane[1])[cells]
    return above.any(axis=1) & ~above.all(axis=1)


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


def _covered(corners: Floats, shape: Ints, outline: bool) -> tuple[Ints, Ints, Floats]:
    """Return the whole-numbered points in some simplex, that simplex, and barycentric weights.

    With `outline`, add the point nearest to each vertex, standing for that vertex.
    """
    low = np.maximum(np.ceil(corners.min(axis=1) - 1e-9), 0).astype(np.int64)
    sides = np.minimum(np.floor(corners.max(axis=1) + 1e-9), shape - 1).astype(np.int64) - low + 1
    edges = (corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1)
    counts = np.where(np.abs(np.linalg.det(edges)) > 1e-14, np.maximum(sides, 0).prod(axis=1), 0)
    simplices = np.repeat(np.arange(len(corners)), counts)
    rest = np.arange(len(simplices)) - np.repeat(np.cumsum(counts) - counts, counts)
    points = low[simplices]
    for axis in range(len(shape)):
        rest, step = np.divmod(rest, sides[simplices, axis])
        points[:, axis] += step
    along = np.linalg.solve(edges[simplices], (points - corners[simplices, 0])[..., None])[..., 0]
    shares = np.column_stack([1 - along.sum(axis=1), along])
    inside = np.flatnonzero(shares.min(axis=1) > -1e-9)
    covered = np.ravel_multi_index(points[inside].T, shape)
    found: list[tuple[Any, Ints, Floats]] = [(covered, simplices[inside], shares[inside])]
    for vertex, share in enumerate(np.eye(len(shape) + 1) if outline else ()):
        nearest = np.ravel_multi_index(np.rint(corners[:, vertex]).astype(int).T, shape, "clip")
        missed = np.flatnonzero(~np.isin(nearest, covered))
        found.append((nearest[missed], missed, np.tile(share, (len(missed), 1))))
    pixels, simplices, shares = map(np.concatenate, zip(*found, strict=True))
    pixels, first = np.unique(pixels, return_index=True)
    return pixels, simplices[first], shares[first]
