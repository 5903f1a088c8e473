"""The nodes, elements and element sets of an Abaqus or CalculiX input file.

meshio's reader knows no heat-transfer elements, keeps only the last *NODE block, and gives sets
to the wrong blocks of elements.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from puq_hpc.mesh.io.blocks import CellBlock, Contents, damaged, numbered
from puq_hpc.support.errors import InputError
from puq_hpc.support.types import Floats, Ints

_SURFACES = dict.fromkeys((3, 6), "triangle") | dict.fromkeys((4, 8, 9), "quadrilateral")
_SOLIDS = dict.fromkeys((4, 10), "tetrahedron") | dict.fromkeys((8, 20), "hexahedron")
_FAMILIES = {  # what precedes the number of nodes in an element's type
    "T2D|T3D|R2D|DC1D": dict.fromkeys((2, 3), "interval"),
    "CPS|CPE|CPEG|DC2D|AC2D|M3D|SFM3D|R3D|DS|S|STRI": _SURFACES,
    "C3D|DC3D|AC3D": _SOLIDS | {5: "pyramid", 6: "prism", 15: "prism"},
}
_ALIASES = {"B21": "T2D2", "B22": "T2D3", "B31": "T3D2", "B32": "T3D3", "STRI65": "S6"}
_NOT_READ = {"INCLUDE", "NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY"}


def read_abaqus(path: Path, text: str) -> Contents:
    """Return the mesh in the file at `path`, with this text. Its sets are numbered as they come."""
    try:
        return _read(path, text)
    except InputError:
        raise
    except (ValueError, OverflowError) as error:
        raise damaged(path, error) from None


def _read(path: Path, text: str) -> Contents:
    nodes = [np.empty((0, 4))]
    elements: list[tuple[str, Ints]] = []
    sets: dict[str, list[Ints]] = defaultdict(list)
    spellings: dict[str, str] = {}
    seen: set[str] = set()
    in_assembly, of_part = False, set[str]()
    for keyword, options, lines in _cards(text):
        placed = keyword in ("INSTANCE", "SYSTEM") and any(map(float, _words(lines)))
        again = keyword in ("PART", "INSTANCE") and keyword in seen
        elsewhere = keyword in ("NODE", "ELEMENT", "ELSET") and options.keys() & {"INPUT", "SYSTEM"}
        if keyword in _NOT_READ or placed or again or elsewhere:
            raise InputError(
                f"{path}: its *{keyword} adds to the mesh or moves it, and is not read. Write one "
                "flat file that lists every node and element (in Abaqus/CAE, edit the model's "
                'attributes and tick "Do not use parts and assemblies in input files").'
            )
        seen.add(keyword)
        if keyword == "END INSTANCE":
            in_assembly, of_part = True, set(spellings)
        if keyword == "NODE" and not in_assembly:  # an assembly's own nodes are reference points
            rows = [[word.strip() or "0" for word in line.split(",")[:4]] for line in lines]
            nodes.append(_floats([row + ["0"] * (4 - len(row)) for row in rows]))
            continue
        if keyword == "ELEMENT":
            shape, width = _shape(path, options.get("TYPE", ""))
            numbers = np.array(_words(lines), dtype=np.int64)
            if len(numbers) % (width + 1):
                raise ValueError(f"an element of type {options['TYPE']} has not {width} nodes")
            elements.append((shape, numbers.reshape(-1, width + 1)))
            members: Ints = numbers[:: width + 1]
        elif keyword == "ELSET":
            members = _members(lines, "GENERATE" in options, sets, len(text))
        else:
            continue
        if name := options.get("ELSET"):
            name = f"assembly.{name}" if name.upper() in of_part else name
            spellings.setdefault(name.upper(), name)
            sets[name.upper()].append(members)
    return _assembled(np.vstack(nodes), elements, {spellings[key]: sets[key] for key in sets})


def _cards(text: str) -> Iterator[tuple[str, dict[str, str], list[str]]]:
    """Yield each keyword, its options and its lines of data."""
    for card in re.split(r"^[ \t]*\*", re.sub(r"(?m)^[ \t]*\*\*.*", "", text), flags=re.M)[1:]:
        head, *lines = (line.strip(" \t\x1a\xa0") for line in card.split("\n"))
        while head.endswith(",") and lines and re.match(r"(?i)\w+ *=|generate", lines[0]):
            head += lines.pop(0)
        keyword, *rest = head.split(",")
        pairs = (option.partition("=") for option in rest)
        options = {key.strip().upper(): value.strip(' \t"') for key, _, value in pairs}
        yield " ".join(keyword.upper().split()), options, [line for line in lines if line]


def _words(lines: list[str]) -> list[str]:
    return [word for part in ",".join(lines).split(",") if (word := part.strip(' \t"'))]


def _floats(rows: list[list[str]]) -> Floats:
    words = [word.upper().replace("D", "E") for row in rows for word in row]
    return np.array(words, dtype=float).reshape(-1, 4)


def _shape(path: Path, kind: str) -> tuple[str, int]:
    word = _ALIASES.get(kind.upper().removesuffix("H"), kind.upper())
    for family, shapes in _FAMILIES.items():
        found = re.fullmatch(rf"(?:{family})([0-9]+)(?:[A-Z]+5?)?", word)
        if found and int(found[1]) in shapes:
            return shapes[int(found[1])], int(found[1])
    raise InputError(
        f"{path}: has elements of type {kind!r}, which is not read. Use plane or solid elements "
        "of order 1 or 2, such as CPS3, DC2D8, C3D10 or C3D20."
    )


def _members(lines: list[str], ranges: bool, sets: dict[str, list[Ints]], most: int) -> Ints:
    """Return the elements of a set: numbers and earlier sets, or ranges of at most `most`."""
    parts: list[Ints] = [np.empty(0, dtype=np.int64)]
    if ranges:
        for line in lines:
            first, last, step = [*map(int, _words([line])), 1][:3]
            if step < 1 or not 0 <= (last - first) // step < most:
                raise ValueError(f"{line!r} is no range of its elements")
            parts.append(np.arange(first, last + 1, step))
        return np.concatenate(parts)
    words = [word.upper() for word in _words(lines)]
    words = [word if word in sets else word.rpartition(".")[2] for word in words]  # instance.7
    for word in words:
        if not word.isdigit():
            if word not in sets:
                raise ValueError(f"a set names {word!r}, which is no earlier set")
            parts += sets[word]
    return np.concatenate([*parts, np.array([w for w in words if w.isdigit()], dtype=np.int64)])


def _assembled(
    nodes: Floats, elements: list[tuple[str, Ints]], sets: dict[str, list[Ints]]
) -> Contents:
    order, points = np.argsort(nodes[:, 0]), nodes[:, 1:]
    labels = [table[:, 0] for _, table in elements]
    for numbers in (nodes[:, 0], np.concatenate([[], *labels])):
        if len(np.unique(numbers)) < len(numbers):
            raise ValueError("two nodes or two elements have the same number")
    blocks, members = [], []
    whole = {name: np.concatenate(parts) for name, parts in sets.items()}
    for shape, table in elements:
        if not np.isin(table[:, 1:], nodes[:, 0]).all():
            raise ValueError("a cell names a node that is missing")
        cells = order[np.searchsorted(nodes[order, 0], table[:, 1:])]
        if (shape, cells.shape[1]) == ("interval", 3):
            cells = cells[:, [0, 2, 1]]
        blocks.append(CellBlock(shape, cells, points))
        members.append({name: np.flatnonzero(np.isin(table[:, 0], whole[name])) for name in whole})
    return numbered(blocks, members, list(sets))
