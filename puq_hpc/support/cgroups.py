"""The memory limits of Linux control groups, in versions 1 and 2."""

import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

PROC = Path("/proc/self")
_LIMITS = ("memory.max", "memory.high", "memory.limit_in_bytes")
_HELD = ("active_anon", "inactive_anon", "unevictable")  # with /dev/shm, without cached files


class Group(NamedTuple):
    """A limit in bytes, and what all the processes under it hold, if that can be read."""

    key: tuple[int, int]  # alike for all of them, wherever each has the group mounted
    limit: int
    held: int | None


def limited() -> Iterator[Group]:
    """Yield each group with a limit that this process is in: a task's, a step's, a job's."""
    for folder, is_top in _folders():
        counts, limits = {}, []
        with suppress(OSError, ValueError):
            rows = map(str.split, (folder / "memory.stat").read_text().splitlines())
            counts = {name: int(value) for name, value in rows}
        for name in _LIMITS:
            with suppress(OSError, ValueError):  # "max" is no limit
                limits.append(int((folder / name).read_text()))
        if is_top and "hierarchical_memory_limit" in counts:  # of groups that a container hides
            limits.append(counts["hierarchical_memory_limit"])
        if limits:
            prefix = "total_" if "total_active_anon" in counts else ""  # version 1, with subgroups
            parts = [counts[prefix + name] for name in _HELD if prefix + name in counts]
            status = folder.stat()
            yield Group((status.st_dev, status.st_ino), min(limits), sum(parts) if parts else None)


def _folders() -> Iterator[tuple[Path, bool]]:
    """Yield this process's groups and those above them, and whether each is the highest in view."""
    try:
        lines, mounts = (
            (PROC / name).read_text(errors="surrogateescape").splitlines()
            for name in ("cgroup", "mountinfo")
        )
    except OSError:
        return
    own = {}
    for line in lines:
        _, controllers, name = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            own["cgroup" if controllers else "cgroup2"] = Path(name)
    for mount in mounts:
        place, _, system = mount.partition(" - ")
        kind, *_, options = system.split(" ")
        if kind in own and (kind == "cgroup2" or "memory" in options.split(",")):
            root, point = (Path(_unescaped(word)) for word in place.split(" ")[3:5])
            if own[kind].is_relative_to(root):
                below = own[kind].relative_to(root)
                yield from ((point / part, not part.parts) for part in (below, *below.parents))


def _unescaped(word: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda match: chr(int(match[1], 8)), word)
