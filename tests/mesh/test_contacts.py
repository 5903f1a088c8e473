from dataclasses import replace

import numpy as np
import pytest
from meshing import KINDS, bend, box, every_cell, every_order, mapped, sample_mesh, tube, welded
from scipy.spatial import Delaunay

from puq_hpc.mesh.build import build
from puq_hpc.mesh.data import MeshData
from puq_hpc.mesh.geometry import map_points
from puq_hpc.mesh.search import holders
from puq_hpc.support.errors import InputError

beyond_1d = pytest.mark.parametrize("cell", list(KINDS)[1:])


def both(mesh, other, shift=0.0, scale=1.0):
    """Return the two meshes as one, the second scaled and then moved along x1, or by a vector."""
    shift = shift if np.ndim(shift) else shift * np.eye(mesh.dimension)[0]
    nodes = np.vstack([mesh.nodes, scale * other.nodes + shift[: mesh.dimension]])
    cells = np.vstack([mesh.cells, other.cells + len(mesh.nodes)])
    return MeshData(mesh.cell, mesh.order, nodes, cells)


def placements(mesh):
    """Yield the mesh as it is, tiny, in map coordinates, and thin and slanted."""
    d = mesh.dimension
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(d, d)))[0]
    x = bend(mesh.nodes) if mesh.order == 2 and d > 1 else mesh.nodes
    for nodes in (x, 1e-12 * x, x @ turn + 5e6, (x * [1, 1, 1e-5][-d:]) @ turn):
        yield replace(mesh, nodes=nodes)


def warnings(mesh, caplog):
    caplog.clear()
    build(mesh, "m.msh")
    return caplog.messages


@every_cell
@every_order
def test_the_search_finds_each_point_in_its_own_cell_only(cell, order):
    for mesh in placements(box(cell, 3, order)):
        points = map_points(mesh, np.full((1, mesh.dimension), 0.03))[: mesh.dimension].T
        found = np.hstack(list(holders(mesh, points, np.full(len(points), -1))))
        assert np.sort(found[0]).tolist() == list(range(len(points)))
        assert np.array_equal(*found)


@every_cell
@every_order
@pytest.mark.parametrize(
    ("shift", "scale"),
    [(0.5, 1), (0.98, 1), (0, 1), ([0.45] * 3, 0.01), ([0.97] * 3, 1)],
    ids=["half", "sliver", "doubled", "inside", "corner"],
)
def test_overlapping_pieces_are_refused(cell, order, shift, scale):
    piece = box(cell, 3, order)
    for mesh in placements(both(piece, piece, shift, scale)):
        with pytest.raises(InputError, match=r"m\.msh: its cells overlap, as at \("):
            build(mesh, "m.msh")


@beyond_1d
def test_one_piece_that_winds_over_itself_is_refused(cell):
    with pytest.raises(InputError, match="cells overlap"):
        build(tube(cell, 9, turn=1.07), "m.msh")


@every_cell
@pytest.mark.parametrize(("cells", "shift"), [(2, 1), (3, 1), (3, 1 + 1e-7), (3, 1 - 1e-7)])
def test_pieces_that_touch_get_a_warning(cell, cells, shift, caplog):
    mesh = both(box(cell), box(cell, cells), shift)
    for placed in list(placements(mesh))[:3]:
        [message] = warnings(placed, caplog)
        assert "2 pieces that touch without being joined" in message


@beyond_1d
@every_order
def test_a_slit_gets_a_warning(cell, order, caplog):
    def polar(r, angle, *z):
        return (1 + r) * np.cos(2 * np.pi * angle), (1 + r) * np.sin(2 * np.pi * angle), *z

    [message] = warnings(mapped(box(cell, 5, order), polar), caplog)
    assert "Unless a slit is meant, merge" in message


@beyond_1d
@every_order
@pytest.mark.parametrize("cells", [2, 3])
def test_hanging_nodes_get_a_warning(cell, order, cells, caplog):
    coarse, fine = box(cell, 1, order), box(cell, cells, order)
    mesh = both(coarse, fine, 1)
    if order == 1 or cells == 3:
        [message] = warnings(welded(mesh), caplog)
        assert "hanging nodes" in message
    else:
        with pytest.raises(InputError, match="hanging nodes"):
            build(welded(mesh), "m.msh")


@every_cell
@every_order
def test_sound_meshes_get_no_warning(cell, order, caplog):
    piece = box(cell, 3, order)
    meshes = [*placements(piece), *placements(both(piece, piece, 1.001)), sample_mesh(cell, order)]
    if order == 1:
        meshes += placements(mapped(box(cell, 4), lambda x, *rest: (x**8, *rest)))
    if cell != "interval":
        meshes += [tube(cell, 6, inner=0.9, order=order), tube(cell, 6, turn=0.995, order=order)]
    assert not [message for mesh in meshes for message in warnings(mesh, caplog)]


@pytest.mark.parametrize("cell", ["triangle", "tetrahedron"])
def test_slivers_and_random_holes_get_no_warning(cell, caplog):
    generator = np.random.default_rng(0)
    nodes = generator.random((300, KINDS[cell][0]))
    cells = Delaunay(nodes).simplices
    for kept in (cells, cells[np.linalg.norm(nodes[cells].mean(axis=1) - 0.5, axis=1) > 0.3]):
        assert not warnings(MeshData(cell, 1, nodes, kept), caplog)
