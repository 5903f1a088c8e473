import json
import signal
import subprocess
import time

import pytest
from launching import ENVIRONMENT, EXAMPLES, command, puq, run_case

PAPER, SMALL = EXAMPLES / "paper.toml", ("domain.cells=8", "field.terms=20")
SETS = [word for setting in SMALL for word in ("--set", setting)]
TOL = ["--tol", "1e-4"]


@pytest.fixture(scope="module")
def serial(tmp_path_factory):
    return run_case(PAPER, tmp_path_factory.mktemp("serial"), *SMALL, flags=TOL)


def test_three_ranks_resume_a_stopped_run_to_the_same_bits(serial, tmp_path):
    words = command("-m", "puq_hpc", "run", PAPER, "--out", tmp_path, *SETS, *TOL)
    with subprocess.Popen(words, env=ENVIRONMENT, stderr=subprocess.DEVNULL) as job:
        while job.poll() is None and len(list(tmp_path.rglob("values.bin"))) < 2:
            time.sleep(0.002)
        job.send_signal(signal.SIGTERM)
    assert job.returncode == 75
    resumed = run_case(PAPER, tmp_path, *SMALL, flags=TOL, ranks=3)
    assert 0 < resumed["solves"] < serial["solves"]
    for key in ("quantities", "errors", "levels"):
        assert resumed[key] == serial[key]


def test_groups_of_ranks_agree(serial, tmp_path):
    # A direct solve needs few messages. test_run.py has groups with multigrid.
    group = "solver.group=2", "solver.petsc.pc_type=redundant"
    result = run_case(PAPER, tmp_path, *SMALL, *group, flags=["--tol", "1e-2"], ranks=2)
    for name, found in result["quantities"].items():
        assert abs(found["mean"] - serial["quantities"][name]["mean"]) < found["total_error"]


def test_an_unmet_tolerance_is_printed_and_written_with_status_1(tmp_path):
    flags = ["--tol", "1e-9", "--set", "solver.memory=205MB"]
    done = puq("run", PAPER, "--out", tmp_path, *SETS, *flags, ranks=2)
    assert done.returncode == 1
    assert "NOT met. The limiting term is the mesh error" in done.stdout
    assert done.stderr.count("the tolerance is not met") == 1
    assert json.loads((tmp_path / "result.json").read_text())["tolerance"]["obstacle"] == "memory"


def test_errors_names_the_term_that_dominates(tmp_path):
    done = puq(
        "run", PAPER, "--out", tmp_path, *SETS, "--set", "rule.points=61", "--errors", ranks=2
    )
    assert done.returncode == 0, done.stderr
    assert "The mesh error dominates for integral, probe" in done.stdout


def test_a_bad_tolerance_is_status_2(tmp_path):
    done = puq("run", PAPER, "--out", tmp_path / "out", "--tol", "5")
    assert done.returncode == 2 and done.stderr.startswith("--tol: is 5.0")
