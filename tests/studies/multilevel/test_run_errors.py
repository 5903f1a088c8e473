"""The errors of a plain run."""

import numpy as np
import pytest
from lines import exact, line

import puq_hpc

MODES = ["sin(pi*x1)", "0.6*cos(2*pi*x1)"]
FUNCTIONS = [lambda x: np.sin(np.pi * x), lambda x: 0.6 * np.cos(2 * np.pi * x)]


def audited(case, changes=None, **options):
    result = puq_hpc.run(case, changes, errors=True, **options)
    return result, result.quantities["q"], result.details["errors"]["q"]


@pytest.mark.parametrize(
    ("cells", "meshes"), [(64, [-3, -2, -1, 0]), (16, [-1, 0, 1]), (15, [0, 1, 2])]
)
def test_the_mesh_error_is_measured_on_coarser_meshes_where_there_are_any(cells, meshes):
    result, found, errors = audited(line(MODES, cells=cells))
    error = abs(found.mean - exact(FUNCTIONS)[0])
    assert error <= found.total_error < 1.3 * error
    assert errors["dominant"] == "mesh"
    assert errors["truncation"] == {"value": 0, "kind": "guaranteed"}
    assert [level["refinements"] for level in result.details["levels"]] == meshes
    assert result.details["not_measured"] == []


@pytest.mark.parametrize(
    ("model", "rule"),
    [
        ("periodic", {"points": 3}),
        ("affine", {"points": 4}),
        ("affine", {"points": 4, "shifts": 4}),
        ("periodic", {"kind": "montecarlo", "points": 64}),
    ],
)
@pytest.mark.parametrize("cells", [255, 256])
def test_too_few_points_dominate(model, rule, cells):
    _, found, errors = audited(line(MODES, model=model, cells=cells, rule=rule))
    assert errors["dominant"] == "cubature"
    assert abs(found.mean - exact(FUNCTIONS, model)[0]) <= found.total_error < 0.5 * found.mean


def test_too_few_terms_or_a_loose_solver_dominate():
    case = line("j**-2 * sin(j*pi*x1)", terms=1, cells=256, rule={"points": 31})
    assert audited(case)[2]["dominant"] == "truncation"
    assert audited(case, {"field.terms": 20, "solver.tolerance": 1e-2})[2]["dominant"] == "solver"


def test_a_finished_run_is_reused_and_keeps_its_numbers(tmp_path):
    case = line(MODES, cells=32, rule={"kind": "analytic", "points": 127})
    plain = puq_hpc.run(case, out=tmp_path)
    assert "mesh" in plain.details["not_measured"] and plain.quantities["q"].total_error is None
    result, found, errors = audited(case, out=tmp_path)
    assert result.solves == result.details["error_solves"] > 0
    assert found.mean == plain.quantities["q"].mean
    assert errors["cubature"] == {"value": found.cubature_bound, "kind": "guaranteed"}
    assert (tmp_path / "samples.csv").exists()
    assert audited(case, out=tmp_path)[0].solves == 0


def test_the_modes_left_out_may_do_far_more_than_those_kept():
    # The exact solution to second order in 1000 modes; the first three nearly cancel at the probe.
    probe = {"q": {"point": [0.125]}}
    case = line("0.1 * j^-1.5 * sin(j*pi*x1)", terms=3, cells=256, quantities=probe)
    found = puq_hpc.run(case, errors=True).quantities["q"]
    assert abs(found.mean - 0.05469118) < found.total_error < 3e-6


def test_the_errors_do_not_depend_on_the_boundary_level():
    def error(level):
        pde, probe = {"source": 1, "dirichlet": level}, {"q": {"point": [0.5]}}
        case = line(["0.5"], mean=lambda x: 1 + 4 * (x[0] > 0.37), pde=pde, quantities=probe)
        return puq_hpc.run(case, errors=True).quantities["q"].total_error

    assert error(1e5) == pytest.approx(error(0), rel=1e-4)


def test_an_interlaced_rule_is_not_judged_by_its_own_kind_alone():
    modes = [f"0.5 * sin({j}*pi*x1) / {j * j}" for j in (1, 2, 3)]
    case = line(modes, model="affine", cells=128, rule={"kind": "interlaced", "points": 128})
    found = puq_hpc.run(case, {"domain.degree": 2}, errors=True).quantities["q"]
    sines = [lambda x, j=j: 0.5 * np.sin(j * np.pi * x) / j**2 for j in (1, 2, 3)]
    assert abs(found.mean - exact(sines, "affine")[0]) <= found.total_error
