"""The package works when installed, away from the checkout."""

import json
import os
import re
import shutil
import subprocess

import pytest
from launching import ROOT, python


@pytest.mark.system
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


def test_the_site_test_takes_its_commands_from_the_manual():
    page = (ROOT / "docs" / "install.md").read_text()
    section = page.partition("## On a site's own stack")[2].partition("\n## ")[0]
    blocks = re.findall(r"(?ms)^```console\n(.*?)^```", section)
    taken = subprocess.check_output([ROOT / "scripts" / "site-test.sh", "--recipe"], text=True)
    assert taken.splitlines() == [line[2:] for line in "".join(blocks).splitlines()]
    assert taken.endswith("pip install --no-deps .\npuq doctor\n")
