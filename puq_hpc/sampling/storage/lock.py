"""One job at a time in a folder. The kernel holds the lock, so it ends with its process."""

import errno
import fcntl
import os
import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from puq_hpc.support.errors import InputError
from puq_hpc.support.notices import warn

LOCK = ".puq-lock"
PATIENCE = 2.0  # seconds: the ranks of a job that was just killed may take a moment to go
_WAYS_OUT = "Wait for it, stop it, or choose another folder with --out."


@contextmanager
def locked(folder: Path, ways_out: str = _WAYS_OUT) -> Iterator[None]:
    """Hold the lock of an existing folder, or refuse with the name of the job that has it."""
    path, deadline = folder / LOCK, time.monotonic() + PATIENCE
    while True:
        late = time.monotonic() > deadline
        if (descriptor := _acquire(path, late)) is not None:
            break
        if late:
            holder = ""
            with suppress(OSError):
                holder = path.read_text(errors="replace")[:200]
            raise InputError(
                f"{folder}: another job is running there{f' ({holder})' if holder else ''}. "
                f"{ways_out}"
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


def _acquire(path: Path, last_try: bool) -> int | None:
    """Return the open file, locked if the file system can do that, or None if another has it."""
    descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno in (errno.EAGAIN, errno.EACCES):
            os.close(descriptor)
            return None
        reason = error.strerror
    else:
        with suppress(OSError):  # the holder before us may have removed the file in between
            if os.path.samestat(os.fstat(descriptor), path.stat()):
                return descriptor
        if not last_try:
            os.close(descriptor)
            return None
        reason = "a file does not keep its inode"
    warn(
        f"{path.parent}: this file system has no locks ({reason}), so a second job there would go "
        "unnoticed."
    )
    return descriptor
