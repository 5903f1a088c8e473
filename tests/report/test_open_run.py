"""A stored run comes back as the record that wrote it."""

import json
import shutil

import numpy as np
import pytest
from launching import ROOT
from solving import paper

import puq_hpc
from puq_hpc.report.error_budget import report
from puq_hpc.report.stored import open_run

STORED = ROOT / "tests" / "stored"


@pytest.mark.parametrize(
    ("changes", "goal"),
    [
        ({"rule.shifts": 2, "output.samples": "npy"}, {}),
        ({"field.model": "affine", "rule.points": 32}, {"errors": True}),
        ({"rule.kind": "montecarlo"}, {}),
        ({}, {"tol": 0.1}),
    ],
)
def test_the_record_is_the_one_that_was_written(changes, goal, tmp_path):
    result = puq_hpc.run(paper(4, 3), changes, out=tmp_path, **goal)
    shutil.rmtree(tmp_path / "checkpoint")
    run = open_run(tmp_path)
    assert run.record.quantities == result.quantities
    assert json.loads(json.dumps(run.record.to_json())) == json.loads(json.dumps(result.details))
    assert run.case.resolved == result.details["case"]
    np.testing.assert_equal(run.record.samples, result.samples)
    assert "tol" in goal or run.record.design.rule.digest == result._rule.digest


@pytest.mark.parametrize(
    "name", ["format-1", "0.1.0-covariance", "0.1.0-errors", "0.1.0-tolerance"]
)
def test_the_first_releases_runs_open(name):
    run = open_run(STORED / name / "run")
    assert (run.record.begun_by, run.no_case) == ("0.1.0", "")
    assert "integral" in report(run.record)


def test_an_estimate_has_its_points_and_no_case():
    run = open_run(STORED / "0.1.0-estimate" / "run")
    y = run.record.design.rule.points(0, range(17))
    exact = 1 / (2 + np.sin(2 * np.pi * y) @ [0.5, 0.25, 0.125])
    assert run.record.samples["value"][0] == pytest.approx(exact, rel=1e-14)
    assert run.case is None


@pytest.mark.parametrize(
    ("name", "words"),
    [("0.1.0-study", "holds a study"), ("0.1.0-stopped", "not finished"), ("none", "no folder")],
)
def test_what_is_no_finished_run_is_named(name, words):
    with pytest.raises(puq_hpc.InputError, match=words):
        open_run(STORED / name / "run")


def test_changed_samples_are_refused(tmp_path):
    folder = shutil.copytree(STORED / "0.1.0-errors" / "run", tmp_path / "run")
    shutil.rmtree(folder / "checkpoint")
    (folder / "samples.csv").write_text("integral\n" + "0.008\n" * 17)
    with pytest.raises(puq_hpc.InputError, match="does not hold the samples"):
        open_run(folder)
