"""Gmsh files of versions 2.2 and 4.1, text or binary.

meshio's reader passes over a missing end, keeps one physical group of an entity and one dimension
of a name, and fails on parametric nodes or if only some entities are in groups.
"""

import itertools
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from puq_hpc.mesh.io import gmsh_sections as parse
from puq_hpc.mesh.io.blocks import SHAPES, CellBlock, Contents, damaged, rows_by_value
from puq_hpc.mesh.io.gmsh_sections import GmshFormat, Numbers
from puq_hpc.support import memory
from puq_hpc.support.errors import InputError, PuqError
from puq_hpc.support.types import Ints

# Gmsh's element types, each with its number of nodes. Orders past 2 serve a clear refusal.
_WIDTHS = {
    "point": {15: 1},
    "interval": {1: 2, 8: 3, 26: 4, 27: 5, 28: 6, 62: 7, 63: 8, 64: 9, 65: 10, 66: 11},
    "triangle": {2: 3, 9: 6, 21: 10, 23: 15, 25: 21, 42: 28, 43: 36, 44: 45, 45: 55, 46: 66},
    "quadrilateral": {3: 4, 16: 8, 10: 9, 36: 16, 37: 25, 38: 36}
    | {kind: (kind - 40) ** 2 for kind in range(47, 52)},
    "tetrahedron": {4: 4, 11: 10, 29: 20, 30: 35, 31: 56}
    | {71: 84, 72: 120, 73: 165, 74: 220, 75: 286},
    "hexahedron": {5: 8, 17: 20, 12: 27} | {kind: (kind - 88) ** 3 for kind in range(92, 99)},
    "prism": {6: 6, 18: 15, 13: 18, 90: 40, 91: 75}
    | {106: 126, 107: 196, 108: 288, 109: 405, 110: 550},
    "pyramid": {7: 5, 19: 13, 14: 14},
}
_TYPES = {kind: (shape, n) for shape, widths in _WIDTHS.items() for kind, n in widths.items()}
# Gmsh's number of each of VTK's nodes, for the types in which they differ.
_HEXAHEDRON = [*range(9), 11, 13, 9, 16, 18, 19, 17, 10, 12, 14, 15, 22, 23, 21, 24, 20, 25, 26]
_TO_VTK = {11: [*range(8), 9, 8], 17: _HEXAHEDRON[:20], 12: _HEXAHEDRON}
_MISCOUNTED = "$Elements does not hold as many cells as it announces"

type _Runs = Iterator[tuple[int, Ints, dict[int, Ints]]]
"""For each run of like cells: its type, its nodes as the file numbers them, and each tag's rows."""


class _UnknownTypeError(Exception):
    """An element type whose number of nodes is not known."""


def read_gmsh(path: Path, data: bytes) -> Contents:
    """Return what the file at `path`, with these bytes, holds."""
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")  # of NumPy, on text that is no number; counts tell
            return _read(path, parse.split_sections(data))
    except PuqError:
        raise
    except _UnknownTypeError as error:
        raise InputError(
            f"{path}: is damaged, or has cells of an unsupported type ({error}). Export "
            "simplices, quadrilaterals or hexahedra of order 1 or 2."
        ) from None
    except (ValueError, OverflowError) as error:
        raise damaged(path, error) from None


def _read(path: Path, sections: dict[str, bytes]) -> Contents:
    layout = _layout(path, sections)
    nodes = "ParametricNodes" if "ParametricNodes" in sections else "Nodes"
    for name in (nodes, "Elements"):
        if name not in sections:
            raise ValueError(f"it has no ${name}, as happens when a geometry was not meshed")
    size = len(sections[nodes]) + len(sections["Elements"])
    memory.require(16 * size, f"{path}: reading it", "Use a coarser mesh, or more memory.")
    tags, points = parse.nodes(sections[nodes], layout, parametric=nodes != "Nodes")
    if not len(tags):
        return Contents([], {})
    if tags.max() > 100 * len(tags) + 10**7:  # the table of rows is that long
        raise InputError(
            f"{path}: has {len(tags):,} nodes with numbers up to {tags.max():,}. If it is not "
            "damaged, save it with Mesh.Renumber = 1."
        )
    row_of = np.full(tags.max() + 2, -1)  # numbers out of range are clipped to its ends
    row_of[tags] = np.arange(len(tags))
    if layout.version == "4.1":
        runs = _entity_runs(sections["Elements"], layout, parse.entity_groups(sections, layout))
    else:
        runs = (_binary_runs if layout.binary else _text_runs)(sections["Elements"])
    blocks = []
    for kind, cells, parts in runs:
        parts.pop(0, None)  # Gmsh's word for no group
        if len(cells):
            rows = row_of.take(cells[:, _TO_VTK.get(kind, slice(None))], mode="clip")
            blocks.append(CellBlock(_TYPES[kind][0], rows, points, parts))
    return Contents(blocks, parse.physical_names(sections.get("PhysicalNames", b"0")))


def _layout(path: Path, sections: dict[str, bytes]) -> GmshFormat:
    line, _, rest = sections.get("MeshFormat", b"").partition(b"\n")
    words = line.decode("ascii", "replace").split()
    if len(words) != 3 or words[1] not in ("0", "1") or words[2] not in ("4", "8"):
        raise ValueError("it has no valid $MeshFormat")
    layout = GmshFormat(words[0], words[1] == "1", int(words[2]))
    if layout.version not in ("2", "2.0", "2.1", "2.2", "4.1"):
        raise InputError(
            f"{path}: has Gmsh format {layout.version}, and 2.2 and 4.1 are supported. "
            "Convert it: gmsh OLD.msh -save -format msh41 -o NEW.msh"
        )
    if layout.binary and rest[:4] != np.int32(1).tobytes():
        raise InputError(
            f"{path}: is damaged, or binary with another byte order. Export it as text."
        )
    return layout


def _width(kind: int) -> int:
    if kind not in _TYPES:
        raise _UnknownTypeError(kind)
    return _TYPES[kind][1]


def _entity_runs(body: bytes, layout: GmshFormat, groups: dict[tuple[int, int], set[int]]) -> _Runs:
    """Yield $Elements of version 4.1, where a cell has the `groups` of its entity."""
    numbers = Numbers(body, layout, whole=True)
    for _ in range(int(numbers.take("size", 4)[0])):
        _, entity, kind = numbers.take("int", 3).tolist()
        count, step = int(numbers.take("size", 1)[0]), 1 + _width(kind)
        cells = numbers.take("size", count * step).reshape(count, step)[:, 1:].astype(np.int64)
        tags = groups.get((SHAPES[_TYPES[kind][0]][0], entity), ())
        yield kind, cells, dict.fromkeys(tags, np.arange(count))
    numbers.finish()


def _text_runs(body: bytes) -> _Runs:
    """Yield $Elements of version 2.2. A line has a number, a type, counted tags, and the nodes."""
    head, _, rest = body.partition(b"\n")
    text = rest.strip()
    characters = np.frombuffer(text + b"\n", "u1")
    filled = characters > ord(" ")
    word_ends = np.flatnonzero(filled[:-1] > filled[1:])
    ends = np.searchsorted(word_ends, np.flatnonzero(characters == ord("\n")))[: len(text)]
    numbers, lengths = np.fromstring(text, np.int64, sep=" "), np.diff(ends, prepend=0)
    if len(ends) != int(head) or len(numbers) != len(word_ends) or (lengths < 4).any():
        raise ValueError(_MISCOUNTED)
    kinds, tag_counts, physical = (numbers[ends - lengths + column] for column in (1, 2, 3))
    usual = min(int(tag_counts.max(initial=0)), 2)  # the group and the entity
    changes = np.flatnonzero(np.diff(kinds, prepend=np.nan, append=np.nan))
    for start, stop in itertools.pairwise(changes):
        kind, run = int(kinds[start]), slice(start, stop)
        width, tagged = _width(kind), tag_counts[run] > 0
        room = lengths[run] - 3 - width  # for tags; a miscount matters where it may hide the group
        if ((room < tagged) | ((room != tag_counts[run]) & (tag_counts[run] < usual))).any():
            raise ValueError("a line of $Elements does not fit its type of cell")
        cells = numbers[ends[run, None] + np.arange(-width, 0)]
        yield kind, cells, rows_by_value(physical[run] * tagged)


def _binary_runs(body: bytes) -> _Runs:
    """Yield binary $Elements of version 2.2. A header has a type, and counts of cells and tags."""
    head, _, rest = body.partition(b"\n")
    numbers, place, left = np.frombuffer(rest, "i4", len(rest) // 4), 0, int(head)
    while left > 0 and len(header := numbers[place : place + 3].tolist()) == 3:
        kind, count, tags = header
        step = 3 + count * (1 + tags + _width(kind))
        if min(count, tags) < 0 or place + step > len(numbers):
            break
        # Gmsh writes a header for every cell, so those that repeat are taken together.
        repeats = min((len(numbers) - place) // step, 4096)
        table = numbers[place : place + repeats * step].reshape(repeats, step)
        repeats = int(np.append((table[:, :3] == header).all(axis=1), False).argmin())
        rows = table[:repeats, 3:].reshape(-1, 1 + tags + _width(kind))
        yield kind, rows[:, 1 + tags :], rows_by_value(rows[:, 1]) if tags else {}
        place, left = place + repeats * step, left - len(rows)
    if left or rest[4 * place :].strip():
        raise ValueError(_MISCOUNTED)
