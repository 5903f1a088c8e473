"""The image of the mesh. The map is interpolated by continuous polynomials on the cells.

So every sample is a conforming mesh of curved cells, whose Jacobians are exact.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import basix
import numpy as np

from puq_hpc.expressions.formulas import formula
from puq_hpc.mesh.cells import cell_centre
from puq_hpc.mesh.data import MeshData
from puq_hpc.mesh.geometry import determinants
from puq_hpc.pde.fem.pullback.functions import Draw, Points, finite, unmoved
from puq_hpc.pde.fem.pullback.series import Sampled, Series
from puq_hpc.problem import DomainMap, everywhere
from puq_hpc.support.types import Floats, Ints


@cache
def lagrange(cell: str, degree: int) -> basix.finite_element.FiniteElement:
    """Return the element that interpolates the map."""
    variant = basix.LagrangeVariant.gll_warped
    return basix.create_element(basix.ElementFamily.P, basix.CellType[cell], degree, variant)


def shape_table(cell: str, degree: int, points: Floats) -> Floats:
    """Return that element's basis and its derivatives: (points, 1 + dimension, nodes)."""
    table = lagrange(cell, degree).tabulate(1, np.ascontiguousarray(points))[..., 0]
    whole = np.rint(table[0])
    table[0] = np.where(np.abs(table[0] - whole) < 1e-13, whole, table[0])
    return np.ascontiguousarray(table.transpose(1, 0, 2))


class Motion:
    """The map, as a series for each coordinate. Without a mapping it is the identity."""

    def __init__(self, mapping: DomainMap | None, mesh: MeshData, key: str) -> None:
        self.mesh, self.key = mesh, key
        identity = tuple(formula(f"x{i + 1}", key) for i in range(mesh.dimension))
        vectors = [(mapping and mapping.position) or identity, *(mapping.modes if mapping else ())]
        self.series = [
            Series([everywhere(vector[i]) for vector in vectors], range(len(vectors)), mesh)
            for i in range(mesh.dimension)
        ]
        self.random = [any([*s.parametric, *(row.column for row in s.rows)]) for s in self.series]
        programs = [f.random for vector in dict.fromkeys(vectors) for f in vector if f.random]
        self.parameters = sorted({name for program in programs for name in program[-1].parameters})
        self._box = mesh.nodes.min(axis=0), mesh.nodes.max(axis=0)

    def nodes(self, cells: Ints, reference: Floats) -> Points:
        """Return points of the mesh itself, which rounding has not taken out of its box."""
        x = unmoved(self.mesh, cells, reference)
        if self.mesh.order > 1:
            return x
        return [np.clip(axis, low, high) for axis, low, high in zip(x, *self._box, strict=True)]

    def at(self, cells: Ints, x: Points) -> list[Sampled]:
        """Return the map at points of the mesh."""
        return [Sampled(series, cells, x, series.table(cells, x)) for series in self.series]

    def varying(self, x: Points) -> Points:
        """Return images, with only one sample of each coordinate that is the same in all."""
        return [
            axis if moves else axis[..., :1] for axis, moves in zip(x, self.random, strict=True)
        ]

    def signs(self, cells: Ints, orientation: float) -> Floats:
        """Return the sign that det J must have in each cell, if the map has this orientation."""
        centre = cell_centre(self.mesh.cell)
        return orientation * np.sign(determinants(self.mesh, centre, cells)[:, 0])


def moved(sampled: Sequence[Sampled], draw: Draw) -> Floats:
    """Return the images of the points at which a map is sampled: (d, cells, points, samples)."""
    theta = np.vstack([np.ones(draw.count), draw.domain_modes])
    result = np.empty((len(sampled), *sampled[0].x[0].shape[:2], draw.count))
    for axis, component in zip(result, sampled, strict=True):
        axis[:] = finite(component(theta, draw), component.x, draw, component.series.key)
    return result


@dataclass(frozen=True, eq=False)
class Jacobian:
    """J[s, t] is the derivative of coordinate s along axis t, at any array of points."""

    J: Floats

    @cached_property
    def cofactors(self) -> Floats:
        """Return det J · J⁻ᵀ."""
        J = self.J
        if len(J) == 1:
            return np.ones_like(J)
        if len(J) == 2:
            return np.array([[J[1, 1], -J[1, 0]], [-J[0, 1], J[0, 0]]])
        return np.array([np.cross(J[(s + 1) % 3], J[(s + 2) % 3], axis=0) for s in range(3)])

    @cached_property
    def determinant(self) -> Floats:
        """Return det J."""
        return (self.J[0] * self.cofactors[0]).sum(axis=0)


@dataclass(frozen=True, eq=False)
class Image(Jacobian):
    """The map from the reference cell, at (cells, points, samples)."""

    x: Floats


def image(table: Floats, nodes: Floats) -> Image:
    """Return the image for a `shape_table`, from the moved nodes (d, cells, nodes, samples)."""
    d, cells, count, samples = nodes.shape
    # Coordinates can dwarf the size of a cell, and one that is constant on a facet must stay so.
    origin = nodes[:, :, table[0, 0].argmax(), None]
    found = table.reshape(-1, count) @ (nodes - origin)
    found = found.reshape(d, cells, len(table), d + 1, samples)
    return Image(np.moveaxis(found[:, :, :, 1:], 3, 1), origin + found[:, :, :, 0])
