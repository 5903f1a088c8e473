"""What an earlier release stored still opens. Never regenerate the files in stored/."""

import json
import runpy
import shutil
import sys
from dataclasses import dataclass
from pathlib import Path

import pytest
from launching import run_case

import puq_hpc
from puq_hpc.case.keys import KEYS, Key
from puq_hpc.case.load import load_case
from puq_hpc.case.python.fingerprints import fingerprint
from puq_hpc.case.readers import equation
from puq_hpc.case.values import Whole
from puq_hpc.pipeline.identity import rule_keys
from puq_hpc.problem import Equation
from puq_hpc.rules.spec import RuleSpec

STORED = Path(__file__).parent / "stored"
MOMENTS = ("mean", "variance", "skewness", "kurtosis")


def thawed(name, tmp_path):
    shutil.copytree(STORED / name, tmp_path, dirs_exist_ok=True)
    return tmp_path / "case.toml", tmp_path / "run"


def read(path):
    return json.loads(path.read_text())


def study(case, folder):
    from puq_hpc.parallel.communicators import make_communicators
    from puq_hpc.pipeline.destination import Destination
    from puq_hpc.studies.convergence.curves import Request
    from puq_hpc.studies.convergence.run import run_study

    request = Request("points", [5, 11], vary=["field.model=periodic,affine"])
    with (
        make_communicators() as comms,
        run_study(load_case(case), request, comms, Destination(folder, False, [])) as record,
    ):
        return record.to_json()


def test_a_stored_run_resumes_and_repeats(tmp_path):
    case, folder = thawed("format-1", tmp_path)
    stored = json.loads((folder / "result.json").read_text())
    mean = stored["quantities"]["integral"]["mean"]

    for changes in ({}, {"rule.file": str(folder / "lattice.txt")}):
        repeated = puq_hpc.run(stored["case"], changes)
        assert repeated.quantities["integral"].mean == pytest.approx(mean, rel=1e-11, abs=0)

    resumed = puq_hpc.run(case, out=folder)
    assert (resumed.solves, resumed.quantities["integral"].mean) == (0, mean)
    assert resumed.fields.deviation == pytest.approx(repeated.fields.deviation, abs=1e-12)
    assert json.loads((folder / "result.json").read_text()).keys() >= stored.keys()
    assert puq_hpc.run(case, {"rule.shifts": 3}, out=folder).solves == 17


@pytest.mark.parametrize(
    ("name", "goal"),
    [("covariance", {}), ("tolerance", {"tol": 2e-2}), ("errors", {"errors": True})],
)
def test_a_finished_folder_opens_with_no_solve(name, goal, tmp_path):
    case, folder = thawed(f"0.1.0-{name}", tmp_path)
    stored = read(folder / "result.json")["quantities"]["integral"]
    result = puq_hpc.run(case, out=folder, **goal)
    assert result.solves == 0
    for moment in MOMENTS:
        found = getattr(result.quantities["integral"], moment)
        assert found == pytest.approx(stored[moment], rel=1e-12, abs=0)
    assert read(folder / "claim.json")["begun_by"] == "0.1.0"


@pytest.mark.parametrize(("name", "ranks"), [("", 1), ("-affine", 1), ("-jump", 2)])
def test_a_stopped_run_ends_as_its_own_release_would_have(name, ranks, tmp_path):
    """Each was stopped by SIGTERM after 512 solves, and names no kind of rule."""
    case, folder = thawed(f"0.1.0-stopped{name}", tmp_path)
    whole = read(tmp_path / "uninterrupted.json")
    if ranks > 1:
        run_case(case, folder, ranks=ranks)
    else:
        puq_hpc.run(case, out=folder)
    result = read(folder / "result.json")
    assert (result["solves"], result["rule"]["kind"]) == (whole["samples"] - 512, whole["kind"])
    for moment in MOMENTS:
        found = result["quantities"]["integral"][moment]
        assert found == pytest.approx(whole[moment], rel=1e-9, abs=0)
    again = puq_hpc.run(case, out=folder)
    assert (again.solves, again.details["begun_by"], result["begun_by"]) == (0, "0.1.0", "0.1.0")
    assert again._rule.digest == whole["digest"]


def test_a_stored_study_opens_with_no_solve(tmp_path):
    case, folder = thawed("0.1.0-study", tmp_path)
    stored, record = read(folder / "study.json"), study(case, folder)
    assert (record["solves"], record["begun_by"]) == (0, "0.1.0")
    for old, new in zip(stored["curves"], record["curves"], strict=True):
        assert new["series"][0]["rows"] == old["series"][0]["rows"]


def test_a_stored_estimate_opens_with_no_solve(tmp_path):
    _, folder = thawed("0.1.0-estimate", tmp_path)
    model = runpy.run_path(str(tmp_path / "model.py"))["model"]
    if sys.version_info[:2] != (3, 13):  # a fingerprint holds for one release of Python
        claim = read(folder / "claim.json")
        claim["identity"]["function"] = fingerprint(model)
        (folder / "claim.json").write_text(json.dumps(claim))
    mean = read(folder / "result.json")["quantities"]["value"]["mean"]
    result = puq_hpc.estimate(model, [0.5, 0.25, 0.125], rule={"points": 17}, out=folder)
    assert (result.solves, result.quantities["value"].mean) == (0, mean)
    assert result.details["begun_by"] == "0.1.0"


def test_overwriting_begins_again_with_this_release(tmp_path):
    case, folder = thawed("0.1.0-stopped-jump", tmp_path)
    fresh = puq_hpc.run(case)
    for overwrite in (True, False):
        result = puq_hpc.run(case, out=folder, overwrite=overwrite)
        assert result.quantities == fresh.quantities
        releases = [read(folder / file)["begun_by"] for file in ("claim.json", "result.json")]
        assert releases == [puq_hpc.__version__] * 2


@pytest.mark.parametrize("default", [None, 1])
def test_a_key_added_later_counts_only_away_from_its_default(default, tmp_path, monkeypatch):
    @dataclass(frozen=True)
    class Later(Equation):
        added: int | None = None

    monkeypatch.setitem(KEYS["pde"], "added", Key("new", Whole(0, 9), default, since="0.2.0"))
    monkeypatch.setattr(equation, "Equation", Later)
    case, folder = thawed("format-1", tmp_path / "run")
    result = puq_hpc.run(case, out=folder)
    assert (result.solves, result.details["case"]["pde"]["added"]) == (0, default)
    assert puq_hpc.run(result.details["case"], out=folder).solves == 0
    with pytest.raises(puq_hpc.InputError, match=r"pde\.added was unset and is now 2"):
        puq_hpc.run(case, {"pde.added": 2}, out=folder)
    assert study(*thawed("0.1.0-study", tmp_path / "study"))["solves"] == 0


def test_a_key_added_to_the_rule_counts_only_away_from_its_default(monkeypatch):
    @dataclass(frozen=True)
    class Later(RuleSpec):
        added: int = 1

    monkeypatch.setitem(KEYS["rule"], "added", Key("new", Whole(0, 9), 1, since="0.2.0"))
    assert rule_keys(Later("spod", 17)) == rule_keys(RuleSpec("spod", 17))
    assert rule_keys(Later("spod", 17, added=2))["added"] == 2
