"""`puq analyse` as a user starts it."""

import json
import shutil

import numpy as np
import pytest
from launching import ROOT, puq
from solving import paper, points

import puq_hpc
from puq_hpc.analysis.records import Exceedance, Quantile
from puq_hpc.case.load import load_case
from puq_hpc.case.readers.analysis import Request
from puq_hpc.parallel.communicators import world
from puq_hpc.report.analysis import analysis_summary, probability_text, quantile_text
from puq_hpc.report.reanalysis import analyse_folder
from puq_hpc.report.stored import open_run
from puq_hpc.sampling.storage import lock


def thawed(name, tmp_path):
    return shutil.copytree(ROOT / "tests" / "stored" / name, tmp_path / name) / "run"


def read(folder):
    return json.loads((folder / "result.json").read_text())


def analysed(folder, *settings, named=None):
    return analyse_folder(
        folder, Request({"quantiles": [], "density": False}, settings), named, world()
    )


def test_it_finds_on_two_ranks_the_bits_that_a_serial_run_does(tmp_path):
    case = paper(4, 3, quantities={"integral": {"integral": 1}})
    asked = {"sobol": True, "quantiles": 0.9, "exceed": {"integral": [0.0072, 1]}}
    puq_hpc.run(case, {"analysis": asked}, out=tmp_path / "whole")
    puq_hpc.run(case, out=tmp_path / "later")
    flags = "--quantiles", "0.9", "--exceed", "integral=0.0072,1", "--no-density"
    done = puq("analyse", tmp_path / "later", *flags, ranks=2)
    assert done.returncode == 0, done.stderr
    later, whole = read(tmp_path / "later"), read(tmp_path / "whole")
    assert [later[key] == whole[key] for key in ("quantities", "analysis", "case")] == [True] * 3
    assert done.stdout.startswith(analysis_summary(open_run(tmp_path / "whole").record))
    assert all(words in done.stdout for words in ("field.1", "quantile 90%", "P(integral > 1)"))


@pytest.mark.parametrize("name", ["covariance", "errors", "tolerance", "estimate"])
def test_a_run_of_the_first_release_is_analysed_and_stays_whole(name, tmp_path):
    folder = thawed(f"0.1.0-{name}", tmp_path)
    files = [path for path in folder.rglob("*.*") if path.stem not in ("result", "claim")]
    before, stored = [path.read_bytes() for path in files], read(folder)
    record = analysed(folder)
    assert record.analysis.solves == record.analysis.checks == (0 if name == "estimate" else 32)
    assert analysed(folder).analysis.solves == 0
    assert [path.read_bytes() for path in files] == before
    result = read(folder)
    assert result["warnings"] == record.warnings
    for key in stored.keys() - {"quantities", "timings", "warnings", "files", "case"}:
        assert result[key] == stored[key]
    for quantity, old in stored["quantities"].items():
        new = result["quantities"][quantity]
        assert new.items() >= old.items()
        surrogate = puq_hpc.Surrogate.load(folder / new["surrogate_file"])
        mean = surrogate(points(2000, surrogate.dims)).mean()
        assert abs(mean - old["mean"]) < 0.5 * old["variance"] ** 0.5
        assert name == "estimate" or new["surrogate_error"] < 0.2 * old["variance"] ** 0.5


def test_a_moved_file_is_found_by_the_case_and_a_changed_one_is_refused(tmp_path):
    (home := tmp_path / "home").mkdir()
    np.save(home / "modes.npy", [np.linspace(0, 1, 5)])
    (home / "case.toml").write_text(
        "domain = {shape = 'interval', cells = 4}\nfield = {mean = 2, modes_file = 'modes.npy'}\n"
        "pde = {source = 1}\nquantities = {total = {integral = 1}}\n"
    )
    puq_hpc.run(home / "case.toml", {"rule.points": 17}, out=home / "run")
    home = home.rename(tmp_path / "moved")
    assert analysed(home / "run").analysis.checks == 0
    np.save(home / "other.npy", [np.linspace(0, 0.9, 5)])
    other = load_case(home / "case.toml", {"field.modes_file": home / "other.npy"})
    assert analysed(home / "run", named=other).analysis.checks == 0
    assert analysed(home / "run", named=load_case(home / "case.toml")).analysis.solves == 32
    assert analysed(home / "run").analysis.checks == 32


def test_what_cannot_be_done_is_refused(tmp_path, monkeypatch):
    folder = thawed("0.1.0-errors", tmp_path)
    stored = read(folder)
    for setting, words in [("rule.points=5", "only keys"), ("analysis.exceed.q=1", "no quantity")]:
        with pytest.raises(puq_hpc.InputError, match=words):
            analysed(folder, setting)
    monkeypatch.setattr(lock, "PATIENCE", 0)
    with lock.locked(folder), pytest.raises(puq_hpc.InputError, match="another job"):
        analysed(folder)
    assert read(folder) == stored


def test_digits_and_limits_are_true():
    assert quantile_text(Quantile(0.5, 1.23456789, 5e-5)) == "1.23457"
    assert quantile_text(Quantile(0.5, 1.23456789, 5e-5), moved=0.05) == "1.23"
    assert probability_text(Exceedance(1, 0.412345, 5e-6), moved=0.02) == "0.412"
    assert probability_text(Exceedance(1, 1.21e-6, 1.21e-6, "upper")) == "< 1.3e-06"
    assert probability_text(Exceedance(1, 0.999, 0.001, "lower")) == "> 1 - 0.001"
    assert probability_text(Exceedance(1, 1e-7, 5e-6)) == "< 5.1e-06"
