"""Integrals over the images of facets: Neumann and Robin terms, and a flux's part at junctions.

Facets are few, so both solvers take these from NumPy.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from puq_hpc.expressions.formulas import ONE
from puq_hpc.mesh.cells import basis, cell_centre, facet_corners
from puq_hpc.pde.fem.facets import FACET_SHAPES, Facets
from puq_hpc.pde.fem.projection import projection_rule
from puq_hpc.pde.fem.pullback.functions import Datum, Draw, finite, require
from puq_hpc.pde.fem.pullback.geometry import Image, image, shape_table
from puq_hpc.pde.fem.pullback.integrands import NARROWER, NEGATIVE, Block, Integrands, symmetric
from puq_hpc.pde.fem.quadrature import polynomials_at, quadrature
from puq_hpc.pde.fem.space import Space
from puq_hpc.problem import Formula, everywhere
from puq_hpc.support.types import Floats, Ints


class Part(NamedTuple):
    """Local facets with a Neumann or a Robin condition, which holds where `cover` is 1."""

    facets: Ints
    cover: Formula
    value: Formula
    transfer: Formula | None = None


@dataclass(frozen=True, eq=False)
class Side:
    """A rule on those of some facets that are the same side of their cells."""

    facets: Ints
    local_cells: Ints
    cells: Ints  # their numbers in the whole mesh
    sites: Ints  # of their nodes, among the map's
    points: Floats  # in the reference cell
    weights: Floats
    normal: Floats  # of the reference cell: outward, and as long as the side is large
    shape: Floats  # the map's `shape_table`
    basis: Floats  # the element's values and derivatives: (1 + d, dofs, points)

    def image(self, positions: Floats) -> tuple[Image, Floats]:
        """Return the image, and its normals times their area, up to the sign of det J."""
        found = image(self.shape, positions[:, self.sites])
        return found, np.einsum("st...,t->s...", found.cofactors, self.normal)


def sides_of(space: Space, facets: Ints, sites: Ints, order: int, degree: int) -> Iterator[Side]:
    """Yield a rule of `degree` on local facets, for a map of `order` with these `sites`."""
    cell, shape, every = space.data.cell, FACET_SHAPES.get(space.data.cell), Facets(space, facets)
    on_facet, weights = quadrature(shape, degree) if shape else (np.zeros((1, 0)), np.ones(1))
    for side in np.unique(every.sides):
        corners, chosen = facet_corners(cell)[side], Facets(space, facets[every.sides == side])
        points = basis(shape, 1, on_facet) @ corners if shape else corners
        # The cofactors of a column that follows the side's tangents.
        d = points.shape[1]
        frame = np.vstack([corners[1:d] - corners[0], corners[0] - cell_centre(cell)])
        normal = np.linalg.inv(frame)[:, -1] * abs(np.linalg.det(frame))
        table = space.element.basix_element.tabulate(1, np.ascontiguousarray(points))[..., 0]
        table[0][np.abs(table[0]) < 1e-14] = 0
        yield Side(
            chosen.numbers,
            chosen.local_cells,
            chosen.cells,
            sites[chosen.local_cells],
            points,
            weights,
            normal,
            shape_table(cell, order, points),
            np.ascontiguousarray(table.transpose(0, 2, 1)),
        )


class Trace:
    """A Neumann or Robin condition on one side."""

    def __init__(self, space: Space, integrands: Integrands, part: Part, side: Side) -> None:
        self.side, self.motion = side, integrands.motion
        self.value = Datum(everywhere(part.value), space.data)
        self.transfer = Datum(everywhere(part.transfer), space.data) if part.transfer else None
        self.weights = side.weights[:, None] * _cover(space, part.cover, side)

    def __call__(self, positions: Floats, draw: Draw) -> tuple[Floats, Floats | None]:
        """Return the inflow for u = 0 and any transfer, times each point's area."""
        found, normals = self.side.image(positions)
        areas, x = self.weights * np.sqrt((normals * normals).sum(axis=0)), list(found.x)

        def values(datum: Datum) -> Floats:
            return finite(datum(self.side.cells, self.motion.varying(x), draw), x, draw, datum.key)

        if self.transfer is None:
            return areas * values(self.value), None
        transfer = values(self.transfer)
        require(transfer >= 0, x, draw, f"{self.transfer.key}: {NEGATIVE}", NARROWER)
        return (transfer := areas * transfer) * values(self.value), transfer


def cover_degree(space: Space) -> int:
    """Return the degree up to which the integrals over a part of a facet are exact."""
    return 2 * space.degree + 2


def _cover(space: Space, cover: Formula, side: Side) -> Floats:
    """Return the share of each point's weight that counts: the cover's projection on each facet."""
    if cover is ONE:
        return np.ones((1, 1, 1))
    facets, degree = Facets(space, side.facets), cover_degree(space)
    found = np.outer(facets.values(cover, facets.corners.mean(axis=1)), np.ones(len(side.weights)))
    if cut := facets.cut(cover, degree):
        table = polynomials_at(space.data.cell, degree, side.points)
        root = np.sqrt(side.weights / side.weights.sum())
        found[cut.rows] = cut.moments @ np.linalg.pinv(root[:, None] * table, rtol=1e-10) / root
    return found[..., None]


class Junction:
    """u ↦ ∫ share · a K∇u·n on one side, with the trace of the projection of aK in each cell."""

    def __init__(
        self, space: Space, integrands: Integrands, side: Side, shares: Floats, degree: int
    ) -> None:
        """`shares` are a function's values at the dofs of each facet's cell."""
        cell, top = space.data.cell, space.coefficient_degree
        points, projection = projection_rule(cell, top, degree)
        self.side, self.block = side, Block(integrands, side.cells, points)
        self.block.tables = {series: self.block.table(series) for series in integrands.series}
        self.trace = polynomials_at(cell, top, side.points) @ projection.T
        self.weights = (shares @ side.basis[0] * side.weights)[..., None]

    def __call__(self, positions: Floats, draw: Draw) -> Floats:
        """Return the factors of u at the dofs of each facet's cell: (facets, dofs, samples)."""
        (found, normals), a = self.side.image(positions), self.block.coefficient(draw)

        def trace(values: Floats) -> Floats:
            return self.trace @ values if values.shape[-2] > 1 else values

        if entries := self.block.tensor(draw):
            flow = np.einsum(
                "sr...,r...->s...", trace(symmetric([a * k for k in entries])), normals
            )
        else:
            flow = trace(a) * normals
        along = np.einsum("st...,s...->t...", found.cofactors, flow)
        along *= self.weights / np.abs(found.determinant)
        return (self.side.basis[1:, None] @ along).sum(axis=0)
