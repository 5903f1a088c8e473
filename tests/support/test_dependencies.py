"""A missing or broken package is named before any solve."""

import json
import re
import tomllib

import pytest
from launching import EXAMPLES, ROOT, breaking, hiding, puq, python

from puq_hpc.support import dependencies

PAPER = EXAMPLES / "paper.toml"
SMALL = ("--set", "domain.cells=4", "--set", "field.terms=3", "--set", "rule.points=17")
FIELDS = ("--set", "output.fields=true")


def refused(done, folder, *words):
    assert done.returncode == 1
    assert "Traceback" not in done.stderr
    assert all(done.stderr.count(word) == 1 for word in words), done.stderr
    assert not list(folder.glob("*.out"))


def test_the_lists_of_packages_agree():
    def floors(lines):
        return dict(re.findall(r"(?m)^[- ]*(\w+)(?:-base)? ?>=([.\d]+)$", lines))

    declared = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    ours = dependencies.PACKAGES
    assert floors("\n".join(declared)) == ours | {"mpi4py": "3.1"}
    assert floors((ROOT / "requirements-site.txt").read_text()) | {"numpy": "2"} == ours
    assert ours.items() <= floors((ROOT / "environment.yml").read_text()).items()


def test_no_source_needs_the_free_of_mpi4py_4():
    assert not [p for p in (ROOT / "puq_hpc").rglob("*.py") if ".free()" in p.read_text()]


@pytest.mark.parametrize(
    ("words", "absent", "ranks"),
    [
        (("run", *FIELDS), ("matplotlib", "meshio"), 2),
        (("run", "--tol", "1e-2"), ("mpmath", "scipy"), 1),
        (("run",), ("dolfinx", "pyfftw"), 2),
        (("run",), ("mpi4py",), 1),
        (("run",), ("numpy",), 1),
        (("field",), ("matplotlib",), 1),
    ],
)
def test_missing_packages_are_named_at_once(tmp_path, words, absent, ranks):
    env = hiding(tmp_path, *absent)
    done = puq(words[0], PAPER, *words[1:], cwd=tmp_path, env=env, ranks=ranks)
    refused(done, tmp_path, f"does not have: {', '.join(absent)}.")


@pytest.mark.parametrize(
    ("words", "package"),
    [(("run", PAPER, *FIELDS), "meshio"), (("study", "points", PAPER), "matplotlib")],
)
def test_a_broken_package_is_named_before_the_solves(tmp_path, words, package):
    env = breaking(tmp_path, package, "raise ValueError('numpy.dtype size changed')")
    done = puq(*words, cwd=tmp_path, env=env)
    refused(done, tmp_path, f"{package} is installed, but does not load", "dtype size changed")


def test_a_mesh_file_names_the_package_that_reads_it(tmp_path):
    done = puq("run", EXAMPLES / "groundwater.toml", cwd=tmp_path, env=hiding(tmp_path, "meshio"))
    refused(done, tmp_path, "pip install meshio")


def test_a_run_needs_only_the_packages_that_were_checked(tmp_path):
    env = hiding(tmp_path, *set(dependencies.PACKAGES) - set(dependencies.SOLVING) - {"scipy"})
    done = puq("run", PAPER, *SMALL, cwd=tmp_path, env=env)
    assert done.returncode == 0, done.stderr
    assert json.loads((tmp_path / "paper.out" / "result.json").read_text())["solves"] == 17


def test_a_plain_run_does_not_pay_for_the_libraries_of_an_analysis(tmp_path):
    done = puq("run", PAPER, *SMALL, cwd=tmp_path, env=hiding(tmp_path, "scipy", "jinja2"))
    assert done.returncode == 0, done.stderr


def test_a_script_gets_an_error_of_ours(tmp_path):
    code = "import puq_hpc\ntry: puq_hpc.estimate(sum, [1])\nexcept puq_hpc.PuqError as e: print(e)"
    assert "pip install pyfftw" in python("-c", code, env=hiding(tmp_path, "pyfftw")).stdout
