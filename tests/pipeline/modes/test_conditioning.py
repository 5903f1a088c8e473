from dataclasses import replace

import numpy as np
import pytest

import puq_hpc
from puq_hpc.case.load import load_case
from puq_hpc.case.modes.measurements import read_measurements
from puq_hpc.case.records import MeasurementsFile
from puq_hpc.mesh.refine import refine
from puq_hpc.mesh.search import locate
from puq_hpc.mesh.shapes import unit_mesh
from puq_hpc.parallel.communicators import world
from puq_hpc.pde.fem.cell_functions import cell_function, mode_functions
from puq_hpc.pipeline.modes.expansion import field_modes
from puq_hpc.support.errors import InputError

POINTS = np.array([[0.21, 0.33], [0.77, 0.58], [0.4, 0.93]])  # none is a node
VALUES = np.array([3.0, 0.7, 1.6])
TABLE = "x,y,value\n0.21,0.33,3\n0.77,0.58,0.7\n0.4,0.93,1.6\n"
ROUGH = {"covariance": "exponential", "variance": 1, "length": 0.3, "terms": 10}
WAVES = {"modes": "cos(j*x1 + j^2*x2/3) / j", "terms": 6}


def tables(folder, field, text=TABLE):
    (folder / "data.csv").write_text(text)
    centre = {} if "mean" in field else {"model": "lognormal", "median": "1 + x1"}
    return {
        "domain": {"shape": "square", "cells": 16},
        "field": centre | {"measurements": folder / "data.csv"} | field,
        "pde": {"source": 1},
        "quantities": {"total": {"integral": 1}},
        "rule": {"points": 16, "shifts": 2},
    }


def terms_at(points, mesh, centre, modes):
    """Return ā and the modes as the solvers see them."""
    cells, reference = map(np.array, zip(*(locate(mesh, x, "") for x in points), strict=True))
    functions = [cell_function(centre, mesh), *mode_functions(modes, mesh)]
    rows = [f.bind(cells, reference[:, None])(j)[:, 0] for j, f in enumerate(functions)]
    return rows[0], np.array(rows[1:])


def kriged(kernel, x, residuals, noise):
    weights = np.linalg.solve(kernel(POINTS, POINTS) + noise**2 * np.eye(3), kernel(POINTS, x))
    return residuals @ weights, kernel(x, x) - kernel(x, POINTS) @ weights


@pytest.mark.parametrize("field", [ROUGH, WAVES, WAVES | {"mean": 2}])
def test_every_sample_honours_the_data_on_every_mesh(field, tmp_path):
    mesh = unit_mesh(2, 5)
    modes = field_modes(load_case(tables(tmp_path, field)), mesh, world())
    for level, refinements, places in ((mesh, 0, None), (refine(mesh), 1, np.array([0, 2]))):
        centre, rows = terms_at(POINTS, level, *modes.field(level, refinements, places))
        assert centre == pytest.approx(VALUES, rel=1e-12) and np.abs(rows).max() < 1e-10


@pytest.mark.parametrize("places", [36, 50], ids=["nodes", "cells"])
def test_a_files_modes_honour_the_data_with_a_median_by_region(places, tmp_path):
    mesh = unit_mesh(2, 5)
    left = np.flatnonzero(mesh.nodes[mesh.cells, 0].max(axis=1) < 0.5)
    mesh = replace(mesh, regions={7: left})
    np.save(tmp_path / "modes.npy", np.random.default_rng(0).normal(size=(5, places)))
    field = {"median": {"7": 5, "rest": 0.5}, "modes_file": tmp_path / "modes.npy"}
    modes, fine = field_modes(load_case(tables(tmp_path, field)), mesh, world()), refine(mesh)
    centre, rows = terms_at(POINTS, fine, *modes.field(fine, 1, None))
    assert centre == pytest.approx(VALUES) and np.abs(rows).max() < 1e-10 and len(rows) == 2


@pytest.mark.parametrize("noise", [0, 0.3])
def test_the_mean_and_the_covariance_are_krigings(noise, tmp_path):
    def kernel(x, y):
        t = np.sqrt(3) * np.linalg.norm(x[:, None] - y, axis=2) / 0.5
        return (1 + t) * np.exp(-t)

    field = {"covariance": "matern", "variance": 1, "length": 0.5, "share": 0.999, "noise": noise}
    mesh = unit_mesh(2, 16)
    modes = field_modes(load_case(tables(tmp_path, field)), mesh, world())
    x = np.vstack([POINTS, np.array([[2, 14], [8, 8], [13, 2], [9, 12]]) / 16])
    centre, rows = terms_at(x, mesh, *modes.field(mesh, 0, None))
    mean, covariance = kriged(kernel, x, np.log(VALUES / (1 + POINTS[:, 0])), noise)
    assert np.log(centre / (1 + x[:, 0])) == pytest.approx(mean, abs=1e-10)
    left_out = np.linalg.eigvalsh(covariance - rows.T @ rows)
    assert left_out[0] > -1e-10 and left_out[-1] < 1e-3
    middles = np.stack(np.meshgrid(*[np.arange(0.5, 32) / 32] * 2), -1).reshape(-1, 2)
    whole = np.diagonal(kriged(kernel, middles, VALUES, noise)[1]).mean()
    assert sum(modes.details.eigenvalues) / whole == pytest.approx(modes.details.share, rel=2e-3)


def test_listed_modes_of_a_bounded_model_have_krigings_covariance(tmp_path):
    def kernel(x, y):
        j = np.arange(1, 7)[:, None]
        first, second = (np.cos(j * p[:, 0] + j**2 * p[:, 1] / 3) / j for p in (x, y))
        return first.T @ second / 12

    mesh = unit_mesh(2, 8)
    case = load_case(tables(tmp_path, WAVES | {"mean": 2, "noise": 0.2}))
    x = np.vstack([POINTS, [[0.5, 0.5], [1, 0]]])
    centre, rows = terms_at(x, mesh, *field_modes(case, mesh, world()).field(mesh, 0, None))
    mean, covariance = kriged(kernel, x, VALUES - 2, 0.2)
    assert centre == pytest.approx(2 + mean) and rows.T @ rows / 12 == pytest.approx(covariance)


def test_a_run_keeps_its_modes_and_belongs_to_its_data(tmp_path):
    case, out = tables(tmp_path, ROUGH), tmp_path / "out"
    first = puq_hpc.run(case, out=out)
    assert first.details["field"]["measurements"] == 3 and "modes" in first.details["timings"]
    (stored,) = (out / "checkpoint").glob("modes-*.npz")
    parts = dict(np.load(stored))
    np.savez(stored, **parts | {"share": 0.125})
    again = puq_hpc.run(case, {"rule.shifts": 3}, out=out)
    assert (again.solves, again.details["field"]["share"]) == (16, 0.125)
    stored.write_bytes(stored.read_bytes()[:1000])
    assert puq_hpc.run(case, {"rule.shifts": 3}, out=out).quantities == again.quantities
    (tmp_path / "data.csv").write_text(TABLE.replace("1.6", "1.7"))
    with pytest.raises(InputError, match=r"holds a different case: .*measurements have changed"):
        puq_hpc.run(case, out=out)


@pytest.mark.parametrize(
    "text",
    [
        "well;K (m/d);Northing;Easting;noise\nBH 1;3,5;0,25;0,5;0,1\n",
        "id,x1,x2,value,sigma\n7,0.5,0.25,3.5,0.1\n",
        "name x y a noise\nB1 0,5 0,25 3,5 0,1\n",
        "well,x,y,K,noise\n15/9-F,0.5,0.25,3.5,0.1\n7,0.1,0.1,1,0\nBH2,0.2,0.2,1,0\n",
        "perm,z,x,noise\n3.5,0.25,0.5,0.1\n",
        "north,east,perm,noise\n0.25,0.5,3.5,0.1\n",
    ],
)
def test_columns_go_by_their_headings(text, tmp_path):
    (path := tmp_path / "data.csv").write_text(text)
    found = read_measurements(MeasurementsFile(path, None), 2)
    assert [*found.points[0], found.values[0], found.noise[0]] == [0.5, 0.25, 3.5, 0.1]


@pytest.mark.parametrize(
    ("field", "text", "message"),
    [
        (ROUGH, TABLE + "1.2,0.5,1\n", "measurement 4: the point .* is outside the mesh"),
        (ROUGH, TABLE + "0.2,0.5,-1\n", "measurement 4 is not positive"),
        (ROUGH, TABLE + "0.4,0.93,1\n", "3 and 4 are at the same point"),
        (ROUGH, "B1,0.5,0.5,2\nMean,0.4,0.5,2\n", "line 2 sums up"),
        (ROUGH, "0.5,0.5,0.1,2\n", "4 column.* no headings"),
        (ROUGH, TABLE.replace("value", "log K"), "suggests a logarithm"),
        (ROUGH, "x y log K\n0.5 0.5 2\n", "one heading for each of the 3 columns"),
        (ROUGH | {"noise": 1}, "x,y,a,noise\n0.5,0.5,1,1\n", "Keep one"),
        (WAVES | {"terms": 2}, TABLE, "cannot honour measurement 3"),
        (WAVES | {"terms": 3}, TABLE, "nothing is left random"),
        ({"modes": "sin(j*x2) * (x1 < 0.9)", "terms": 5}, TABLE, "may have a jump"),
    ],
)
def test_refusals(field, text, message, tmp_path):
    with pytest.raises(InputError, match=f"field.measurements: .*{message}"):
        puq_hpc.run(tables(tmp_path, field, text))


def test_data_that_are_unlikely_or_too_close_for_the_mesh_get_warnings(tmp_path, caplog):
    mesh = unit_mesh(2, 4)
    case = load_case(tables(tmp_path, WAVES, TABLE + "0.211,0.33,1\n"))
    field_modes(case, mesh, world()).on(mesh, 0)
    assert "measurement 4 is" in caplog.text and "2 measurement(s), from number 1" in caplog.text


@pytest.mark.parametrize(("cells", "warned"), [(4, True), (64, False)])
def test_conditioned_formulas_warn_if_the_nodes_miss_their_waves(cells, warned, tmp_path, caplog):
    mesh = unit_mesh(1, cells)  # on four cells the modes are constant at the nodes
    field = {"modes": ["cos(8*pi*x1)", "0.5 * cos(16*pi*x1)"], "noise": 1}
    field_modes(load_case(tables(tmp_path, field, "x,value\n0.4,1.5\n")), mesh, world()).on(mesh, 0)
    assert ("too coarse for these modes" in caplog.text) == warned


def test_a_length_in_the_wrong_units_is_refused(tmp_path):
    case = load_case(tables(tmp_path, ROUGH | {"covariance": "matern", "length": 1e-6}))
    with pytest.raises(InputError, match="too fine a scale"):
        field_modes(case, unit_mesh(2, 4), world())
