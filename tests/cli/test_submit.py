"""`puq submit` without a cluster; test_slurm.py has it with one."""

import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI  # noqa: F401  # started before `submit` loads it without starting it

import pytest
from launching import EXAMPLES, run_case

from puq_hpc.cli import slurm
from puq_hpc.cli.main import main
from puq_hpc.support.errors import InputError

CASE = str(EXAMPLES / "paper.toml")
SMALL = ["domain.cells=4", "field.terms=2", "rule.points=17"]
# A launcher that prints the command it is given.
ECHO = [sys.executable, "-c", "import json, sys; print(json.dumps(sys.argv[1:]))"]
JOB = slurm.Job("job", Path("/out"), ECHO, ["run"], False, 2, None, 3600, [], [])
AWKWARD = 'it\'s "$HOME" `id` $(id); * #'


def started(text, **env):
    done = subprocess.run(["bash", "-c", text], env=env, capture_output=True, text=True)
    return json.loads(done.stdout) if done.returncode == 0 else done.returncode


def submit(*words, settings=SMALL):
    return main(["submit", CASE, "--launcher=echo", *(f"--set={one}" for one in settings), *words])


@pytest.mark.parametrize(
    ("text", "minutes"),
    [("90", 90), ("1:30", 2), ("1:30:00", 90), ("2-12", 3600), ("1-0:30", 1470), ("0-0:0:60", 1)],
)
def test_time_limits(text, minutes):
    assert slurm.seconds(text) == 60 * minutes


@pytest.mark.parametrize("text", ["", "0", "2h", "-5", "1:2:3:4", "1.5", "10\n#SBATCH"])
def test_bad_time_limits(text):
    with pytest.raises(InputError, match="--time"):
        slurm.seconds(text)


def test_user_text_stays_text():
    job = replace(JOB, out=Path(f"/{AWKWARD}"), command=[AWKWARD, "two\nlines"])
    assert started(slurm.script(job)) == [AWKWARD, "two\nlines", "--out", f"/{AWKWARD}"]


def test_a_requeued_job_does_not_overwrite():
    text = slurm.script(replace(JOB, overwrite=True))
    assert "--overwrite" in started(text)
    assert "--overwrite" not in started(text, SLURM_RESTART_COUNT="1")


def test_a_failed_set_up_line_ends_the_job_and_a_status_gets_through():
    assert started(slurm.script(replace(JOB, setup=["(exit 9)", "true"]))) == 9
    assert started(slurm.script(replace(JOB, launcher=["/bin/sh", "-c", "exit 75"]))) == 75


def test_a_job_that_saves_nothing_is_not_requeued():
    warned = [
        "/bin/sh",
        "-c",
        "trap 'exit 75' USR1; sleep 1; kill -USR1 $PPID; while sleep 0.1; do :; done",
    ]
    text = slurm.script(replace(JOB, launcher=warned))
    done = subprocess.run(["bash", "-c", text], capture_output=True, text=True, timeout=60)
    assert done.returncode == 75
    assert "No solve was saved" in done.stderr


def test_a_dry_run_prints_the_script_and_writes_nothing(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    job = ["--nodes=2", "--tasks=8", "--time=4", "--account=a b", "--sbatch", "mem=64G"]
    assert submit("--dry-run", "--tol=1e-6", *job) == 0
    text = capsys.readouterr().out
    for line in (
        "nodes=2",
        "ntasks=8",
        "time=0:04:00",
        "signal=B:USR1@60",
        "account='a b'",
        "mem=64G",
    ):
        assert f"\n#SBATCH --{line}\n" in text
    assert f"{CASE} --set=domain.cells=4" in text
    assert "--tol=1e-06" in text
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--set=rule.pionts=17"], "points"),
        (["--set=constants.c=9"], "positive"),
        (["--tol=-1"], "--tol"),
        (["--nodes=4", "--tasks=2"], "fewer than the 4 nodes"),
        (["--set=solver.group=2", "--tasks=3"], "no multiple of solver.group"),
        (["--partition=a\nid"], "control character"),
        (["--sbatch=-N 2"], "no long option"),
        (["--launcher='open"], "--launcher"),
    ],
)
def test_bad_input_is_refused_before_queueing(words, message, tmp_path, capsys):
    assert submit("--dry-run", f"--out={tmp_path / 'out'}", *words) == 2
    assert message in capsys.readouterr().err


def test_a_folder_of_another_case_is_refused_before_queueing(tmp_path, monkeypatch, capsys):
    run_case(CASE, tmp_path, *SMALL)
    monkeypatch.setenv("PATH", str(tmp_path))  # no sbatch, so that nothing can be queued
    assert submit(f"--out={tmp_path}", "--set=rule.points=19") == 2
    assert "rule.points was 17 and is now 19" in capsys.readouterr().err
    assert submit(f"--out={tmp_path}") == 1
    assert "sbatch cannot be started" in capsys.readouterr().err
