"""JSON files that state the version of their format, under the key "format", and their records."""

import json
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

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


def finished_work[T](
    path: Path, newest: int, parse: Callable[[dict[str, Any]], T | None], ways_out: str
) -> T | None:
    """Read a file that only spares work: one that is lost or damaged counts as none."""
    with suppress(OSError):
        return read_versioned(path, newest, parse, ways_out)
    return None


def write_versioned(path: Path, version: int, record: Mapping[str, Any], **style: Any) -> None:
    """Write the file whole, with every bit of each float. `style` goes to `json.dumps`."""
    text = json.dumps({"format": version, **record}, **style)
    with replacing(path) as scratch:
        scratch.write_text(text + "\n")


def from_json(kind: Any, value: Any) -> Any:
    """Return `value` as a `kind`, or raise TypeError. Keys that a dataclass lacks are ignored.

    A kind is a dataclass, sequence, mapping, Literal, `X | None`, scalar or Any, at any depth.
    """
    kind = getattr(kind, "__value__", kind)  # of an alias
    origin, parts = get_origin(kind) or kind, get_args(kind)
    if type(None) in parts:
        return None if value is None else from_json(parts[0], value)
    if is_dataclass(origin) and isinstance(value, dict):
        given = (field for field in fields(origin) if field.name in value)
        return kind(**{field.name: from_json(field.type, value[field.name]) for field in given})
    if origin in (dict, Mapping) and isinstance(value, dict):
        return {key: from_json(parts[1], entry) for key, entry in value.items()}
    if origin in (list, Sequence, tuple) and isinstance(value, list):
        entries = [from_json(parts[0], entry) for entry in value]
        return tuple(entries) if origin is tuple else entries
    scalar = (int, float) if origin is float else object if origin is Any else origin
    if value in parts if origin is Literal else isinstance(value, scalar):
        return value
    raise TypeError(f"{value!r} is no {kind}")
