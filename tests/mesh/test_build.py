from dataclasses import replace

import numpy as np
import pytest
from meshing import assert_same, box, every_cell, every_order, sample_mesh

from puq_hpc.mesh.build import build
from puq_hpc.mesh.cells import node_numbers, reference_nodes
from puq_hpc.mesh.data import MeshData
from puq_hpc.mesh.geometry import mesh_quadrature
from puq_hpc.support.errors import InputError


@every_cell
@every_order
def test_unused_nodes_flat_axes_and_repeats_go_and_mirrored_cells_stay(cell, order, caplog):
    mesh = sample_mesh(cell, order)
    d, count = mesh.dimension, len(mesh.cells)
    nodes = np.pad(mesh.nodes, ((1, 0), (0, 3 - d)), constant_values=7.5)
    nodes[0] = np.nan
    reference = reference_nodes(cell, order)
    cells = mesh.cells + 1
    cells[::2] = cells[
        ::2, node_numbers(cell, order, reference[:, ::-1] if d > 1 else 1 - reference)
    ]
    raw = replace(
        mesh,
        nodes=nodes,
        cells=np.vstack([cells, mesh.cells + 1]),
        regions={3: mesh.regions[3], 4: mesh.regions[4] + count},
        facets={tag: np.vstack([part, part[:, ::-1]]) + 1 for tag, part in mesh.facets.items()},
    )
    clean = build(raw, "a.msh")
    assert_same(clean, mesh)
    assert np.array_equal(nodes[clean.file_nodes, :d], clean.nodes)
    assert clean.file_node_count == len(nodes)
    assert mesh_quadrature(clean, 4)[1].sum() == pytest.approx(1, rel=1e-13, abs=0)
    assert not caplog.text


@every_cell
@every_order
def test_a_node_pushed_through_its_neighbours_is_tangled(cell, order):
    mesh = sample_mesh(cell, order, 4)
    mesh.nodes[np.abs(mesh.nodes - 0.5).sum(axis=1).argmin(), 0] += 0.41
    with pytest.raises(InputError, match=r"a\.msh: .* tangled"):
        build(mesh, "a.msh")


@pytest.mark.parametrize(
    ("cell", "nodes", "cells", "words"),
    [
        ("triangle", [[0, 0], [1, 1], [2, 2]], [[0, 1, 2]], "degenerate"),
        ("quadrilateral", [[0, 0], [1, 0], [0, 1]], [[0, 1, 2, 2]], "degenerate"),
        ("quadrilateral", [[0, 0], [1, 0], [1, 1], [0, 1]], [[0, 1, 2, 3]], "tangled"),
        ("triangle", [[0, 0, 0], [1, 0, 0], [0, 1, 1]], [[0, 1, 2]], "Physical Volume"),
        ("interval", [[0, 0], [1, 1]], [[0, 1]], "Physical Surface"),
        ("triangle", [[0, 0], [1, 0], [0, np.inf]], [[0, 1, 2]], "not a number"),
        ("triangle", [[0, 0], [1, 0], [0, 1]], [[0, 1, 3]], "missing"),
        ("interval", [[0], [1], [2], [3]], [[0, 1], [1, 2], [1, 3]], "over a neighbour"),
    ],
)
def test_unfit_meshes_are_refused(cell, nodes, cells, words):
    with pytest.raises(InputError, match=words):
        build(MeshData(cell, 1, np.array(nodes, dtype=float), np.array(cells)), "a.msh")


def test_thin_and_tiny_cells_are_not_degenerate():
    mesh = box("tetrahedron")
    thin = build(replace(mesh, nodes=mesh.nodes * [1e-9, 1e-9, 1e-16]), "a.msh")
    assert mesh_quadrature(thin, 1)[1].sum() * 1e34 == pytest.approx(1)


def test_parts_that_meet_at_a_corner_without_sharing_nodes_get_a_warning(caplog):
    mesh = box("quadrilateral", 1)
    nodes = np.vstack([mesh.nodes, mesh.nodes + 1])
    build(replace(mesh, nodes=nodes, cells=np.vstack([mesh.cells, mesh.cells + 4])), "a.msh")
    assert "coincide at 1 place" in caplog.text


def test_tagged_lines_that_are_no_facets_get_a_warning(caplog):
    mesh = replace(box("triangle", 1), facets={1: np.array([[0, 3], [1, 2]])})
    assert build(mesh, "a.msh").facets[1].tolist() == [[0, 3]]
    assert "1 of the 2 facets tagged 'left'" in caplog.text
