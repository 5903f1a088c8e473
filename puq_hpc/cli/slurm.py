"""Batch scripts for SLURM, and handing them to it."""

import os
import re
import shlex
import subprocess
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from puq_hpc.parallel import launchers
from puq_hpc.support.errors import InputError, PuqError
from puq_hpc.version import VERSION

WARNING = 120  # seconds before the time limit, or a quarter of it if that is less
_OPENING = (
    "export SLURM_EXPORT_ENV=ALL  # under --export=NONE, srun would drop what is set up here",
    "unset SRUN_EXPORT_ENV",
    "warned=''",
    "trap 'warned=yes' USR1  # SLURM's warning may come during the set-up",
    "",
)
# The variables that a user sets for SLURM's commands. Within a job, the others describe that job.
_SETTINGS = tuple(
    f"SLURM_{name}"
    for name in ("CLUSTERS", "CONF", "DEBUG", "EXIT_", "HINT", "JWT", "TIME_FORMAT", "UMASK")
)


@dataclass(frozen=True)
class Job:
    """A run, and what it asks of SLURM."""

    name: str
    out: Path  # absolute
    launcher: Sequence[str]
    command: Sequence[str]
    overwrite: bool
    tasks: int
    nodes: int | None
    seconds: int
    options: Sequence[str]  # for sbatch, each as --name or --name=value
    setup: Sequence[str]  # lines of shell code


def seconds(text: str) -> int:
    """Return the length of a time limit in one of SLURM's forms."""
    match = re.fullmatch(r"(?:(\d{1,4})-)?(\d{1,7}(?::\d{1,7}){0,2})", text.strip(), re.ASCII)
    if match:
        numbers = [int(part) for part in match[2].split(":")]
        units = (3600, 60, 1) if match[1] or len(numbers) == 3 else (60, 1)
        total = 86400 * int(match[1] or 0) + sum(map(int.__mul__, numbers, units))
        if total:
            return -(-total // 60) * 60  # SLURM counts whole minutes
    raise InputError(
        f"--time: '{text}' is no time limit. Give minutes (90), hours:minutes:seconds (1:30:00) "
        "or days-hours (2-12)."
    )


def script(job: Job) -> str:
    """Return the batch script. All text is quoted, except the set-up lines, which are code."""
    minutes = job.seconds // 60
    options = [
        f"--job-name={job.name}",
        *([f"--nodes={job.nodes}"] if job.nodes else []),
        f"--ntasks={job.tasks}",
        f"--time={minutes // 60}:{minutes % 60:02}:00",
        f"--output={str(job.out).replace('%', '%%')}/job-%j.log",
        "--open-mode=append",
        "--requeue",
        f"--signal=B:USR1@{min(WARNING, job.seconds // 4)}",
        *job.options,
    ]
    lines = ["#!/bin/bash", *map(_directive, options), f"# Written by puq submit {VERSION}.", ""]
    lines += _OPENING
    if job.setup:
        lines += ["set -e", *job.setup, "set +e", ""]
    lines += [
        f"cd {shlex.quote(str(Path.cwd()))} || exit 2",
        f"out={shlex.quote(str(job.out))}",
        f"launch=({shlex.join(job.launcher)})",
        f'run=({shlex.join(job.command)} --out "$out")',
    ]
    if job.overwrite:
        lines.append("((${SLURM_RESTART_COUNT:-0})) || run+=(--overwrite)  # a requeue resumes")
    return "\n".join([*lines, "", Path(__file__).with_name("job.sbatch").read_text()])


def launcher(library: str, tasks: int) -> list[str]:
    """Return the launcher for the MPI whose version text is `library`, on this cluster."""
    plugin, offered = launchers.srun_plugin(library), plugins()
    known = any(family in library for family in ("MPICH", "Open MPI"))
    mpiexec = launchers.mpiexec()
    if mpiexec and not (known and (offered is None or plugin in offered)):
        return [mpiexec, "-n", str(tasks)]
    return ["srun", f"--mpi={plugin}", "--kill-on-bad-exit"]


def plugins() -> list[str] | None:
    """Return the MPI plugins that srun offers, or None if it does not answer."""
    try:
        done = subprocess.run(["srun", "--mpi=list"], capture_output=True, text=True, timeout=10)
    except (OSError, subprocess.TimeoutExpired):
        return None
    found = re.findall(r"^\s*(?:srun: )?(\w+)\s*$", done.stdout + done.stderr, re.MULTILINE)
    return found if found and not done.returncode else None


def submit(text: str) -> str:
    """Queue a script, and return the job's number."""
    try:
        done = subprocess.run(
            ["sbatch", "--parsable"],
            input=text,
            env=_outside_job(),
            capture_output=True,
            text=True,
            errors="surrogateescape",
        )
    except OSError as error:
        raise PuqError(
            f"sbatch cannot be started: {error.strerror}. Submit from a login node of the cluster, "
            "or print the script with --dry-run."
        ) from None
    number = re.search(r"^\d+", done.stdout, re.MULTILINE)
    if done.returncode or not number:
        raise InputError(
            f"SLURM refused the job:\n{done.stderr.strip()}\n"
            "Check --nodes, --tasks, --time, --partition and --account against `sinfo`."
        )
    return number[0]


def _outside_job() -> dict[str, str]:
    """Return the environment without the job that we may be in, which the new one would inherit."""
    if "SLURM_JOB_ID" not in os.environ:
        return dict(os.environ)
    stale = {
        key for key in os.environ if key.startswith("SLURM_") and not key.startswith(_SETTINGS)
    }
    stale.update(launchers.launch_variables(os.environ))
    return {key: value for key, value in os.environ.items() if key not in stale}


def _directive(option: str) -> str:
    # sbatch honours quotes, but reads a backslash as an escape even within them.
    if not option.isprintable() or "\\" in option:
        raise InputError(
            f"{option!r}: a batch script's header cannot hold a backslash or a control character. "
            "Choose a name without one."
        )
    name, equals, value = option.partition("=")
    if not re.fullmatch(r"--[a-z][a-z-]*", name):
        raise InputError(
            f"--sbatch: '{option}' is no long option of sbatch. Write it as in --sbatch mem=64G."
        )
    return f"#SBATCH {name}{equals}{shlex.quote(value) if equals else ''}"
