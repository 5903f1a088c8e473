"""JSON files that state the version of their format, under the key "format"."""

import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from puq_hpc.support.errors import InputError
from puq_hpc.support.files import replacing

_DAMAGE = (ValueError, LookupError, TypeError, AttributeError, EOFError, RecursionError)


def read_versioned[T](
    path: Path,
    newest: int,
    parse: Callable[[dict[str, Any]], T | None],
    ways_out: str,
    read: Callable[[Path], bytes | str] = Path.read_bytes,
) -> T | None:
    """Return what `parse` makes of the file's other keys, or None if the file is damaged.

    A format after `newest` is refused, with `ways_out`. A failure to `read` is left to the caller.
    """
    text = read(path)
    try:
        record = json.loads(text)
        if (version := record.pop("format")) <= newest:
            return parse(record)
    except _DAMAGE:
        return None
    raise InputError(f"{path}: has format {version}, which needs a newer puq_hpc. {ways_out}")


def write_versioned(path: Path, version: int, record: Mapping[str, Any], **style: Any) -> None:
    """Write the file whole, with every bit of each float. `style` goes to `json.dumps`."""
    text = json.dumps({"format": version, **record}, **style)
    with replacing(path) as scratch:
        scratch.write_text(text + "\n")
