"""One job at a time in a folder. The kernel holds the lock, so it ends with its process."""

import errno
import fcntl
import logging
import os
import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from puq_hpc.errors import InputError

LOCK = ".puq-lock"
PATIENCE = 2.0  # seconds: the ranks of a job that was just killed may take a moment to go


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold the lock of an existing folder, or refuse with the name of the job that has it."""
    path, deadline = folder / LOCK, time.monotonic() + PATIENCE
    while (descriptor := _acquire(path)) is None:
        if time.monotonic() > deadline:
            holder = ""
            with suppress(OSError):
                holder = path.read_text(errors="replace")[:200]
            raise InputError(
                f"{folder}: another job is running there{f' ({holder})' if holder else ''}. "
                "Wait for it, stop it, or choose another folder with --out."
            )
        time.sleep(0.05)
    try:
        job = os.environ.get("SLURM_JOB_ID")
        holder = f"process {os.getpid()} on {socket.gethostname()}"
        with suppress(OSError):  # a full disk is reported by the first write that matters
            os.ftruncate(descriptor, 0)
            os.write(descriptor, (f"SLURM job {job}, {holder}" if job else holder).encode())
        yield
    finally:
        with suppress(OSError):
            path.unlink()
        os.close(descriptor)


def _acquire(path: Path) -> int | None:
    descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
    try:
        # The holder before us may have removed the file between our two steps.
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        if os.path.samestat(os.fstat(descriptor), path.stat()):
            return descriptor
    except OSError as error:
        if error.errno in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP):
            logging.getLogger("puq_hpc").warning(
                "%s: this file system has no locks, so a second job there would go unnoticed.",
                path.parent,
            )
            return descriptor
    os.close(descriptor)
    return None
