from dataclasses import replace

import numpy as np
import pytest
from meshing import box, mapped, sample_mesh, tube
from scipy.spatial import ConvexHull
from scipy.spatial.transform import Rotation

from puq_hpc.mesh.checks import check_cells, check_facets
from puq_hpc.mesh.curvature import smoothed
from puq_hpc.mesh.data import MeshData
from puq_hpc.mesh.geometry import mesh_quadrature
from puq_hpc.mesh.refine import refine

CELLS = ["triangle", "quadrilateral", "tetrahedron", "hexahedron"]


def fan(points):
    """Return the cells from the origin to the convex hull of `points`."""
    hull = ConvexHull(points, qhull_options="QJ").simplices
    nodes = np.vstack([points, 0 * points[0]])
    cell = "triangle" if points.shape[1] == 2 else "tetrahedron"
    return MeshData(cell, 1, nodes, np.column_stack([hull, np.full(len(hull), len(points))]))


def polygon(points):
    k = np.arange(len(points))
    cells = np.column_stack([k, np.roll(k, -1), np.full(len(k), len(k))])
    return MeshData("triangle", 1, np.vstack([points, [0, 0]]), cells)


def circle(angles):
    return np.column_stack([np.cos(angles), np.sin(angles)])


def moves(mesh):
    """Return where the nodes that move were, and where they are."""
    fine, smooth = refine(mesh), smoothed(mesh)
    assert np.array_equal(fine.cells, smooth.cells)
    assert np.array_equal(smooth.nodes[: len(mesh.nodes)], mesh.nodes)
    check_cells(smooth, "rounded")
    check_facets(smooth, "rounded")
    moved = np.abs(fine.nodes - smooth.nodes).max(axis=1) > 1e-9 * np.ptp(mesh.nodes)
    return fine.nodes[moved], smooth.nodes[moved]


def volume(mesh):
    return mesh_quadrature(mesh, 5)[1].sum()


@pytest.mark.parametrize("sides", [7, 8, 30, 1000])
def test_new_nodes_land_on_an_unevenly_sampled_circle(sides):
    k = np.arange(sides) + np.random.default_rng(0).uniform(-0.05, 0.05, sides)
    _, after = moves(polygon(circle(2 * np.pi * k / sides)))
    assert np.linalg.norm(after, axis=1) == pytest.approx(np.ones(sides), abs=1e-13)


def test_an_ellipse_regains_three_quarters_of_its_missing_area():
    mesh = polygon(circle(np.arange(24) * np.pi / 12) * [2, 1])
    gain = volume(smoothed(mesh)) - volume(mesh)
    assert 4 / 3 * gain == pytest.approx(2 * np.pi - volume(mesh), rel=0.03)


def test_a_stadium_keeps_its_straight_sides():
    arc = circle(np.linspace(-np.pi / 2, np.pi / 2, 5)) + np.array([1, 0])
    half = np.vstack([arc, [[0, 1]]])
    _, after = moves(polygon(np.vstack([half, -half])))
    assert np.hypot(np.abs(after[:, 0]) - 1, after[:, 1]) == pytest.approx(np.ones(8))


@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize(("cells", "turn"), [(8, 1), (3, 0.25)])
@pytest.mark.parametrize("scale", [1e-9, 1e6])
def test_pipes_and_their_sectors_are_rounded_in_any_units(cell, cells, turn, scale):
    mesh = tube(cell, cells, turn=turn)
    before, after = moves(replace(mesh, nodes=scale * (mesh.nodes + 100)))
    before, after = (np.hypot(*(x / scale - 100).T[:2]) for x in (before, after))
    sagitta = 1 - np.cos(np.pi * turn / cells)
    for radius in (0.5, 1):
        wall = np.isclose(before, radius * (1 - sagitta))
        assert wall.sum() == cells * (2 * cells + 1) ** (mesh.dimension - 2)
        assert after[wall] == pytest.approx(radius, abs=0.03 * radius * sagitta)


@pytest.mark.parametrize("cell", CELLS)
def test_a_boundary_layer_thinner_than_the_sagitta_moves_along(cell):
    def graded(x, y, *z):
        r = np.hypot(x, y)
        factor = (0.5 + 0.5 * (2 * r - 1) ** 4) / r
        return factor * x, factor * y, *z

    mesh = mapped(tube(cell, 8), graded)
    moves(mesh)
    assert volume(smoothed(mesh)) == pytest.approx(0.75 * 8 * np.sin(np.pi / 8), rel=1e-3)


def test_new_nodes_land_on_a_sphere():
    k = np.arange(60) + 0.5
    z = 1 - k / 30
    points = np.column_stack([np.sqrt(1 - z**2)[:, None] * circle(k * np.pi * (1 + 5**0.5)), z])
    before, after = (1 - np.linalg.norm(x, axis=1) for x in moves(fan(points)))
    assert len(after) == 3 * 60 - 6
    assert np.abs(after / before).max() < 0.03


def test_an_interface_between_regions_is_rounded():
    mesh = mapped(box("quadrilateral", 8), lambda x, y: (x, y + x * (1 - x) * y * (1 - y)))
    assert smoothed(mesh) is None
    before, after = moves(replace(mesh, regions={1: np.arange(32), 2: np.arange(64)}))
    assert len(before) == 8
    assert after[:, 1] == pytest.approx(0.5 + after[:, 0] * (1 - after[:, 0]) / 4, abs=3e-5)


@pytest.mark.parametrize("cell", CELLS)
def test_boxes_roofs_and_l_shapes_are_left_alone(cell):
    mesh = box(cell, 4)
    d = mesh.dimension
    roof = mapped(mesh, lambda x, y, *z: (x, y * (1 - 0.3 * abs(x - 0.5)), *z))
    centres = mesh.nodes[mesh.cells].mean(axis=1)
    ell = replace(mesh, cells=mesh.cells[centres[:, :2].min(axis=1) < 0.5], facets={})
    turn = Rotation.from_rotvec([0, 0, 0.4] if d == 2 else [0.3, 0.5, 0.4]).as_matrix()[:d, :d]
    shapes = [box(cell, 1), sample_mesh(cell, 1), roof, ell]
    if d == 3:
        shapes.append(replace(roof, cells=roof.cells[centres[:, 2] < 0.25], facets={}))
    for shape in shapes:
        assert smoothed(replace(shape, nodes=(shape.nodes @ turn).round(7))) is None


def test_hexagons_and_intervals_are_left_alone():
    assert smoothed(polygon(circle(np.arange(6) * np.pi / 3))) is None
    assert smoothed(box("interval")) is None


@pytest.mark.parametrize("cell", CELLS)
def test_curved_cells_come_closer_to_the_circle_than_their_parabolas(cell):
    mesh = tube(cell, 2, turn=0.5, order=2)
    errors = [volume(each) - 0.375 * np.pi for each in (mesh, smoothed(mesh))]
    assert errors[1] / errors[0] == pytest.approx(1 / 16, abs=0.05)
    assert smoothed(box(cell, 2, order=2)) is None
