"""Change a case's tables by `--set table.key=value`, or by a mapping from Python."""

import datetime
import re
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from puq_hpc.case import limits
from puq_hpc.case.formulas import REST, ByRegion
from puq_hpc.case.keys import KEYS, PATHS, TABLES, Key, belonging, homes
from puq_hpc.case.tables import known_keys
from puq_hpc.case.values import Scope, fold, is_list, shown
from puq_hpc.support.errors import InputError

type Overrides = Sequence[str] | Mapping[str, Any]
type Tables = dict[str, dict[str, Any]]

_PART = r"""\s*(?:"([^"]*)"|'([^']*)'|([^."'=]+))\s*"""
_KEY = re.compile(rf"{_PART}(?:\.{_PART})*")


def overridden(tables: Tables, overrides: Overrides, scope: Scope) -> Tables:
    """Return changed tables. Setting one alternative removes the others that `tables` had."""
    changes = [(_standard(path, scope), value) for path, value in _changes(overrides)]
    result = {name: dict(table) for name, table in tables.items()}
    for path, value in changes:
        for key in _displaced(path, value):
            result[path[0]].pop(key, None)
    for path, value in changes:
        result[path[0]] = _with(result[path[0]], path, 1, value, scope)
    return result


def _changes(overrides: Overrides) -> Iterator[tuple[list[str], Any]]:
    if isinstance(overrides, Mapping):
        pairs = [(_path(str(key)), value) for key, value in overrides.items()]
    else:
        pairs = [
            _assignment(text) for text in ([overrides] if isinstance(overrides, str) else overrides)
        ]
    for path, value in pairs:
        if len(path) == 1 and isinstance(value, Mapping):
            yield from (([*path, key], item) for key, item in value.items())
        else:
            yield path, value


def _path(key: str) -> list[str]:
    if len(key) > 1000 or not _KEY.fullmatch(key):
        raise InputError("is not a key. Write one such as rule.points.", key=f"--set {shown(key)}")
    parts = re.findall(_PART, key)
    return [double or single or bare.strip() for double, single, bare in parts]


def _assignment(text: str) -> tuple[list[str], Any]:
    key = _KEY.match(text[:1000]) if isinstance(text, str) else None
    if not key or text[key.end() :][:1] != "=" or not (value := text[key.end() + 1 :].strip()):
        raise InputError(
            "needs a key and a value, as in --set rule.points=4001. The value none removes a key.",
            key=f"--set {shown(text)}",
        )
    if len(value) > limits.FILE_BYTES:
        raise InputError(
            f"is over the limit of {limits.FILE_BYTES:,} bytes.", key=f"--set {key[0]}"
        )
    path = _path(key[0])
    if value.lower() == "none" and "petsc" not in map(fold, path[:-1]):  # pc_type has a "none"
        return path, None
    if tuple(map(fold, path)) in PATHS:
        return path, value[1:-1] if value[0] == value[-1] in "\"'" else value
    try:
        parsed = tomllib.loads(f"value = {value}")
    except (ValueError, RecursionError) as error:
        if value[0] in "[{":
            cause = str(error).partition(" (at ")[0][:100]
            raise InputError(
                f"{shown(value)} is not a TOML list or table: {cause}. Put quotes "
                "around the text in it, and 'single quotes' around the whole argument.",
                key=f"--set {key[0]}",
            ) from None
        return path, value
    is_date = isinstance(parsed["value"], datetime.date | datetime.time)
    return path, value if is_date or len(parsed) > 1 else parsed["value"]


def _standard(path: list[str], scope: Scope) -> list[str]:
    """Return the path with its table and key checked, and in their standard spelling."""
    name = fold(path[0])
    if len(path) == 1:
        home, *_ = homes(name) or ["constants"]
        example = "rule.points" if name in TABLES else f"{home}.{path[0]}"
        raise scope.error(f"--set {path[0]}", f"needs a table and a key, as in {example}.")
    known_keys({path[0]: None}, "", TABLES, scope)
    if name not in KEYS:
        return [name, *path[1:]]
    known_keys({path[1]: None}, name, KEYS[name], scope)
    return [name, fold(path[1]), *path[2:]]


def _declared(path: list[str]) -> Key | None:
    return KEYS[path[0]][path[1]] if len(path) == 2 and path[0] in KEYS else None


def _displaced(path: list[str], value: Any) -> list[str]:
    """Return the keys that a setting displaces, and those that belong with them."""
    if value is None or (key := _declared(path)) is None:
        return []
    names = key.displaces(value) if callable(key.displaces) else key.displaces
    return [other for name in names for other in (name, *belonging(KEYS[path[0]], name))]


def _with(table: Any, path: list[str], depth: int, value: Any, scope: Scope) -> dict[str, Any]:
    """Return a copy of `table`, which lies at path[:depth], with the rest of the path set."""
    place = ".".join(map(str, path[:depth]))
    if not isinstance(table, Mapping):
        declared = _declared(path[:depth])
        if is_list(table) or not (declared and isinstance(declared.type, ByRegion)):
            raise scope.error(place, f"is {shown(table)}, which has no keys. Set it as a whole.")
        table = {REST: table}
    key: Any = path[depth]
    if key not in table:
        alike = [name for name in table if str(name).lower() == str(key).lower()]
        if len(alike) > 1:
            raise scope.error(place, f"'{key}' could be {' or '.join(alike)}. Write it exactly.")
        key = alike[0] if alike else key
    changed = dict(table)
    if depth + 1 < len(path):
        changed[key] = _with(table.get(key, {}), path, depth + 1, value, scope)
    elif value is None:
        changed.pop(key, None)
    else:
        changed[key] = value
    return changed
