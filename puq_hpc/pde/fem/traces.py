"""Integrate formulas over facets. On one side of its cell, each is the trace of a polynomial."""

from collections.abc import Iterator, Sequence

import dolfinx
import numpy as np
import ufl

from puq_hpc.mesh.cells import basis, facet_corners
from puq_hpc.mesh.geometry import map_points
from puq_hpc.parallel.collective import collective_errors
from puq_hpc.pde.fem.cell_functions import values_at
from puq_hpc.pde.fem.covers import FacetValues
from puq_hpc.pde.fem.facets import FACET_SHAPES, Facets
from puq_hpc.pde.fem.quadrature import polynomials_at, quadrature
from puq_hpc.pde.fem.shares import union
from puq_hpc.pde.fem.space import Space, assemble_vector, fill
from puq_hpc.support.types import Floats


def traces(
    space: Space, parts: Sequence[FacetValues], degree: int
) -> Iterator[tuple[dolfinx.fem.Function, ufl.Measure]]:
    """Yield the parts' projection, and their measure, for each side of the cells. Collective."""
    data, facets = space.data, union([part for part, _ in parts])
    if not space.anywhere(len(facets)):
        return
    function = space.polynomials(degree)
    shape = FACET_SHAPES.get(data.cell)
    points, weights = (
        quadrature(shape, 2 * degree + 12) if shape else (np.zeros((1, 0)), np.ones(1))
    )
    sides = Facets(space, facets).sides
    for side, corners in enumerate(facet_corners(data.cell)):
        if not space.anywhere((sides == side).any()):
            continue
        reference = basis(shape, 1, points) @ corners if shape else corners
        root = np.sqrt(weights)
        table = root[:, None] * polynomials_at(data.cell, degree, reference)
        inverse = np.linalg.pinv(table, rtol=1e-10)
        coefficients = np.zeros((len(space.cells), table.shape[1]))
        with collective_errors(space.comms.world):
            for part, formula in parts:
                chosen = Facets(space, facets[(sides == side) & np.isin(facets, part)])
                values = values_at(
                    formula, map_points(data, reference, chosen.cells), data.dimension
                )
                fitted = values.reshape(-1, len(root)) @ (inverse * root).T
                if space.subdivide and (cut := chosen.cut(formula, degree)):
                    fitted[cut.rows] = weights.sum() * cut.moments @ inverse @ inverse.T
                coefficients[chosen.local_cells] += fitted
        fill(function, coefficients)
        marks = space.marks(1, facets[sides == side])
        yield function, ufl.ds(1, domain=space.mesh, subdomain_data=marks)


def boundary_load(space: Space, parts: Sequence[FacetValues]) -> Floats:
    """Return the functional v ↦ ∫ g v over the parts. Collective."""
    load, degree, v = np.zeros(space.size), space.load_degree, ufl.TestFunction(space.V)
    for function, ds in traces(space, parts, degree):
        load += assemble_vector(space.compile(ufl.inner(function, v) * ds(degree=2 * degree + 2)))
    return load
