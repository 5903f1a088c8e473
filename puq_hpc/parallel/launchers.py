"""Which launcher fits the MPI library, and how a mismatch shows. Nothing here starts MPI."""

import os
import shlex
import shutil
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path

type Environment = Mapping[str, str]


def mpiexec() -> str | None:
    """Return the launcher of this Python environment, or else the one on the PATH."""
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", os.defpath)])
    return shutil.which("mpiexec", path=path)


def srun_plugin(library: str) -> str:
    """Return the value of `srun --mpi` for the MPI whose version text is `library`."""
    if "Open MPI" in library:
        return "pmix"
    if "CRAY" in library.upper():
        return "cray_shasta"
    return "pmix" if "--with-pmix" in library or "--with-pmi=pmix" in library else "pmi2"


def launched_rank(env: Environment) -> int:
    """Return this process's number, as its launcher counts."""
    return _first(env, ("PMI_RANK", "OMPI_COMM_WORLD_RANK", "PMIX_RANK", "SLURM_PROCID"), 0)


def launched_size(env: Environment) -> int:
    """Return how many processes the launcher started.

    SLURM's count comes last, for under mpiexec it counts nodes. SLURM_NTASKS is no sign at all: a
    batch script has it too.
    """
    return _first(env, ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS"), 1)


def launch_variables(env: Environment) -> list[str]:
    """Return the names that make MPI look for other ranks. Without them, a process is alone."""
    prefixes = ("PMI_", "PMIX_", "OMPI_COMM_WORLD_", "SLURM_STEP", "SLURM_PROCID")
    return [key for key in env if key.startswith(prefixes) and not key.startswith("PMIX_MCA_")]


def idle_tasks(env: Environment, library: str, words: Sequence[str]) -> str:
    """Return the warning for a command that runs once, in the shell of a step with more tasks."""
    return (
        "No launcher started this command, so it runs on one rank and not on "
        f"{launched_size(env)}. To use them all:\n    {_command(env, library, words)}"
    )


def foreign_launcher(env: Environment, library: str, words: Sequence[str]) -> str | None:
    """Return a message if starting MPI would abort, because MPICH was launched through PMIx."""
    only_pmix = "PMIX_RANK" in env and not ("PMI_FD" in env or "PMI_PORT" in env)
    if only_pmix and library.startswith("MPICH") and srun_plugin(library) == "pmi2":
        return (
            "This launcher speaks PMIx (it is Open MPI's mpirun, or srun --mpi=pmix), and the MPI "
            f"in use, {name(library)}, does not. {_remedy(env, library, words)}"
        )
    return None


def split_world(env: Environment, library: str, words: Sequence[str], size: int) -> str | None:
    """Return a message if the launcher's processes did not join one world, here of `size` ranks."""
    if size == 1 and launched_size(env) > 1:
        return (
            f"The launcher started {launched_size(env)} processes, but {name(library)} did not "
            "join them: each would do all the work and write the same files. "
            + _remedy(env, library, words)
        )
    return None


def name(library: str) -> str:
    """Return the name and release of an MPI, from its version text."""
    line = library.strip("\0 \n").splitlines()[0].split(",")[0]
    return " ".join(line.replace("Version:", "").split())


def _remedy(env: Environment, library: str, words: Sequence[str]) -> str:
    return f"Start it with:\n    {_command(env, library, words)}"


def _command(env: Environment, library: str, words: Sequence[str]) -> str:
    count = str(launched_size(env))
    by_mpiexec = "OMPI_COMM_WORLD_SIZE" in env or "MPI_LOCALNRANKS" in env
    if "SLURM_STEP_NUM_TASKS" in env and not by_mpiexec:
        launcher = ["srun", f"--mpi={srun_plugin(library)}", "--kill-on-bad-exit", "-n", count]
        if "SLURM_PTY_PORT" in env:
            launcher.insert(1, "--overlap")  # or it would wait for the shell's own step to end
    else:
        launcher = [mpiexec() or "mpiexec", "-n", count]
    return shlex.join([*launcher, *words])


def _first(env: Environment, names: Sequence[str], default: int) -> int:
    return next((int(env[key]) for key in names if env.get(key, "").isdecimal()), default)
