"""How much memory is at hand, so that a job too large is refused before it allocates."""

import ctypes
import os
from contextlib import suppress
from pathlib import Path

from puq_hpc.errors import InputError


def available() -> int:
    """Return the bytes that this node, or the job's control group on it, can still give."""
    free = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    with suppress(OSError, IndexError):
        free = 1024 * int(Path("/proc/meminfo").read_text().split("MemAvailable:")[1].split()[0])
    return min(free, total() - resident())


def total() -> int:
    """Return the node's memory, or the job's limit on it. Unlike `available`, it is steady."""
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if controllers not in ("", "memory"):
                continue
            for group in (Path(name), *Path(name).parents):
                file = "memory.limit_in_bytes" if controllers else "memory.max"
                with suppress(OSError, ValueError):
                    limit = Path(f"/sys/fs/cgroup/{controllers}{group}/{file}").read_text()
                    limits.append(int(limit))
    return min(limits)


def resident() -> int:
    """Return the bytes that this process holds now."""
    with suppress(OSError):
        return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")
    return 0


def release() -> None:
    """Give freed memory back to the system."""
    with suppress(AttributeError):  # only glibc keeps freed memory, and has this
        ctypes.CDLL(None).malloc_trim(0)


def in_words(size: float) -> str:
    """Return a count of bytes as MB or GB."""
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:.0f} MB"


def require(size: float, what: str, remedy: str) -> None:
    """Refuse `what` unless `size` more bytes are at hand."""
    free = available()
    if size > free:
        raise InputError(
            f"{what} needs about {in_words(size)} of memory, and {in_words(free)} is free. {remedy}"
        )
