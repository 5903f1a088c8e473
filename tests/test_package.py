"""The package works when installed, away from the checkout."""

import json
import os
import shutil
import subprocess

import pytest
from launching import ROOT, python


@pytest.mark.parametrize("route", ["wheel", "git"])
def test_init_and_run_after_an_install(tmp_path, route):
    source, target, work = tmp_path / "source", tmp_path / "installed", tmp_path / "work"
    shutil.copytree(ROOT / "puq_hpc", source / "puq_hpc", ignore=shutil.ignore_patterns("*.pyc"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    offline = ("--no-deps", "--no-build-isolation", "--no-index")
    if route == "wheel":
        built = python("-m", "pip", "wheel", *offline, "--wheel-dir", tmp_path, source)
        assert built.returncode == 0, built.stderr
        origin = next(tmp_path.glob("*.whl"))
    else:
        author = ("-c", "user.name=test", "-c", "user.email=test@example.org")
        for words in (["init"], ["add", "."], [*author, "commit", "-m", "All"]):
            subprocess.run(["git", *words], cwd=source, check=True, capture_output=True)
        origin = f"git+{source.as_uri()}"
    installed = python("-m", "pip", "install", *offline, "--target", target, origin)
    assert installed.returncode == 0, installed.stderr
    shutil.rmtree(source)

    work.mkdir()
    path = os.pathsep.join(filter(None, [str(target), os.environ.get("PYTHONPATH")]))
    there = {"cwd": work, "env": {"PYTHONPATH": path}}
    assert str(target) in python("-c", "import puq_hpc; print(puq_hpc.__file__)", **there).stdout
    for words in (["init"], ["run", "case.toml"]):
        done = python(target / "bin" / "puq", *words, **there)
        assert done.returncode == 0, done.stderr
    result = json.loads((work / "case.out" / "result.json").read_text())
    assert all(quantity["variance"] > 0 for quantity in result["quantities"].values())
