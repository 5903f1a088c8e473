"""Whether the boundary has a corner, or in 3D an edge, at which solutions are singular.

Beside one of angle ω they go like r^λ, with λ = π/ω, or π/2ω between a Dirichlet part and another.
A quantity's error then has a term in h^2λ. Coarse meshes can hide it behind the regular terms, so
it is told from the geometry. Under a tensor, ω is measured in the metric of its inverse.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from puq_hpc.case.records import Case
from puq_hpc.mesh.cells import cell_centre, cell_facets, facet_rings
from puq_hpc.mesh.data import MeshData
from puq_hpc.mesh.geometry import facet_normals
from puq_hpc.mesh.topology import neighbours, row_keys
from puq_hpc.pde.fem.sides import dirichlet_sides
from puq_hpc.studies.multilevel.layers import central_shape, tensor_at
from puq_hpc.support.types import Floats, Ints


def least_exponent(cases: Sequence[Case], mesh: MeshData) -> float:
    """Return the least λ, or 1/2 for a Dirichlet part inside the domain, which may end there.

    The cases differ only in their parameters' values.
    """
    if mesh.dimension == 1:
        return math.inf
    local, outer = cell_facets(mesh.cell), np.flatnonzero(neighbours(mesh).ravel() < 0)
    held = dirichlet_sides(mesh, outer, cases[0].equation)
    if not np.isin(held, outer).all():
        return 0.5
    rim = mesh.cells[(outer // len(local))[:, None], local[outer % len(local)]]
    cells = np.flatnonzero(np.isin(mesh.cells, rim).any(axis=1))
    pairs, ridges, counts = [], [], []
    for pair in itertools.combinations(range(len(local)), 2):
        if len(shared := np.intersect1d(*local[list(pair)])):
            sides = np.add.outer(cells * len(local), pair)
            pairs.append(pair)
            ridges.append(np.sort(mesh.cells[cells][:, shared]))
            counts.append([np.isin(sides, facets).sum(axis=1) for facets in (outer, held)])
    ridge = np.unique(row_keys(np.vstack(ridges)), return_inverse=True)[1]
    on_boundary, fixed = (np.bincount(ridge, count) for count in np.hstack(counts))
    cosines = (_cosines(case, mesh, cells)[:, *np.transpose(pairs)].T.ravel() for case in cases)
    angle = np.max([np.bincount(ridge, np.arccos(np.clip(-c, -1, 1))) for c in cosines], axis=0)
    return math.pi / float((angle * np.where(fixed == 1, 2, 1))[on_boundary > 0].max())


def _cosines(case: Case, mesh: MeshData, cells: Ints) -> Floats:
    """Return the cosines between each cell's outward normals, as (cells, sides, sides)."""
    x, rings = central_shape(case, mesh)[0].nodes[mesh.cells[cells]], facet_rings(mesh.cell)
    normals = np.stack([facet_normals(x[:, ring]) for ring in rings], axis=1)
    outwards = x[:, rings].mean(axis=2) - x.mean(axis=1, keepdims=True)
    flows = normals = normals * np.sign((normals * outwards).sum(axis=2, keepdims=True))
    if tensor := case.field.tensor:
        flows = normals @ tensor_at(tensor, mesh, cells, cell_centre(mesh.cell))[:, 0]
    products = flows @ normals.transpose(0, 2, 1)
    lengths = np.sqrt(np.diagonal(products, axis1=1, axis2=2))
    return np.asarray(products / (lengths[:, :, None] * lengths[:, None]))
