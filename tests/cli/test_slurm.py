"""Jobs on a real SLURM with two nodes."""

import json
import shlex
import sys

from mpi4py import MPI

import numpy as np
import pytest
from cluster import Unavailable, two_nodes, until
from launching import EXAMPLES, ROOT, run_case

from puq_hpc.sampling import launchers

PUQ = [sys.executable, "-m", "puq_hpc"]
CASE = EXAMPLES / "paper.toml"
SMALL = ["domain.cells=8", "field.terms=4", "rule.points=101"]
SETS = [f"--set={setting}" for setting in SMALL]
PLUGIN = launchers.srun_plugin(MPI.Get_library_version())
SCRIPTS = ROOT / "scripts" / "slurm"
READY = {"PUQ_LAUNCHER": f"srun --mpi={PLUGIN} --kill-on-bad-exit"}


@pytest.fixture(scope="module")
def slurm():
    try:
        with two_nodes() as cluster:
            yield cluster
    except Unavailable as reason:
        pytest.skip(f"SLURM cannot start: {reason}")


def result(folder):
    return json.loads((folder / "result.json").read_text())


def logs(folder):
    return "".join(path.read_text() for path in [*folder.glob("*.log"), *folder.glob("slurm-*")])


def test_a_submitted_run_on_two_nodes_equals_a_serial_one(slurm, tmp_path):
    out = tmp_path / 'it\'s 100%j "$HOME" #1; `x`'
    job = slurm.queue(
        *(*PUQ, "submit", CASE, *SETS, "--out", out, "--nodes=2", "--tasks=3", "--time=10"),
        *("--partition=p", "--account=my group", "--setup=echo on $SLURM_JOB_NODELIST"),
    )
    assert slurm.finish(job) == 0, logs(out)
    assert "on n[1-2]" in (out / f"job-{job}.log").read_text()
    assert (out / f"job-{job}.sbatch").exists()
    assert result(out)["ranks"] == 3
    assert result(out)["quantities"] == run_case(CASE, tmp_path / "serial", *SMALL)["quantities"]


def test_what_slurm_refuses_is_passed_on(slurm, tmp_path):
    done = slurm.run(*PUQ, "submit", CASE, *SETS, "--partition=no", cwd=tmp_path, check=False)
    assert done.returncode == 2
    assert "invalid partition" in done.stderr.lower()


def test_plain_srun_is_caught_and_the_line_it_is_given_works(slurm, tmp_path):
    run = shlex.join([*PUQ, "run", str(CASE), *SETS, "--out", "out"])
    job = slurm.queue("sbatch", "-N2", "-n2", f"--wrap=srun {run}", cwd=tmp_path)
    assert slurm.finish(job) == 2, logs(tmp_path)
    (line,) = [line.strip() for line in logs(tmp_path).splitlines() if line.startswith("    srun")]
    assert line == f"srun --mpi={PLUGIN} --kill-on-bad-exit -n 2 {run}"
    assert not (tmp_path / "out").exists()
    job = slurm.queue("sbatch", "-N2", "-n2", f"--wrap={line}", cwd=tmp_path)
    assert slurm.finish(job) == 0, logs(tmp_path)
    assert result(tmp_path / "out")["ranks"] == 2


def test_a_job_that_is_warned_and_then_cancelled_resumes_to_the_same_bits(slurm, tmp_path):
    settings = ["domain.cells=48", "rule.points=503", "output.fields=true", "output.checkpoint=0.1"]
    out, values = tmp_path / "out", tmp_path / "out" / "checkpoint" / "values.bin"
    submit = [
        *PUQ,
        "submit",
        CASE,
        *(f"--set={one}" for one in settings),
        "--out",
        out,
        "--nodes=2",
    ]
    job = slurm.queue(*submit, "--set=rule.shifts=10000", "--overwrite")
    until(values.exists)
    slurm.run("scancel", "--batch", "--signal=USR1", job)  # as SLURM does before the time limit
    until(lambda: slurm.show(job, "JobState") == "PENDING")
    assert "Stopped by SIGUSR1" in logs(out)
    first = values.read_bytes()

    until(lambda: values.stat().st_size > len(first))
    slurm.run("scancel", job)
    slurm.finish(job)
    assert slurm.show(job, "JobState") == "CANCELLED"
    assert "Stopped by SIGTERM" in logs(out)
    assert values.read_bytes().startswith(first)
    assert "That failed" not in logs(out)

    header = json.loads((values.parent / "state.bin").read_bytes().split(b"\n")[1])
    last = np.fromfile(values).reshape(header["records"], -1)[:, 0].max()
    shifts = int(last) // -(-503 // header["batch"]) + 2
    job = slurm.queue(*submit, f"--set=rule.shifts={shifts}", "--tasks=3")
    assert slurm.finish(job) == 0, logs(out)
    whole = run_case(CASE, tmp_path / "whole", *settings, f"rule.shifts={shifts}")
    assert 0 < result(out)["solves"] < whole["solves"]
    assert result(out)["quantities"] == whole["quantities"]
    assert (out / "fields.vtu").read_bytes() == (tmp_path / "whole" / "fields.vtu").read_bytes()


def test_the_ready_scripts(slurm, tmp_path):
    text = CASE.read_text().replace("cells = 128", "cells = 8").replace("= 4001", "= 17")
    (tmp_path / "case.toml").write_text(text)
    tasks = [
        ["run.sbatch", "case.toml", "--out", "one run", "--overwrite"],
        ["sweep.sbatch", "case.toml", "sweep", "constants.c", "1", "0.5"],
        ["scaling.sbatch", "weak", "case.toml", "scaling"],
    ]
    for script, *words in tasks:
        size = ["--array=0-1", "-n1"] if script == "sweep.sbatch" else ["-N2", "-n2"]
        job = slurm.queue("sbatch", *size, SCRIPTS / script, *words, cwd=tmp_path, env=READY)
        assert slurm.finish(job) == 0, logs(tmp_path)
    one, same, other = (result(tmp_path / name) for name in ("one run", "sweep/0", "sweep/1"))
    assert (one["ranks"], other["case"]["constants"]["c"]) == (2, 0.5)
    assert one["quantities"] == same["quantities"] != other["quantities"]
    weak = [result(tmp_path / "scaling" / f"weak-{ranks}") for ranks in (1, 2)]
    assert [(found["ranks"], found["solves"]) for found in weak] == [(1, 34), (2, 68)]
