"""Jobs on a real SLURM with two nodes."""

import json
import re
import shlex
import sys

from mpi4py import MPI

import numpy as np
import pytest
from cluster import Unavailable, two_nodes, until
from launching import EXAMPLES, ROOT, run_case

from puq_hpc.parallel import launchers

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


def test_a_job_under_mpiexec_succeeds_also_when_it_is_repeated(slurm, tmp_path):
    for solves in (101, 0):
        launcher = f"--launcher={launchers.mpiexec()} -n 2"
        job = slurm.queue(*PUQ, "submit", CASE, *SETS, "--out", tmp_path, "--tasks=2", launcher)
        assert slurm.finish(job) == 0, logs(tmp_path)
        assert result(tmp_path)["solves"] == solves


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


@pytest.mark.parametrize("plugin", ["none", PLUGIN])  # as a site's MpiDefault may be either
def test_commands_typed_into_the_shell_of_a_step(slurm, tmp_path, plugin):
    puq, case = shlex.join(PUQ), shlex.join([str(CASE), *SETS])
    run = f"{puq} run {case} --out"
    lines = {
        "typed": f"{run} typed",
        "doctor": f"{puq} doctor",
        "submit": f"job=$({puq} submit {case} --tasks=2 --out submitted)",
        "batch": f"sbatch --wait -n1 --wrap={shlex.quote(f'{run} batch')}",
        "mpiexec": f"SLURM_OVERLAP=1 {launchers.mpiexec()} -n 2 {run} mpiexec",
        "hint": "eval $(grep '^    srun' typed.log) --out hint",
    }
    expected = dict.fromkeys(lines, "0")
    if plugin == "none":  # a true mismatch is still caught
        lines["split"], expected["split"] = f"srun --overlap -n 2 {run} split", "2"
    typed = "; ".join(f"({line}) 2>{n}.log >&2; echo {n}=$?" for n, line in lines.items())
    shown = slurm.type(typed, "-n4", f"--mpi={plugin}", cwd=tmp_path)
    statuses = dict(re.findall(r"(\w+)=(\d+)\s*$", shown, re.MULTILINE))
    assert statuses == expected, logs(tmp_path)
    assert "runs on one rank and not on 4" in (tmp_path / "typed.log").read_text()
    assert logs(tmp_path).count("warning") == 1
    until(lambda: not slurm.run("squeue", "--noheader").stdout)
    ranks = {"typed": 1, "batch": 1, "mpiexec": 2, "submitted": 2, "hint": 4}
    assert {name: result(tmp_path / name)["ranks"] for name in ranks} == ranks


def test_a_terminal_alone_does_not_make_a_step_a_shell(slurm, tmp_path):
    def on_terminal(plugin):
        run = shlex.join([*PUQ, "run", str(CASE), *SETS, "--out=out"])
        line = shlex.join(["srun", "-n2", f"--mpi={plugin}", "--pty", "bash", "-c", f"{run}; exit"])
        return slurm.run("script", "-qec", line, "/dev/null", cwd=tmp_path, check=False).stdout

    assert "The launcher started 2 processes" in on_terminal("none")
    on_terminal(PLUGIN)
    assert result(tmp_path / "out")["ranks"] == 2


def ready(name, folder, *lines):
    """Return a copy of a ready script, with lines added where it asks for them."""
    mark = "# Load your modules and activate your environment here."
    copy = folder / f"{name}.sbatch"
    copy.write_text((SCRIPTS / copy.name).read_text().replace(mark, "\n".join(lines)))
    return copy


def test_set_up_lines_reach_the_ranks_of_a_job_that_exports_nothing(slurm, tmp_path):
    # The user's own environment is set up too, and this launcher's ranks show that they have it.
    kept = {key: value for key, value in slurm.env.items() if key.startswith(("OMPI", "PYTHON"))}
    setup = [f"export {shlex.quote(f'{key}={value}')}" for key, value in kept.items()]
    setup.append("export LOADED=yes")
    wrapper = tmp_path / "wrapper"
    wrapper.write_text('#!/bin/sh\necho "loaded: $LOADED"\n[ "$1" = run ] || exec "$@"\n')
    wrapper.chmod(0o755)
    job = slurm.queue(
        *(*PUQ, "submit", CASE, *SETS, "--out", tmp_path, "--nodes=2", "--sbatch=export=NONE"),
        f"--launcher={READY['PUQ_LAUNCHER']} {wrapper}",
        *(f"--setup={line}" for line in setup),
    )
    assert slurm.finish(job) == 0, logs(tmp_path)
    assert logs(tmp_path).count("loaded: yes") == result(tmp_path)["ranks"] == 2
    for name in ("run", "sweep", "scaling"):
        script = ready(name, tmp_path, *setup, f"PUQ={wrapper} PUQ_LAUNCHER=srun")
        options = ["--export=NONE", "-n1", "--array=0", f"--output={name}.out"]
        job = slurm.queue("sbatch", *options, script, "weak", "b", "c", "d", cwd=tmp_path)
        assert slurm.finish(job) == 0
        assert (tmp_path / f"{name}.out").read_text() == "loaded: yes\n"


def preempted(slurm, job):
    """Preempt a job that stops at once, long before the end of its grace time."""
    slurm.finish(slurm.preempt())
    assert slurm.show(job, "JobState") in ("PENDING", "RUNNING")
    assert slurm.show(job, "Restarts") == "1"


@pytest.mark.parametrize("launcher", [READY["PUQ_LAUNCHER"], f"{launchers.mpiexec()} -n 2"])
def test_a_preempted_job_saves_and_goes_on(slurm, tmp_path, launcher):
    settings = ["domain.cells=48", "rule.points=503", "rule.shifts=10000", "output.checkpoint=0.1"]
    values = tmp_path / "checkpoint" / "values.bin"
    job = slurm.queue(
        *(*PUQ, "submit", CASE, *(f"--set={one}" for one in settings), "--out", tmp_path),
        *("--nodes=2", "--overwrite", f"--launcher={launcher}"),
    )
    until(values.exists)
    preempted(slurm, job)
    assert "The job is preempted" in logs(tmp_path)
    first = values.read_bytes()
    until(lambda: values.stat().st_size > len(first))
    assert values.read_bytes().startswith(first)

    slurm.run("scancel", "--signal=TERM", job)  # the same signal, but no preemption
    slurm.finish(job)
    assert (slurm.show(job, "JobState"), slurm.show(job, "Restarts")) == ("FAILED", "1")


def stopping(folder, first, status=75):
    """Return a command that waits for a signal, does `first`, and ends with `status`."""
    path = folder / "stopping"
    trap = f"trap '{first}; exit {status}' TERM USR1"
    path.write_text(f"#!/bin/sh\n{trap}\ntouch started\nwhile :; do sleep 0.1; done\n")
    path.chmod(0o755)
    return {"PUQ": str(path), "PUQ_LAUNCHER": "srun"}


@pytest.mark.parametrize("name", ["run", "sweep", "scaling"])
def test_the_ready_scripts_are_requeued_when_preempted(slurm, tmp_path, name):
    options = ["-n1", *(["--array=0"] if name == "sweep" else [])]
    words = [SCRIPTS / f"{name}.sbatch", "weak", "b", "c", "d"]
    job = slurm.queue("sbatch", *options, *words, cwd=tmp_path, env=stopping(tmp_path, "true"))
    until((tmp_path / "started").exists)
    (tmp_path / "stopping").rename(tmp_path / "first")
    (tmp_path / "stopping").symlink_to("/bin/true")  # the next attempt finishes
    preempted(slurm, job)
    assert slurm.finish(job) == 0
    assert (slurm.show(job, "JobState"), slurm.show(job, "Restarts")) == ("COMPLETED", "1")


@pytest.mark.parametrize("name", ["run", "scaling"])
def test_a_job_is_requeued_where_preemption_would_cancel_it(slurm, tmp_path, name):
    env = stopping(tmp_path, "true", status=0)  # which Open MPI's mpiexec gives when preempted
    words = [SCRIPTS / f"{name}.sbatch", "weak", "b", "c"]
    job = slurm.queue("sbatch", "-n1", "-pcancel", *words, cwd=tmp_path, env=env)
    until((tmp_path / "started").exists)
    preempted(slurm, job)
    slurm.run("scancel", job)
    slurm.finish(job)


def test_a_job_cancelled_in_its_grace_time_stays_cancelled(slurm, tmp_path):
    env = stopping(tmp_path, 'trap "" TERM; scancel $SLURM_JOB_ID')
    job = slurm.queue("sbatch", "-n1", SCRIPTS / "run.sbatch", cwd=tmp_path, env=env)
    until((tmp_path / "started").exists)
    slurm.finish(slurm.preempt())
    assert (slurm.show(job, "JobState"), slurm.show(job, "Restarts")) == ("CANCELLED", "0")


def test_a_warning_during_the_set_up_lines_does_not_end_the_job(slurm, tmp_path):
    setup = "touch loading; until [ -e loaded ]; do sleep 0.1; done"
    job = slurm.queue(*PUQ, "submit", CASE, *SETS, "--out=.", f"--setup={setup}", cwd=tmp_path)
    until((tmp_path / "loading").exists)
    urgent = slurm.preempt()
    until(lambda: slurm.show(job, "PreemptTime") != "None")
    slurm.run("scancel", "--batch", "--signal=USR1", job)  # the end of the grace time is near
    (tmp_path / "loaded").touch()
    slurm.finish(urgent)
    assert slurm.finish(job) == 0, logs(tmp_path)
    assert slurm.show(job, "Restarts") == "1"
