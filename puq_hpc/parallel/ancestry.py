"""Whether a launcher started this process, or only left its variables in the environment.

The shell of `srun -n 4 --pty bash` is task 0 of four, but what is typed there runs once. So does a
batch script that is submitted from that shell, and takes its variables along.
"""

import os
import re
import signal
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Literal, NamedTuple

# Any launcher in between would have changed one of these.
_MARKS = (
    *("PMI_RANK", "PMI_SIZE", "PMI_FD", "PMI_PORT", "PMIX_RANK", "PMIX_NAMESPACE"),
    *("MPI_LOCALNRANKS", "OMPI_COMM_WORLD_SIZE", "SLURM_STEP_ID"),
)


class _Process(NamedTuple):
    folder: Path  # in /proc
    title: bytes
    interactive: bool


def inherited_from() -> Literal["shell", "batch script"] | None:
    """Return what handed the variables of a SLURM step down, unless they are this process's own."""
    if "SLURM_STEP_NUM_TASKS" not in os.environ:
        return None
    on_terminal = "SLURM_PTY_PORT" in os.environ
    with suppress(OSError):
        child = None
        for process in _lineage():
            if on_terminal and process.interactive:
                return "shell" if _same_marks(process) else None
            if child and re.match(rb"slurmstepd: \[\d+\.batch\]", process.title):
                return "batch script" if _same_marks(child) else None
            if process.title.startswith(b"slurmstepd"):
                break
            child = process
    return None


def _lineage() -> Iterator[_Process]:
    """Yield this process, its parent, and so on."""
    number = "self"
    while number != "0":
        folder = Path("/proc", number)
        fields = (folder / "stat").read_bytes().rpartition(b")")[2].split()
        terminal, ignored = int(fields[4]), int(fields[30])
        # A shell with job control ignores the terminal's stop signal; Python has a prompt.
        prompts = hasattr(sys, "ps1") if number == "self" else ignored >> signal.SIGTSTP - 1 & 1
        yield _Process(folder, (folder / "cmdline").read_bytes(), bool(terminal and prompts))
        number = fields[1].decode()


def _same_marks(process: _Process) -> bool:
    entries = os.fsdecode((process.folder / "environ").read_bytes()).split("\0")
    first = dict(entry.partition("=")[::2] for entry in entries)
    return all(first.get(key) == os.environ.get(key) for key in _MARKS)
