"""What an earlier release stored still opens. Never regenerate the files in stored/."""

import json
import shutil
from pathlib import Path

import pytest

import puq_hpc

STORED = sorted((Path(__file__).parent / "stored").iterdir())


@pytest.mark.parametrize("source", STORED, ids=lambda path: path.name)
def test_a_stored_run_resumes_and_repeats(source, tmp_path):
    shutil.copytree(source, tmp_path, dirs_exist_ok=True)
    case, folder = tmp_path / "case.toml", tmp_path / "run"
    stored = json.loads((folder / "result.json").read_text())
    mean = stored["quantities"]["integral"]["mean"]

    for changes in ({}, {"rule.file": str(folder / "lattice.txt")}):
        repeated = puq_hpc.run(stored["case"], changes)
        assert repeated.quantities["integral"].mean == pytest.approx(mean, rel=1e-11)

    resumed = puq_hpc.run(case, out=folder)
    assert (resumed.solves, resumed.quantities["integral"].mean) == (0, mean)
    assert resumed.fields.deviation == pytest.approx(repeated.fields.deviation, abs=1e-12)
    assert json.loads((folder / "result.json").read_text()).keys() >= stored.keys()
    assert puq_hpc.run(case, {"rule.shifts": 3}, out=folder).solves == 17
