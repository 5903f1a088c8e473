"""Small meshes of every kind."""

from dataclasses import replace

import numpy as np
import pytest
from launching import ROOT

from puq_hpc.mesh.cells import basis, reference_nodes
from puq_hpc.mesh.shapes import unit_mesh

GMSH_FILES = ROOT / "tests/mesh/io/gmsh_files"
KINDS = {
    "interval": (1, False),
    "triangle": (2, False),
    "quadrilateral": (2, True),
    "tetrahedron": (3, False),
    "hexahedron": (3, True),
}
every_cell = pytest.mark.parametrize("cell", KINDS)
every_order = pytest.mark.parametrize("order", [1, 2])


def box(cell, cells=2, order=1):
    if order == 2:
        return sample_mesh(cell, 2, cells, bent=False)
    dimension, tensor = KINDS[cell]
    return unit_mesh(dimension, cells, tensor)


def sample_mesh(cell, order, cells=2, bent=True):
    """Return the unit box, tagged, with shuffled nodes; at order 2 bent, but still of volume 1."""
    mesh = box(cell, cells)
    points = basis(cell, 1, reference_nodes(cell, order)) @ mesh.nodes[mesh.cells]
    grid = np.rint(2 * cells * points).reshape(-1, mesh.dimension)
    nodes, numbers = np.unique(grid, axis=0, return_inverse=True)
    shuffle = np.random.default_rng(0).permutation(len(nodes))
    numbers = np.argsort(shuffle)[numbers].reshape(len(mesh.cells), -1)
    vertex = np.empty(len(mesh.nodes), dtype=int)
    vertex[mesh.cells] = numbers[:, : mesh.cells.shape[1]]
    nodes = nodes[shuffle] / (2 * cells)
    left = points.mean(axis=1)[:, 0] < 0.5
    return replace(
        mesh,
        order=order,
        nodes=bend(nodes) if order == 2 and bent else nodes,
        cells=numbers,
        regions={3: np.flatnonzero(left), 4: np.flatnonzero(~left)},
        facets={tag: vertex[part] for tag, part in mesh.facets.items()},
    )


def bend(x):
    y = np.array(x, dtype=float)
    y[..., -1] += 0.6 * y[..., 0] * (1 - y[..., 0])
    return y


def places(mesh, rows):
    """Return the entities with these nodes as sets of points, whatever their numbering."""
    return sorted(sorted(map(tuple, np.round(mesh.nodes[row], 12) + 0.0)) for row in rows)


def assert_same(mesh, other):
    assert (mesh.cell, mesh.order, len(mesh.nodes)) == (other.cell, other.order, len(other.nodes))
    assert places(mesh, mesh.cells) == places(other, other.cells)
    assert (set(mesh.regions), set(mesh.facets)) == (set(other.regions), set(other.facets))
    for tag, part in mesh.regions.items():
        assert places(mesh, mesh.cells[part]) == places(other, other.cells[other.regions[tag]])
    for tag, part in mesh.facets.items():
        assert places(mesh, part) == places(other, other.facets[tag])


def mapped(mesh, function):
    return replace(mesh, nodes=np.column_stack(function(*mesh.nodes.T)))


def welded(mesh):
    """Return the mesh with one node wherever several coincide, and without tagged facets."""
    _, first, number = np.unique(mesh.nodes.round(11) + 0.0, True, True, axis=0)
    return replace(mesh, nodes=mesh.nodes[first], cells=number.ravel()[mesh.cells], facets={})


def tube(cell, cells, inner=0.5, turn=1.0, order=1):
    """Return an annulus, or a pipe of length 1, of outer radius 1."""

    def polar(r, angle, *z):
        r, angle = inner + (1 - inner) * r, 2 * np.pi * turn * angle
        return r * np.cos(angle), r * np.sin(angle), *z

    return welded(mapped(box(cell, cells, order), polar))
