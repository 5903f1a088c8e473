"""The paths in a case, which may have been written on Windows."""

import difflib
import os
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

from puq_hpc.support.errors import InputError

_DRIVE = re.compile(r"[A-Za-z]:[/\\]")


def anchored(value: Any, folder: Path) -> Any:
    """Return a path as an absolute one, starting from `folder`; anything else as it is."""
    if not isinstance(value, str | os.PathLike):
        return value
    written = os.fsdecode(value)
    if not written.strip() or "\0" in written or _DRIVE.match(written.strip()):
        return written
    if not os.path.lexists(folder / written):
        written = os.path.expanduser(written.strip().replace("\\", "/"))
    path = folder / written
    # The last link is kept: its name gives the format, and an XDMF file's data lie beside it.
    return os.path.join(os.path.realpath(path.parent), path.name)


def existing_file(value: str | os.PathLike[str], key: str) -> Path:
    """Return the path, or say why there is no file there."""
    path = Path(value)
    if os.path.isdir(path):
        raise InputError(f"{path} is a folder. Name a file.", key=key)
    if os.path.exists(path):
        return path
    if _DRIVE.match(str(value).strip()):
        raise InputError(
            f"{value} is on a Windows drive. Give the path relative to the case file.", key=key
        )
    hint = "A path starts from the case file's folder, or in --set from the working directory."
    with suppress(OSError, ValueError):
        names = {name.lower(): name for name in os.listdir(path.parent)}
        for nearest in difflib.get_close_matches(path.name.lower(), names, n=1, cutoff=0.8):
            hint = f"Did you mean '{names[nearest]}'?"
    raise InputError(f"there is no file {path}. {hint}", key=key)
