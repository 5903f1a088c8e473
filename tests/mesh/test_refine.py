from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from meshing import assert_same, box, every_cell, every_order, sample_mesh

from puq_hpc.mesh.build import build
from puq_hpc.mesh.cells import basis
from puq_hpc.mesh.data import MeshData
from puq_hpc.mesh.geometry import l2_norm
from puq_hpc.mesh.refine import child_nodes, prolong, refine


@every_cell
def test_a_refined_unit_mesh_is_the_finer_unit_mesh(cell):
    assert_same(refine(refine(box(cell, 1))), box(cell, 4))


@every_cell
@every_order
def test_refinement_is_conforming_and_keeps_shape_and_tags(cell, order):
    coarse = build(sample_mesh(cell, order), "coarse")
    fine = refine(coarse)
    assert_same(fine, replace(fine, facets=sample_facets(fine, sample_mesh(cell, order, 4))))
    assert len(fine.nodes) == (4 * order + 1) ** fine.dimension
    reference = child_nodes(cell, order).reshape(-1, fine.dimension)
    expected = basis(cell, order, reference) @ coarse.nodes[coarse.cells]
    assert np.abs(fine.nodes[fine.cells].reshape(expected.shape) - expected).max() < 1e-15
    assert np.array_equal(
        fine.regions[3][:: 2**fine.dimension], coarse.regions[3] * 2**fine.dimension
    )
    assert len(fine.regions[3]) + len(fine.regions[4]) == len(fine.cells)


def sample_facets(mesh, other):
    """Return the facets of `other` in the numbering of `mesh`."""
    number = np.abs(other.nodes[:, None] - mesh.nodes).sum(axis=2).argmin(axis=1)
    return {tag: number[part] for tag, part in other.facets.items()}


@every_cell
@every_order
def test_prolongation_keeps_the_function(cell, order):
    mesh = sample_mesh(cell, order)
    values = np.random.default_rng(1).normal(size=(2, len(mesh.nodes)))
    fine = prolong(mesh, values, "nodes")
    assert l2_norm(refine(mesh), fine[1]) == pytest.approx(
        l2_norm(mesh, values[1]), rel=1e-13, abs=0
    )
    marks = np.isin(np.arange(len(mesh.cells)), mesh.regions[4]) * 1.0
    assert np.array_equal(np.flatnonzero(prolong(mesh, marks, "cells")), refine(mesh).regions[4])


def test_a_tetrahedron_has_descendants_of_three_shapes():
    nodes = np.random.default_rng(2).normal(size=(4, 3))
    mesh = MeshData("tetrahedron", 1, nodes, np.array([[0, 1, 2, 3]]))
    for _ in range(4):
        mesh = refine(mesh)
    x = mesh.nodes[mesh.cells]
    edges = [np.linalg.norm(x[:, a] - x[:, b], axis=1) for a, b in combinations(range(4), 2)]
    assert len(np.unique(np.sort(edges, axis=0).round(9), axis=1).T) == 3


def test_an_imported_tetrahedron_is_cut_along_its_shortest_diagonal():
    for nodes in np.random.default_rng(3).normal(size=(8, 4, 3)):
        a, b, c, d = nodes[
            build(MeshData("tetrahedron", 1, nodes, np.arange(4)[None]), "").cells[0]
        ]
        lengths = np.linalg.norm([a + c - b - d, a + b - c - d, a + d - b - c], axis=1)
        assert lengths.argmin() == 0
