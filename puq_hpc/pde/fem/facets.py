"""A rank's own facets: their cells, their corners, and functions on them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from puq_hpc.mesh.cells import cell_facets, facet_corners, facet_rings
from puq_hpc.mesh.data import CellType
from puq_hpc.mesh.geometry import facet_normals, placed
from puq_hpc.pde.fem.cell_functions import cell_function
from puq_hpc.pde.fem.space import Space
from puq_hpc.pde.fem.subcell.cuts import Cut, cut_facets
from puq_hpc.pde.fem.subcell.narrow import narrow_extreme
from puq_hpc.problem import Formula, everywhere
from puq_hpc.support.types import Floats, Ints

FACET_SHAPES: dict[CellType, CellType] = {
    "triangle": "interval",
    "quadrilateral": "interval",
    "tetrahedron": "triangle",
    "hexahedron": "quadrilateral",
}


@dataclass(frozen=True, eq=False)
class Facets:
    """Some local facets of a space. Arrays have a row for each."""

    space: Space
    numbers: Ints

    @cached_property
    def local_cells(self) -> Ints:
        """Return a local cell of each."""
        d = self.space.data.dimension
        links = self.space.mesh.topology.connectivity(d - 1, d)
        return links.array[links.offsets[self.numbers]]

    @property
    def cells(self) -> Ints:
        """Return those cells' numbers in the whole mesh."""
        return self.space.cells[self.local_cells]

    @cached_property
    def sides(self) -> Ints:
        """Return which side of that cell each is."""
        data = self.space.data
        sides = self.space.mesh.topology.connectivity(data.dimension, data.dimension - 1).array
        sides = sides.reshape(-1, len(cell_facets(data.cell)))
        return (sides[self.local_cells] == self.numbers[:, None]).argmax(axis=1)

    @property
    def corners(self) -> Floats:
        """Return the corners in that cell's reference coordinates."""
        return facet_corners(self.space.data.cell)[self.sides]

    @property
    def nodes(self) -> Ints:
        """Return the corners' numbers in the whole mesh."""
        data = self.space.data
        return data.cells[self.cells[:, None], cell_facets(data.cell)[self.sides]]

    @property
    def dofs(self) -> Ints:
        """Return the local dofs on each."""
        element = self.space.element.basix_element
        closure = np.array(element.entity_closure_dofs[self.space.data.dimension - 1])
        return self.space.dofs[self.local_cells[:, None], closure[self.sides]]

    @cached_property
    def areas(self) -> Floats:
        """Return the measure of the flat facet with the same corners; 1 in one dimension."""
        x = self.space.data.nodes[self.nodes]
        if x.shape[1] < 3:
            return np.linalg.norm(x[:, -1] - x[:, 0], axis=1) if x.shape[1] > 1 else np.ones(len(x))
        return np.linalg.norm(np.cross(x[:, -1] - x[:, 0], x[:, 2] - x[:, 1]), axis=1) / 2

    @property
    def normals(self) -> Floats:
        """Return the outward unit normals."""
        data = self.space.data
        x = data.nodes[data.cells[self.cells[:, None], facet_rings(data.cell)[self.sides]]]
        normals = facet_normals(x)
        outwards = x.mean(axis=1) - data.nodes[data.cells[self.cells]].mean(axis=1)
        return normals * np.sign((normals * outwards).sum(axis=1, keepdims=True))

    def cut(self, formula: Formula, degree: int = 0) -> Cut | None:
        """Return a formula on those of them on which it is not resolved, if there are any."""
        data = self.space.data
        if data.dimension == 1:
            return None
        name, known = (formula.program, self.numbers.tobytes(), degree), self.space.facet_cuts
        if name not in known:
            function, shape = (
                cell_function(everywhere(formula), data),
                FACET_SHAPES[data.cell],
            )
            known[name] = cut_facets(function, self.cells, shape, self.corners, degree)
        return known[name]

    def narrow_places(self, formula: Formula, cut: Cut) -> Floats:
        """Return a point of the formula's most marked feature within a facet, or no point."""
        averages = self.values(formula, self.corners.mean(axis=1))
        found = narrow_extreme(self.nodes, averages, cut.rows, cut)
        if found is None:
            return np.zeros((0, self.space.data.dimension))
        return self.places(cut.rows[[found[0]]], cut.extremes[found][None])

    def values(self, formula: Formula, reference: Floats) -> Floats:
        """Return a formula at one reference point in each one's cell."""
        function = cell_function(everywhere(formula), self.space.data)
        return (
            np.array(function.bind(self.cells, reference[:, None])(0)[:, 0])
            if len(reference)
            else np.zeros(0)
        )

    def places(self, rows: Ints, reference: Floats) -> Floats:
        """Return the images of one reference point in the cell of each of `rows`."""
        return placed(self.space.data, self.cells[rows], reference[:, None])[:, 0]
