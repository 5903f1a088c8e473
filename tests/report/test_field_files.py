import meshio
import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.image import imread
from meshing import assert_same, box, every_cell, every_order, sample_mesh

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


@pytest.mark.parametrize("cell", ["interval", "quadrilateral", "tetrahedron"])
def test_both_files_and_nothing_else_are_written(cell, tmp_path, capfd):
    mesh = sample_mesh(cell, 1)
    paths = solution_fields.write_fields(
        tmp_path, mesh, mesh.nodes[:, 0], np.zeros(len(mesh.nodes))
    )
    assert sorted(tmp_path.iterdir()) == sorted(paths)
    assert list(meshio.read(paths[0]).point_data) == ["mean", "standard_deviation"]
    assert imread(paths[1]).std() > 0.05
    assert capfd.readouterr() == ("", "")


def test_a_folder_that_is_gone_gets_a_message(tmp_path):
    mesh = box("triangle")
    with pytest.raises(PuqError, match=r"fields\.vtu: cannot be written"):
        solution_fields.write_fields(tmp_path / "gone", mesh, mesh.nodes[:, 0], mesh.nodes[:, 0])


def test_a_map_has_the_true_aspect_the_values_range_and_a_plain_title():
    mesh, figure = box("triangle"), Figure()
    axes = figure.subplots()
    values = np.linspace(-1, 2, len(mesh.nodes))
    solution_fields._draw(
        axes, solution_fields.plane_slice(mesh, values), r"$\nonsense{$", "viridis"
    )
    figure.draw_without_rendering()
    assert (axes.get_aspect(), axes.collections[0].get_clim()) == (1, (-1, 2))
    assert axes.get_title() == r"$\nonsense{$"


def test_a_curve_follows_a_second_order_function():
    mesh, axes = sample_mesh("interval", 2), Figure().subplots()
    unbent = np.argsort(np.argsort(mesh.nodes[:, 0])) / 4
    mesh.nodes[:, 0] = unbent
    solution_fields._draw(axes, solution_fields.plane_slice(mesh, unbent**2), "", "viridis")
    x, y = axes.lines[0].get_data()
    assert len(x) > 100 and np.nanmax(np.abs(y - x**2)) < 1e-14
