"""Read modes from an array file, and match them to the nodes or cells of a mesh."""

import re
from pathlib import Path
from typing import Literal

import numpy as np

from puq_hpc import memory
from puq_hpc.case import limits
from puq_hpc.case.records import ModesFile
from puq_hpc.errors import InputError
from puq_hpc.files import decode, read_bytes
from puq_hpc.hints import Floats
from puq_hpc.pde.meshes.data import MeshData
from puq_hpc.pde.problem import ArrayModes

type Place = Literal["nodes", "cells"]

_FAULT = r"#(?:N/[AV]\b|[A-Z/0]+[!?])"  # a spreadsheet's #N/A or #DIV/0! is a value, not a comment
_COMMENT = re.compile(rf"^\s*(?!{_FAULT})[#%].*|\s# .*")


def read_modes(source: ModesFile, mesh: MeshData) -> ArrayModes:
    """Return the file's modes on `mesh`. They may be its rows or its columns."""
    path, array = source.path, _array(source.path)
    array, at = _oriented(array, mesh, path)
    terms = source.terms or len(array)
    if terms > len(array):
        raise InputError(f"{path}: has {len(array):,} mode(s), and field.terms is {terms:,}.")
    if terms > limits.TERMS:
        raise InputError(
            f"{path}: has {terms:,} modes, over the limit of {limits.TERMS:,}. Set field.terms."
        )
    memory.require(24 * terms * array.shape[1], f"{path}: reading it", "Lower field.terms.")
    values = array[:terms]
    if at == "nodes" and values.shape[1] != len(mesh.nodes):
        values = values[:, mesh.file_nodes]
    values = np.array(values, dtype=np.float64, order="C")
    if not np.isfinite(values).all():
        mode, place = np.argwhere(~np.isfinite(values))[0]
        raise InputError(
            f"{path}: mode {mode + 1} is {values[mode, place]} at number {place + 1} of the mesh's "
            f"{at}. Every value must be finite."
        )
    return ArrayModes(values, at)


def _oriented(array: np.ndarray, mesh: MeshData, path: Path) -> tuple[np.ndarray, Place]:
    """Return the array with a mode in each row, and where its values lie."""
    sizes: list[tuple[int, Place, str]] = [
        (len(mesh.nodes), "nodes", "nodes"),
        (len(mesh.cells), "cells", "cells"),
    ]
    if mesh.file_node_count is not None:
        sizes.append((mesh.file_node_count, "nodes", "nodes in its file"))
    readings = [
        (view, at, f"a mode in each {line}, on the {name}")
        for view, line in ((array, "row"), (array.T, "column"))
        for size, at, name in sizes
        if view.shape[1] == size and not (line == "column" and array.shape == (1, 1))
    ]
    if len(readings) == 1:
        return readings[0][:2]
    shape = f"{path}: has {array.shape[0]:,} row(s) and {array.shape[1]:,} column(s)"
    if not readings:
        counts = ", ".join(f"{size:,} {name}" for size, _, name in sizes)
        raise InputError(
            f"{shape}, and the mesh has {counts}. A mode needs a value for each node or for each "
            "cell, before domain.refine."
        )
    remedy = "Add two modes of zeros to the file, and leave them out with field.terms."
    if readings[0][0] is readings[1][0]:
        remedy = "Use a mesh that has not as many cells as nodes."
    raise InputError(f"{shape}, which could be {readings[0][2]} or {readings[1][2]}. {remedy}")


def _array(path: Path) -> np.ndarray:
    try:
        with path.open("rb") as stream:
            start = stream.read(6)
        if start.startswith(b"PK\x03\x04"):
            raise InputError(f"{path}: is an archive. Save one array with numpy.save, or as text.")
        array = np.load(path, mmap_mode="r") if start == b"\x93NUMPY" else _text(path)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}. Check the path.") from None
    except InputError:
        raise
    except Exception as error:  # NumPy's parser of headers raises many kinds
        raise InputError(
            f"{path}: is cut short, or is no array of numbers ({error}). Save it again."
        ) from None
    if array.dtype.kind not in "biuf" or array.ndim not in (1, 2) or not array.size:
        raise InputError(
            f"{path}: holds {array.dtype} values of shape {array.shape}. "
            "It must hold real numbers, one mode in each row."
        )
    return np.atleast_2d(array)


def _text(path: Path) -> Floats:
    """Read numbers between blanks, commas or semicolons, perhaps under a line of headings."""
    memory.require(12 * path.stat().st_size, f"{path}: reading it", "Save it as .npy.")
    text = decode(read_bytes(path, limits.MODES_TEXT_BYTES))[0].replace("−", "-")
    every = (_COMMENT.sub("", line).replace('"', "") for line in text.split("\n"))
    lines = [(n, line) for n, line in enumerate(every, start=1) if line.strip(" \t,;\x1a\xa0")]
    while lines and _is_heading(lines[0][1]):
        del lines[0]
    if not lines:
        raise InputError(f"{path}: holds no numbers. Give a .npy file, or a table as text.")
    separator = _separator([line for _, line in lines])
    rows: list[Floats] = []
    for number, line in lines:
        if separator != "," and re.search(r"\d,\d", line):
            line = _with_points(line, f"{path}: line {number}", text)
        words = line.rstrip(" \t,;").split(separator)
        try:
            rows.append(np.array(words, dtype=np.float64))
        except ValueError:
            word = next((word for word in words if not _is_number(word)), "")
            raise InputError(
                f"{path}: line {number}: {word.strip()[:40]!r} is not a number. "
                "Keep only the modes' values, with no labels or gaps."
            ) from None
        if len(rows[-1]) != len(rows[0]):
            raise InputError(
                f"{path}: line {number} has {len(rows[-1]):,} numbers, and line {lines[0][0]} has "
                f"{len(rows[0]):,}. Every line must have as many."
            )
    table = np.array(rows)
    _refuse_doubtful(table, path, separator == "," and "." not in text)
    return table


def _is_heading(line: str) -> bool:
    """Tell whether a line has no number, or only those of names such as "mode 1"."""
    if re.match(r"\s*[-+]?\.?\d", line) or re.search(_FAULT, line):
        return False
    words = re.sub(r"(?<![\w.])[^\W\d]\w+ \d+(?=\s*[,;\t]|\s*$)", "name", line)
    return not any(map(_is_number, re.split(r"[\s,;]+", words)))


def _separator(lines: list[str]) -> str | None:
    if any(";" in line for line in lines):
        return ";"
    if re.search(r"\d\s+[-+.\d]", lines[0]):
        return "\t" if "\t" in lines[0].strip() and " " not in lines[0] else None
    return "," if any("," in line for line in lines) else None


def _with_points(line: str, place: str, text: str) -> str:
    """Return the line with its decimal commas as points, unless they may separate thousands."""
    if "." in line or not re.search(r"(?<!\d)0,|,(\d{1,2}|\d{4,})(?!\d)", text):
        raise InputError(f"{place}: its commas are ambiguous. Write decimals with a point.")
    return line.replace(",", ".")


def _refuse_doubtful(table: Floats, path: Path, only_commas: bool) -> None:
    if only_commas and table.shape[1] == 2 and (table[:, 1] >= 0).all():
        raise InputError(
            f"{path}: its commas could be decimal marks, or lie between two modes. "
            "Write the numbers with a point, as 1.0."
        )
    for line, name in ((table[:, 0], "column"), (table[0], "row")):
        if len(line) > 2 and line[0] in (0, 1) and (np.diff(line) == 1).all():
            raise InputError(
                f"{path}: its first {name} counts {line[0]:.0f}, {line[1]:.0f}, …, and may be an "
                "index. Remove it; or if it holds modes' values, save them as .npy."
            )


def _is_number(word: str) -> bool:
    try:
        float(word)
    except ValueError:
        return False
    return True
