"""How to repeat a run elsewhere: its case as TOML, and its command.

A page is sent to others, so it names files without their folders.
"""

import json
import re
import shlex
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import PurePath
from pprint import pformat
from typing import Any

from puq_hpc.case.keys import PATHS
from puq_hpc.case.python.fingerprints import MARK
from puq_hpc.pipeline.record import RunRecord

_FOLDERS = re.compile(r"(?<![^\s'\"(=])(?:/[^\s/]+)+/(?=\S)")
_CASE_FOLDER = re.compile(r"^[^:\n]*/(?=[^/:\n]+\.toml: )")  # a message starts with its case
_WIDTH = 90


@dataclass(frozen=True)
class Recipe:
    """A file's name and text, the command that runs it, and what else that needs."""

    name: str
    text: str
    command: str
    inputs: list[str]  # files to put beside it
    whole: bool  # no Python object is missing from it


def recipe(record: RunRecord, stem: str) -> Recipe:
    """Return the run as the file `stem`.toml, or for `estimate` as a script."""
    tables, inputs = portable(record.case)
    stem = re.sub(r"^\W+", "", "".join(filter(str.isprintable, stem))) or "case"
    if record.problem is None:
        given = {key: item for key, item in tables.items() if item is not None}
        given["rule"] = {key: item for key, item in given["rule"].items() if item is not None}
        lines = (
            f"    {key}={pformat(item, width=_WIDTH - 12, compact=True, sort_dicts=False)},\n"
            for key, item in given.items()
        )
        text = (
            "import puq_hpc\nfrom model import function  # yours: the run does not store it\n\n"
            f"result = puq_hpc.estimate(\n    function,\n{''.join(lines)})\n"
            "print(result.quantities)\n"
        )
        return Recipe("repeat.py", text, "python repeat.py", inputs, whole=False)
    words, text = ["puq", "run", f"{stem}.toml"], toml(tables)
    if goal := record.tolerance:
        flags = {"--tol": goal.tol, "--atol": goal.atol, "--max-time": goal.max_time}
        words += [word for flag, x in flags.items() if x is not None for word in (flag, repr(x))]
    elif record.errors:
        words.append("--errors")
    if (group := tables["solver"]["group"]) > 1:
        words = ["mpiexec", "-n", str(group), *words]
    whole = f'"{MARK}' not in text and '"<python ' not in text
    return Recipe(f"{stem}.toml", text, shlex.join(words), inputs, whole)


def portable(case: Mapping[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """Return the tables with the files' names for their paths, and those names."""
    tables, paths = dict(case), _paths(case)
    namesakes = Counter(path.name for path in set(paths.values()))
    for (table, key), path in paths.items():
        name = path.name if namesakes[path.name] == 1 else f"{key}/{path.name}"
        tables[table] = {**tables[table], key: name}
    return tables, sorted({tables[table][key] for table, key in paths})


def without_folders(message: str, case: Mapping[str, Any], folder: PurePath) -> str:
    """Return a message about the run in `folder`, with the files' names for their paths."""
    parents = {str(path.parent) for path in (*_paths(case).values(), folder, folder / "file")}
    for parent in sorted(parents, key=len, reverse=True):  # these may hold spaces
        message = message.replace(f"{parent}/", "/…/") if len(parent) > 1 else message
    return _FOLDERS.sub("", _CASE_FOLDER.sub("", message))


def toml(tables: Mapping[str, Mapping[str, Any]]) -> str:
    """Return tables as TOML. It has no null, and a case takes a missing key for one."""
    parts = ([f"[{name}]", *_pairs(table, wrap=True)] for name, table in tables.items())
    return "\n".join("\n".join(lines) + "\n" for lines in parts if len(lines) > 1)


def _paths(case: Mapping[str, Any]) -> dict[tuple[str, str], PurePath]:
    given = {(table, key): case.get(table, {}).get(key) for table, key in PATHS}
    paths = {place: PurePath(path) for place, path in given.items() if isinstance(path, str)}
    return {place: path for place, path in paths.items() if path.is_absolute()}


def _pairs(table: Mapping[str, Any], wrap: bool = False) -> list[str]:
    return [
        f"{key if re.fullmatch(r'[A-Za-z0-9_-]+', key) else _value(key)} = {_value(item, wrap)}"
        for key, item in table.items()
        if item is not None
    ]


def _value(given: Any, wrap: bool = False) -> str:
    if isinstance(given, Mapping):
        return f"{{ {', '.join(_pairs(given))} }}" if given else "{}"
    if isinstance(given, list | tuple):
        items = [_value(item) for item in given]
        if wrap and sum(map(len, items)) > _WIDTH - 20:
            return "[\n" + "".join(f"    {item},\n" for item in items) + "]"
        return f"[{', '.join(items)}]"
    if isinstance(given, str):
        text = json.dumps(given, ensure_ascii=False)
        return "".join(c if c.isprintable() else f"\\U{ord(c):08x}" for c in text)
    return str(given).lower()  # a number, or a truth value
