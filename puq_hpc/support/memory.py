"""How much memory is at hand, so that a job too large is refused before it allocates.

A process draws on several pools at once: its node, and each control group with a limit that it is
in. Other ranks draw on some of them too, and what is allocated must fit them all.
"""

import ctypes
import os
from collections import Counter
from collections.abc import Hashable, Iterable
from contextlib import suppress
from pathlib import Path

from puq_hpc.support import cgroups
from puq_hpc.support.errors import InputError

_ranks: Counter[Hashable] = Counter()  # of this job, in each pool


class Shortage(InputError):
    """There is too little memory here, though there may be enough on another node."""


def pools() -> dict[Hashable, int]:
    """Return the bytes that each pool can still give, under names that a node's ranks agree on."""
    physical = _physical()
    free: dict[Hashable, int] = {"node": physical - resident()}
    with suppress(OSError, IndexError):
        text = Path("/proc/meminfo").read_text()
        free["node"] = 1024 * int(text.split("MemAvailable:")[1].split()[0])
    for key, limit, held in cgroups.limited():
        if limit < physical:
            free[key] = max(0, limit - (max(_ranks[key], 1) * resident() if held is None else held))
    return free


def share_among(ranks: Iterable[Iterable[Hashable]]) -> None:
    """Note the names of the pools of each rank on this node."""
    _ranks.clear()
    _ranks.update(name for names in ranks for name in names)


def total() -> int:
    """Return the node's memory, or the least limit on it. Unlike `pools`, it is steady."""
    return min([_physical(), *(group.limit for group in cgroups.limited())])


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


def require(size: float, what: str, remedy: str, *, each_rank: bool = False) -> None:
    """Refuse `what` unless `size` more bytes are at hand, for this rank or for each of the job."""
    if size < 2**20:  # reading the limits takes longer than such work does
        return
    for name, free in pools().items():
        ranks = max(_ranks[name], 1) if each_rank else 1
        if ranks * size > free:
            need = f"{what} needs about {in_words(ranks * size)} of memory"
            if ranks > 1:
                need += f" for {ranks} ranks of a node"
                remedy += " Or start fewer ranks on a node."
            raise Shortage(f"{need}, and {in_words(free)} is free. {remedy}")


def _physical() -> int:
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
