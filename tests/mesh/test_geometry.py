from dataclasses import replace

import basix
import numpy as np
import pytest
from meshing import GMSH_FILES, bend, box, every_cell, every_order, sample_mesh

from puq_hpc.mesh.cells import basis, cell_facets, gradients, lattice
from puq_hpc.mesh.geometry import digest, l2_norm, map_points, mesh_quadrature
from puq_hpc.mesh.io.read import read_mesh
from puq_hpc.mesh.search import locate
from puq_hpc.support.errors import InputError


@every_cell
@every_order
def test_the_reference_cells_are_those_of_basix(cell, order):
    kind, points = basix.CellType[cell], lattice(cell, 5)
    table = basix.create_element(basix.ElementFamily.P, kind, order).tabulate(1, points)[..., 0]
    assert np.abs(basis(cell, order, points) - table[0]).max() < 1e-13
    assert np.abs(gradients(cell, order, points) - table[1:].swapaxes(0, 1)).max() < 1e-13
    assert cell_facets(cell).tolist() == basix.topology(kind)[-2]


@every_cell
@every_order
def test_integrals_on_straight_and_bent_boxes(cell, order):
    mesh = sample_mesh(cell, order)
    points, weights = mesh_quadrature(mesh, 6)
    assert weights @ points[:, 0] ** 2 == pytest.approx(1 / 3, rel=1e-13, abs=0)
    assert l2_norm(mesh, mesh.nodes[:, 0]) ** 2 == pytest.approx(1 / 3, rel=1e-13, abs=0)


@every_cell
@every_order
@pytest.mark.parametrize("origin", [0, 5e6])
def test_points_are_found_inside_and_on_the_boundary(cell, order, origin):
    mesh = sample_mesh(cell, order)
    mesh, d = replace(mesh, nodes=mesh.nodes + origin), mesh.dimension
    points = np.random.default_rng(0).random((8, d))
    points[0], points[1], points[2, 0], points[3, -1], points[4, -1] = 0, 1, 1, 1, 0
    for point in origin + (bend(points) if order == 2 else points):
        index, reference = locate(mesh, point, "key")
        image = map_points(mesh, reference[None], np.array([index]))[:d, 0]
        assert np.abs(image - point).max() <= 1e-14 * (1 + origin)
        assert basis(cell, 1, reference[None]).min() > -1e-15


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_a_curved_boundary_is_followed_not_its_chord(cell):
    ring = read_mesh(GMSH_FILES / f"{cell}.msh")
    direction = np.array([np.cos(0.3), np.sin(0.3)])
    assert locate(ring, 1.99 * direction, "key")[1].max() <= 1
    for radius in (0.99, 2.01):
        with pytest.raises(InputError, match=r"key: the point .* is outside the mesh"):
            locate(ring, radius * direction, "key")


@pytest.mark.parametrize("point", [(0.5,), (0.5, 0.5, 1), (np.nan, 0.5)])
def test_a_point_must_have_the_coordinates_of_the_mesh(point):
    with pytest.raises(InputError, match="Give 2 finite coordinates"):
        locate(box("triangle"), point, "key")


def test_a_zero_third_coordinate_is_allowed():
    assert locate(box("quadrilateral"), (0.75, 0.75, 0), "key")[0] == 3


def test_the_digest_sees_nodes_tags_and_names_but_not_integer_types():
    mesh = sample_mesh("triangle", 1)
    changes = [
        {},
        {"nodes": np.nextafter(mesh.nodes, 2)},
        {"regions": {3: mesh.regions[4], 4: mesh.regions[3]}},
        {"facet_names": {"left": 2}},
    ]
    assert len({digest(replace(mesh, **change)) for change in changes}) == len(changes)
    assert digest(replace(mesh, cells=mesh.cells.astype(np.int32))) == digest(mesh)
