"""The coefficient's terms at pixels, on every kind of mesh and for every kind of mode."""

from dataclasses import replace

import numpy as np
import pytest
from meshing import GMSH_FILES, box, every_cell, every_order, sample_mesh, tube
from solving import paper

from puq_hpc.case.load import load_case
from puq_hpc.mesh.io.read import read_mesh
from puq_hpc.mesh.search import locate
from puq_hpc.problem import ArrayModes
from puq_hpc.report.raster import rasterise, terms_on
from puq_hpc.support.errors import InputError


def field(mean, modes):
    return load_case(paper(field={"mean": mean, "modes": modes})).field


@every_cell
@every_order
def test_pixels_lie_in_their_cells_and_take_their_values(cell, order):
    mesh = sample_mesh(cell, order)
    raster = rasterise(mesh)
    grid = np.column_stack(np.unravel_index(raster.pixels, raster.shape)) + 0.5
    centres = raster.box[0] + grid / raster.shape * np.ptp(raster.box, axis=0)
    assert np.abs(raster.points[:, raster.axes] - centres).max() < (1e-12, 3e-3)[order - 1]
    assert order == 2 or len(raster.pixels) == np.prod(raster.shape)
    assert raster.weights.min() > (-1e-8, -0.13)[order - 1]

    x, given = raster.points[:, 0], field("2 + x1", ["where(x1 < 0.3, 1, 0)", "j * sin(x1)", "4"])
    terms = terms_on(raster, mesh, given.mean, given.modes)
    assert np.abs(terms - [2 + x, x < 0.3, 2 * np.sin(x), 4 + 0 * x]).max() < 1e-13
    nodal = terms_on(raster, mesh, given.mean, ArrayModes(mesh.nodes.T, "nodes"))
    assert np.abs(nodal[1:] - raster.points.T).max() < 1e-13


def test_values_by_cell_and_by_region_jump_at_the_cells_edges():
    mesh = sample_mesh("triangle", 1, cells=3)
    raster = rasterise(mesh)
    numbers = ArrayModes(np.arange(len(mesh.cells), dtype=float)[None], "cells")
    mean, mode = terms_on(raster, mesh, field({"3": 5, "rest": 7}, ["1"]).mean, numbers)
    off_edges = np.flatnonzero(raster.weights.min(axis=1) > 1e-6)[::500]
    cells = [locate(mesh, point, "")[0] for point in raster.points[off_edges]]
    assert mode[off_edges].tolist() == cells
    assert mean[off_edges].tolist() == np.where(np.isin(cells, mesh.regions[3]), 5, 7).tolist()


def test_pixels_outside_the_domain_stay_empty():
    raster = rasterise(read_mesh(GMSH_FILES / "triangle.msh"))  # a quarter ring
    radii = np.hypot(*raster.points.T)
    covered = np.isfinite(raster.image(radii)).mean() * np.ptp(raster.box, axis=0).prod()
    assert covered == pytest.approx(np.pi / 4 * (radii.max() ** 2 - radii.min() ** 2), rel=0.02)


@pytest.mark.parametrize("cell", ["tetrahedron", "hexahedron"])
@pytest.mark.parametrize("cells", [2, 3])
@every_order
def test_the_slice_covers_the_middle_plane(cell, cells, order):
    mesh = sample_mesh(cell, order, cells)
    mesh = replace(mesh, nodes=mesh.nodes * [2, 0.5, 1])
    raster = rasterise(mesh)
    assert (raster.plane, raster.axes) == ((1, 0.25), (0, 2))
    area = len(raster.pixels) / np.prod(raster.shape) * np.ptp(raster.box, axis=0).prod()
    assert area == pytest.approx(2, rel=(1e-12, 1 / min(raster.shape))[order - 1])
    (values,) = raster.interpolate(mesh, (mesh.nodes @ [1, 2, 3])[None])
    assert np.abs(values - 0.5 - raster.points[:, raster.axes] @ [1, 3]).max() < 1e-13


def test_the_plane_avoids_a_gap():
    mesh = box("hexahedron", 3)
    raster = rasterise(replace(mesh, cells=np.delete(mesh.cells, np.s_[9:18], axis=0)))
    assert len(raster.pixels) == np.prod(raster.shape)


def test_the_outline_keeps_a_ring_that_is_thinner_than_a_pixel():
    x, y = rasterise(tube("quadrilateral", 64, inner=0.9999), outline=True).points.T
    assert np.hypot(x, y) == pytest.approx(1, abs=2e-3)
    assert np.diff(np.sort(np.arctan2(y, x))).max() < 0.11


def test_a_value_that_is_not_finite_is_refused():
    mesh, given = box("triangle"), field("2", ["1", "sqrt(x1 - 0.5)"])
    with pytest.raises(InputError, match=r"is NaN at \(0\.00.*j = 2"):
        terms_on(rasterise(mesh), mesh, given.mean, given.modes)
