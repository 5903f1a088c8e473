"""The facets that conditions hold on, in the whole mesh, numbered as cell · sides + side."""

import numpy as np

from puq_hpc.mesh.cells import cell_facets, facet_corners
from puq_hpc.mesh.data import MeshData
from puq_hpc.mesh.geometry import on_facets
from puq_hpc.mesh.tags import facet_vertices
from puq_hpc.mesh.topology import facet_owners
from puq_hpc.pde.fem.cell_functions import passing_facets
from puq_hpc.pde.fem.shares import held, shares
from puq_hpc.problem import Equation, Patch
from puq_hpc.support.types import Ints


def patch_sides(mesh: MeshData, outer: Ints, patch: Patch) -> Ints:
    """Return the facets of a patch. `outer` are those of the boundary."""
    facets = outer
    if patch.tags:
        vertices = np.concatenate([facet_vertices(mesh, tag, patch.key) for tag in patch.tags])
        cells, sides = facet_owners(mesh, vertices)
        facets = cells * len(cell_facets(mesh.cell)) + sides
    if patch.test is None:
        return facets
    corners = facet_corners(mesh.cell)
    x = on_facets(
        mesh, facets, np.concatenate([corners.mean(axis=1, keepdims=True), corners], axis=1)
    )
    x = np.pad(np.moveaxis(x, 2, 0), ((0, 3 - mesh.dimension), (0, 0), (0, 0)))
    return facets[passing_facets(patch.test, x, mesh.dimension)]


def dirichlet_sides(mesh: MeshData, outer: Ints, equation: Equation) -> Ints:
    """Return the Dirichlet facets. `outer` are those of the boundary."""
    patches = [c.patch for c in (*(equation.dirichlet or ()), *equation.neumann)]
    patches += [c.patch for c in equation.robin]
    parts = shares(patches, [patch_sides(mesh, outer, patch) for patch in patches])
    return held(equation, outer, parts)
