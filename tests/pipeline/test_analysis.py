"""`[analysis]` in a run, and the points and surrogates of a result."""

import json

import numpy as np
import pytest
from solving import paper, points

import puq_hpc
from puq_hpc.case.readers.analysis import Request
from puq_hpc.parallel.communicators import world
from puq_hpc.report.reanalysis import analyse_folder

ASKED = {"sobol": True, "checks": 8}
ONE = {"integral": {"integral": 1}}
CASE = paper(4, 3, quantities=ONE)


def rms(values):
    return np.sqrt(np.mean(values**2))


def test_the_checks_change_nothing_and_are_made_once(tmp_path):
    changes = {"solver.method": "plain", "output.fields": True}
    plain = puq_hpc.run(CASE, changes)
    first = puq_hpc.run(CASE, changes | {"analysis": ASKED})
    assert (first.solves, first.quantities) == (31 + 8, plain.quantities)
    assert np.array_equal(first.fields.mean, plain.fields.mean)
    assert first.analyses["integral"].sobol.parameters == ("field.1", "field.2", "field.3")
    fitted = first.surrogates["integral"](first.points)
    np.testing.assert_allclose(fitted, first.samples["integral"], rtol=1e-3, strict=True)

    def solves(**asked):
        return puq_hpc.run(CASE, {"analysis": asked}, out=tmp_path).solves

    assert [solves(), solves(**ASKED), solves(surrogate=True, checks=16)] == [31, 8, 8]
    entry = json.loads((tmp_path / "result.json").read_text())["quantities"]["integral"]
    y = points(50, 3)
    error = puq_hpc.Surrogate.load(tmp_path / entry["surrogate_file"])(y)
    error -= puq_hpc.solve(CASE, y)["integral"]
    assert rms(error) < 3 * entry["surrogate_error"] < 0.1 * entry["variance"] ** 0.5
    assert (solves(), list(tmp_path.glob("surrogate*"))) == (0, [])


def test_no_check_point_is_a_monte_carlo_point():
    seen = []

    def function(y):
        seen.append(y[0])
        return y[0]

    rule = {"kind": "montecarlo", "points": 16, "shifts": 2}
    puq_hpc.estimate(function, [1], model="affine", rule=rule, analysis={"surrogate": True})
    assert len(set(seen)) == len(seen) == 32 + 32


def test_a_failure_in_the_checks_or_the_analysis_leaves_the_moments(monkeypatch):
    calls = iter(range(99))

    def function(y):
        return y[0] if next(calls) < 16 else 1 / 0

    options = {"model": "affine", "rule": {"points": 16}, "analysis": ASKED}
    result = puq_hpc.estimate(function, [1], **options)
    assert result.details["analysis"]["checks"] == 0
    assert any("ZeroDivisionError" in text for text in result.details["warnings"])

    monkeypatch.setattr("puq_hpc.analysis.analyse.analyse", lambda *_: np.linalg.cholesky([[-1.0]]))
    broken = puq_hpc.estimate(sum, [1], **options)
    assert (broken.quantities, broken.analyses) == (result.quantities, {})
    assert "LinAlgError" in broken.details["warnings"][-1]
    with pytest.raises(KeyError, match="no surrogate of 'value'"):
        broken.surrogates["value"]


@pytest.mark.parametrize(
    "changes",
    [{"rule.shifts": 2}, {"field.model": "affine", "rule.points": 16, "output.samples": "npy"}],
)
def test_the_points_give_the_samples(changes, tmp_path):
    result = puq_hpc.run(CASE, changes | {"output.points": True}, out=tmp_path)
    solved = puq_hpc.solve(CASE, result.points, changes)
    np.testing.assert_allclose(solved["integral"], result.samples["integral"], rtol=1e-11)
    one = puq_hpc.solve(CASE, result.points[0, 5].tolist(), changes)["integral"]
    assert isinstance(one, float) and one == pytest.approx(solved["integral"][0, 5], rel=1e-11)
    (path,) = tmp_path.glob("points.*")
    stored = np.load(path) if path.suffix == ".npy" else np.loadtxt(path, delimiter=",", skiprows=1)
    assert np.array_equal(stored, result.points.reshape(-1, 3))


@pytest.mark.parametrize(
    ("y", "words"),
    [([0, 0], "3 parameter"), ([0, 0, 0.7], "0.7"), ([0, np.nan, 0], "nan"), ([[0], []], "real")],
)
def test_bad_points_are_refused(y, words):
    with pytest.raises(puq_hpc.InputError, match=words):
        puq_hpc.solve(CASE, y)


@pytest.mark.parametrize(("model", "terms"), [("periodic", 12), ("lognormal", 3)])
def test_a_run_to_a_tolerance_is_analysed_on_its_finest_mesh(model, terms, tmp_path):
    case = paper(4, terms, quantities=ONE)
    if model == "lognormal":
        case["field"] |= {"model": model, "median": case["field"].pop("mean")}
    result = puq_hpc.run(case, {"analysis": ASKED | {"checks": 32}}, tol=0.05, out=tmp_path)
    stored = analyse_folder(tmp_path, Request({}, ()), None, world()).analysis
    assert stored.solves == 0
    assert stored.quantities["integral"].sobol == result.analyses["integral"].sobol
    levels, section = result.details["levels"], result.details["analysis"]
    assert section["cells"] == levels[-1]["cells"] > levels[0]["cells"]
    y = points(100, terms) * (np.arange(terms) < section["terms"])
    few = y * (np.arange(terms) < levels[-1]["terms"])
    fine = puq_hpc.solve(case, few, {"domain.refine": levels[-1]["refinements"]})["integral"]
    coarse = puq_hpc.solve(case, [y, few])["integral"]
    error = rms(
        result.surrogates["integral"](y[:, : section["terms"]]) - (fine + coarse[0] - coarse[1])
    )
    assert max(error, result.analyses["integral"].surrogate_error) < 1e-3 * rms(fine - coarse[1])
    limit = result.quantities["integral"].mean
    finest = sum(level["summand"]["integral"] for level in levels)
    assert section["discretisation_error"]["integral"] > abs(limit - finest)
