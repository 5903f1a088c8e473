import meshio
import numpy as np
import pytest
from meshing import assert_same, box, every_cell, every_order, sample_mesh, tube
from pictures import watch

from puq_hpc.mesh.data import MeshData
from puq_hpc.mesh.geometry import determinants
from puq_hpc.mesh.io.blocks import rows_by_value, to_basix
from puq_hpc.report import solution_fields
from puq_hpc.support.errors import PuqError


@every_cell
@every_order
def test_the_grid_holds_the_mesh_positively_oriented(cell, order, tmp_path):
    mesh = sample_mesh(cell, order)
    solution_fields._write_vtu(tmp_path / "a.vtu", mesh, {"mean": mesh.nodes[:, 0] / 3})
    grid, d = meshio.read(tmp_path / "a.vtu"), mesh.dimension
    assert np.array_equal(grid.point_data["mean"], grid.points[:, 0] / 3)
    regions = rows_by_value(grid.cell_data["region"][0])
    found = MeshData(
        cell, *to_basix(cell, grid.points[:, :d], grid.cells[0].data, ""), regions, mesh.facets
    )
    assert_same(found, mesh)
    assert determinants(found, np.full((1, d), 0.2)).min() > 0


def test_both_files_and_nothing_else_are_written(tmp_path, capfd):
    mesh = sample_mesh("interval", 1)
    paths = solution_fields.write_fields(
        tmp_path, mesh, mesh.nodes[:, 0], np.zeros(len(mesh.nodes))
    )
    assert sorted(tmp_path.iterdir()) == sorted(paths)
    assert list(meshio.read(paths[0]).point_data) == ["mean", "standard_deviation"]
    assert capfd.readouterr() == ("", "")


def test_a_folder_that_is_gone_gets_a_message(tmp_path):
    mesh = box("triangle")
    with pytest.raises(PuqError, match=r"fields\.vtu: cannot be written"):
        solution_fields.write_fields(tmp_path / "gone", mesh, mesh.nodes[:, 0], mesh.nodes[:, 0])


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_the_maps_show_the_values_in_their_places(cell, tmp_path, monkeypatch):
    saved, mesh = watch(monkeypatch), sample_mesh(cell, 1)
    x1, x2, *x3 = mesh.nodes.T
    solution_fields.write_fields(tmp_path, mesh, 2 * x1 + x2 - 1, x2 + sum(x3))
    ((mean, deviation),), where, shift = saved, " at x3 = 0.5" * len(x3), 0.5 * len(x3)
    assert (mean.title, deviation.title) == (f"Mean of u{where}", f"Standard deviation of u{where}")
    points = np.random.default_rng(0).uniform(0.05, 0.95, (50, 2))
    assert mean.values(points) == pytest.approx(points @ [2, 1] - 1, abs=0.03)
    assert deviation.values(points) == pytest.approx(points[:, 1] + shift, abs=0.01)
    assert (mean.axes.get_aspect(), mean.axes.images[0].get_clim()) == (1, (-1, 2))


def test_a_hole_stays_white(tmp_path, monkeypatch):
    saved, mesh = watch(monkeypatch), tube("triangle", 16)
    solution_fields.write_fields(tmp_path, mesh, mesh.nodes[:, 0], np.zeros(len(mesh.nodes)))
    for panel, value in zip(saved[0], (0.75, 0), strict=True):
        assert panel.colours([[0, 0], [0.9, 0.9]]).min() == 1
        assert panel.values([[0.75, 0]]) == pytest.approx(value, abs=0.02)


def test_the_curves_follow_second_order_functions(tmp_path, monkeypatch):
    saved, mesh = watch(monkeypatch), box("interval", order=2)
    x, inner = mesh.nodes[:, 0], np.linspace(0.05, 0.95, 19)
    solution_fields.write_fields(tmp_path, mesh, x**2, 1 - x)
    for panel, exact in zip(saved[0], (np.square, lambda x: 1 - x), strict=True):
        x, y = panel.axes.lines[0].get_data()
        assert len(x) > 100 and (x[0], x[-1]) == (0, 1) and np.abs(y - exact(x)).max() < 1e-14
        assert panel.shows("C0", inner, exact(inner))
        assert not panel.shows("C0", inner, exact(inner) + 0.03)
