"""A regular grid of pixels over a mesh, or over a slice of it, and the coefficient's terms there.

Each pixel knows its cell, so a field may jump between cells, and a picture costs the same on any
mesh.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from puq_hpc.mesh.cells import REFERENCES, basis, reference_nodes
from puq_hpc.mesh.data import MeshData
from puq_hpc.pde.fem.cell_functions import CellFunction, cell_function, mode_functions
from puq_hpc.problem import ArrayModes, Modes, Piecewise
from puq_hpc.report.slices import plane_slice
from puq_hpc.support.types import Floats, Ints

PIXELS = (2048, 160**2)  # along a line, and in a plane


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
    points: Floats  # (pixels, dimension)

    def image(self, values: Floats) -> Floats:
        """Return the pixels' values on the whole grid, with NaN outside the domain."""
        grid = np.full(self.shape, np.nan)
        grid.flat[self.pixels] = values
        return grid


def rasterise(mesh: MeshData) -> Raster:
    """Return the pixels of a mesh, in 3D of its middle plane."""
    count, width = mesh.cells.shape
    own_nodes = np.arange(count * width).reshape(count, width)
    apart = MeshData(mesh.cell, mesh.order, mesh.nodes[mesh.cells.ravel()], own_nodes)
    # On cells that share no nodes, a cell's number and its reference coordinates are functions.
    cut = plane_slice(apart, np.repeat(np.arange(count, dtype=float), width))
    places = [np.tile(column, count) for column in reference_nodes(mesh.cell, mesh.order).T]
    table = np.column_stack([cut.values, *(plane_slice(apart, p).values for p in places)])

    box = np.array([cut.points.min(axis=0), cut.points.max(axis=0)])
    spans = box[1] - box[0]
    sides = spans / spans.prod() ** (1 / len(spans))
    shape = np.rint(np.clip(sides, 1 / 5, 5) * PIXELS[len(spans) - 1] ** (1 / len(spans)))
    corners = (cut.points[cut.simplices] - box[0]) / spans * shape - 0.5
    pixels, simplices, shares = _covered(corners, shape.astype(np.int64))

    found = np.einsum("pk,pkc->pc", shares, table[cut.simplices[simplices]])
    cells, weights = (
        np.rint(found[:, 0]).astype(np.int64),
        basis(mesh.cell, mesh.order, found[:, 1:]),
    )
    points = np.einsum("pk,pkd->pd", weights, mesh.nodes[mesh.cells[cells]])
    grid = tuple(map(int, shape))
    return Raster(grid, box, cut.axes, cut.plane, pixels, cells, weights, points)


def terms_on(raster: Raster, mesh: MeshData, mean: Piecewise, modes: Modes) -> Floats:
    """Return ā and then each ψ_j at the pixels, one a row, or refuse one that is not finite."""
    (
        cell_function(mean, mesh),
        mode_functions(modes, mesh),
    )  # they check the regions of the whole mesh
    each = np.arange(len(raster.cells))
    dots = MeshData(  # a cell without extent at each pixel
        mesh.cell,
        1,
        raster.points,
        np.repeat(each[:, None], REFERENCES[mesh.cell].vertices, axis=1),
        {tag: np.flatnonzero(np.isin(raster.cells, cells)) for tag, cells in mesh.regions.items()},
        region_names=mesh.region_names,
    )
    origin = np.zeros((1, mesh.dimension))

    def rows(function: CellFunction, numbers: list[int]) -> list[Floats]:
        at, found = function.bind(each, origin), []
        for j in numbers:
            found.append(np.array(at(j)[:, 0], float))
            if not np.isfinite(found[-1]).all():
                function.refuse(each, origin, j)
        return found

    terms = rows(cell_function(mean, dots), [0])
    if not isinstance(modes, ArrayModes):
        numbered = enumerate(mode_functions(modes, dots), start=1)
        for function, family in itertools.groupby(numbered, key=lambda pair: pair[1]):
            terms += rows(function, [j for j, _ in family])
    elif modes.at == "cells":
        terms += list(modes.values[:, raster.cells])
    else:
        nodes = mesh.cells[raster.cells]
        terms += [(mode[nodes] * raster.weights).sum(axis=1) for mode in modes.values]
    return np.array(terms)


def _covered(corners: Floats, shape: Ints) -> tuple[Ints, Ints, Floats]:
    """Return the whole-numbered points in some simplex, that simplex, and barycentric weights."""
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
    pixels, first = np.unique(np.ravel_multi_index(points[inside].T, shape), return_index=True)
    return pixels, simplices[inside[first]], shares[inside[first]]
