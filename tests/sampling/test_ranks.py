"""The loop and the start-up on several real ranks."""

import signal
import subprocess
import time
from pathlib import Path

import pytest
from launching import ENVIRONMENT, command, puq, python

from puq_hpc.parallel import launchers, startup

SCENARIOS = Path(__file__).with_name("scenarios.py")
OPEN_MPI = "Open MPI" in startup.mpi_library()


@pytest.mark.parametrize(
    ("name", "ranks"),
    [
        ("same_bits", 4),
        ("slow_rank", 3),
        ("errors_and_signals", 4),
        ("cancellation", 3),
        ("collectives", 2),
    ],
)
def test_scenario(name, ranks, tmp_path):
    done = python(SCENARIOS, name, tmp_path, ranks=ranks, forked=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(
    ("name", "status"),
    [
        ("refused_everywhere", 2),
        ("refused_on_one_rank", 2),
        ("crash_on_one_rank", 1),
        ("crash_within_a_group", 1),
    ],
)
def test_an_error_ends_the_job_with_one_message(name, status, tmp_path):
    done = python(SCENARIOS, name, tmp_path, ranks=2, timeout=60)
    messages = [line for line in done.stderr.splitlines() if "raise " not in line]
    assert done.returncode == status
    assert sum("a clear message" in line for line in messages) == 1
    assert ("Traceback" in done.stderr) == (status == 1)


@pytest.mark.parametrize(
    ("name", "ranks", "number"),
    [
        ("long_search", 1, signal.SIGINT),
        ("long_search", 2, signal.SIGUSR1),
        ("long_set_up", 2, signal.SIGUSR1),
        ("long_loop", 2, signal.SIGUSR1),
        ("long_loop", 2, signal.SIGTERM),
        ("long_loop", 2, signal.SIGINT),
    ],
)
def test_a_signal_to_the_launcher_stops_the_job(name, ranks, number, tmp_path):
    words = command(SCENARIOS, name, tmp_path, ranks=ranks)
    pipes = {"stdin": subprocess.DEVNULL, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(words, env=ENVIRONMENT, **pipes) as job:
        try:
            while not (tmp_path / "ready").exists() and job.poll() is None:
                time.sleep(0.02)
            job.send_signal(number)
            errors = job.communicate(timeout=60)[1]
        finally:
            job.kill()
    if OPEN_MPI and ranks > 1 and number != signal.SIGUSR1:
        assert job.returncode != 0  # its launcher reports its own interruption
    else:
        assert job.returncode == 75, errors
        assert errors.count("The same command resumes") == 1
    assert "Traceback" not in errors


MPICH = "MPICH Version:      5.0.2\nMPICH configure:    --with-pm=hydra"
WORDS = ["puq", "run", "my case.toml"]


@pytest.mark.parametrize(
    ("env", "library", "remedy"),
    [
        ({"SLURM_STEP_NUM_TASKS": "4"}, MPICH, "srun --mpi=pmi2 --kill-on-bad-exit -n 4"),
        (
            {"SLURM_STEP_NUM_TASKS": "4"},
            "Open MPI v5.0.7, package",
            "--mpi=pmix --kill-on-bad-exit -n 4",
        ),
        ({"OMPI_COMM_WORLD_SIZE": "3", "SLURM_STEP_NUM_TASKS": "2"}, MPICH, "mpiexec -n 3"),
        ({"PMI_SIZE": "2"}, "Open MPI v5.0.7", "mpiexec -n 2"),
        ({"SLURM_NTASKS": "4"}, MPICH, None),
        ({"PMI_SIZE": "1", "SLURM_STEP_NUM_TASKS": "2"}, MPICH, None),
    ],
)
def test_a_world_of_one_rank_under_a_launcher(env, library, remedy):
    message = launchers.split_world(env, library, WORDS, 1)
    assert message.endswith(f"{remedy} puq run 'my case.toml'") if remedy else message is None


def test_pmix_is_refused_only_where_mpi_cannot_speak_it():
    env = {"PMIX_RANK": "0", "OMPI_COMM_WORLD_SIZE": "2"}
    assert "MPICH 5.0.2, does not" in launchers.foreign_launcher(env, MPICH, WORDS)
    assert launchers.foreign_launcher(env, f"{MPICH} --with-pmix=/usr", WORDS) is None
    assert launchers.foreign_launcher(env, "Open MPI v5.0.7", WORDS) is None
    assert launchers.foreign_launcher({}, MPICH, WORDS) is None


def test_the_check_for_pmix_comes_before_mpi_starts(tmp_path):
    if launchers.srun_plugin(startup.mpi_library()) != "pmi2":
        pytest.skip("this MPI speaks PMIx")
    done = puq("run", "case.toml", cwd=tmp_path, env={"PMIX_RANK": "0"})
    assert done.returncode == 2
    assert done.stderr.startswith("This launcher speaks PMIx")
