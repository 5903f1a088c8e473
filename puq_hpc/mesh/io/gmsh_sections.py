"""The parts of a Gmsh file that meshio reads loosely: its sections, their counts, and its groups.

meshio passes over a missing end, keeps one physical group of an entity and one dimension of a
name, and fails if only some entities are in groups.
"""

import re
from dataclasses import dataclass

import numpy as np

from puq_hpc.support import files
from puq_hpc.support.types import Ints

_HEAD = re.compile(rb"\s*\$(\w+)[ \t]*\r?\n")
_BLANK = re.compile(rb"[\s\x1a]*\Z")
_NAME = re.compile(r'\s*(\d+)\s+(-?\d+)\s+"?(.*?)"?\s*')
# The nodes of each of Gmsh's cell types that a supported mesh can have.
_WIDTHS = {15: 1, 1: 2, 2: 3, 3: 4, 4: 4, 5: 8, 8: 3, 9: 6, 10: 9, 11: 10, 12: 27, 16: 8, 17: 20}
_WANTED: tuple[str, ...] = ("MeshFormat", "PhysicalNames", "Entities", "PartitionedEntities")
_WANTED += ("Nodes", "ParametricNodes", "Elements")


@dataclass(frozen=True)
class GmshFormat:
    """What $MeshFormat says."""

    version: str
    binary: bool
    size: int  # bytes of a count


class Numbers:
    """The numbers of a section, text or binary, taken in turn."""

    def __init__(self, body: bytes, layout: GmshFormat) -> None:
        self._types = {"int": "i4", "size": f"u{layout.size}", "double": "f8"}
        self._binary, self._place = layout.binary, 0
        self._data = np.frombuffer(body, "u1") if layout.binary else np.fromstring(body, sep=" ")

    def take(self, kind: str, count: int) -> np.ndarray:
        """Return the next `count` numbers, which are each an "int", a "size" or a "double"."""
        dtype = np.dtype(self._types[kind])
        start, end = self._place, self._place + int(count) * (dtype.itemsize if self._binary else 1)
        if not start <= end <= len(self._data):
            raise ValueError("a section holds fewer numbers than it announces")
        self._place = end
        return self._data[start:end].view(dtype) if self._binary else self._data[start:end]

    def counted(self, kind: str) -> np.ndarray:
        """Return a list that follows its length."""
        return self.take(kind, self.take("size", 1)[0])

    def finish(self) -> None:
        """Check that nothing is left."""
        rest = self._data[self._place :]
        if rest.tobytes().strip() if self._binary else len(rest):
            raise ValueError("a section holds more numbers than it announces")


def split_sections(data: bytes) -> dict[str, bytes]:
    """Return the body of each section that describes the mesh."""
    sections: dict[str, bytes] = {}
    place = 0
    while not _BLANK.match(data, place):
        head = _HEAD.match(data, place)
        if head is None:
            raise ValueError(f"no section starts at byte {place:,}")
        name, tail = head[1].decode(), b"$End" + head[1]
        end = data.find(tail, head.end())
        if end < 0:
            raise ValueError(f"${name} has no $End{name}")
        body, place = data[head.end() : end], end + len(tail)
        if name in _WANTED and sections.setdefault(name, body) != body:
            raise ValueError(f"it has two different ${name} sections")
    return sections


def physical_names(body: bytes) -> dict[tuple[int, int], str]:
    """Return the name of each (dimension, physical tag)."""
    count, *lines = files.decode(body)[0].strip().split("\n")
    found = [match for line in lines if (match := _NAME.fullmatch(line))]
    if not len(found) == sum(bool(line.strip()) for line in lines) == int(count or 0):
        raise ValueError("$PhysicalNames does not hold as many names as it announces")
    return {(int(match[1]), int(match[2])): match[3] for match in found if match[3]}


def entity_groups(
    sections: dict[str, bytes], layout: GmshFormat
) -> dict[tuple[int, int], set[int]]:
    """Return the physical tags of each (dimension, entity) of a version 4.1 file."""
    groups: dict[tuple[int, int], set[int]] = {}
    for name in ("Entities", "PartitionedEntities"):
        if name not in sections:
            continue
        numbers, partitioned = Numbers(sections[name], layout), name != "Entities"
        if partitioned:
            numbers.take("int", 2 * int(numbers.take("size", 2)[1]))  # ghost entities
        for dimension, count in enumerate(numbers.take("size", 4)):
            for _ in range(int(count)):
                entity, parent_dimension = int(numbers.take("int", 1)[0]), dimension
                if entity < 0 or (dimension, entity) in groups:
                    raise ValueError(f"${name} is out of step")
                if partitioned:
                    parent_dimension = numbers.take("int", 2)[0]
                    numbers.counted("int")
                numbers.take("double", 6 if dimension else 3)
                tags = {abs(int(tag)) for tag in numbers.counted("int")}  # the sign only orients
                # A cut between partitions repeats the tags of what it cuts through.
                groups[dimension, entity] = tags if parent_dimension == dimension else set()
                if dimension:
                    numbers.counted("int")
        numbers.finish()
    return groups


def node_tags(body: bytes, layout: GmshFormat) -> tuple[Ints, bool]:
    """Return the numbers of the nodes, having checked the counts, and if any has parameters."""
    parametric = False
    if layout.version != "4.1":
        head, _, rest = body.partition(b"\n")
        numbers, total = Numbers(rest, layout), int(head)
        step = 7 if layout.binary else 4  # an int and three doubles
        tags = numbers.take("int", step * total)[::step]
    else:
        numbers = Numbers(body, layout)
        blocks, total, _, _ = numbers.take("size", 4)
        parts = [np.empty(0)]
        for _ in range(int(blocks)):
            dimension, _, flag = numbers.take("int", 3)
            parametric |= bool(flag == 1)
            parts.append(numbers.counted("size"))
            numbers.take("double", (3 + int(dimension) * int(flag == 1)) * len(parts[-1]))
        tags = np.concatenate(parts)
    numbers.finish()
    if (
        len(np.unique(tags)) != total
        or len(tags) != total
        or not ((tags > 0) & (tags < 2**31)).all()
    ):
        raise ValueError("its nodes are not numbered once each, from 1 to 2³¹ − 1")
    return tags.astype(np.int64), parametric


def plain_nodes(body: bytes, layout: GmshFormat) -> bytes:
    """Return $Nodes without the parameters that Mesh.SaveParametric puts after the coordinates."""

    def written(values: np.ndarray) -> bytes:
        if layout.binary:
            return values.tobytes()
        return " ".join(f"{value:.17g}" for value in values.ravel().tolist()).encode() + b"\n"

    if layout.version != "4.1":
        head, _, rest = body.partition(b"\n")
        numbers, parts = Numbers(rest, layout), [head, b"\n"]
        for _ in range(int(head)):
            parts.append(written(numbers.take("int", 7 if layout.binary else 4)))
            dimension = numbers.take("int", 2)[0]
            numbers.take("double", dimension if dimension < 3 else 0)
    else:
        numbers = Numbers(body, layout)
        counts = numbers.take("size", 4)
        parts = [written(counts)]
        for _ in range(int(counts[0])):
            header, count = numbers.take("int", 3).copy(), numbers.take("size", 1)
            width, header[2] = 3 + int(header[0]) * int(header[2] == 1), 0
            tags = numbers.take("size", count[0])
            x = numbers.take("double", width * len(tags)).reshape(-1, width)[:, :3]
            parts += [written(values) for values in (header, count, tags, x) if values.size]
    numbers.finish()
    return b"".join(parts) + b"\n" * layout.binary


def merge_runs(body: bytes) -> bytes:
    """Return binary $Elements of version 2.2 with one header for each run of like cells.

    Gmsh writes a header for every cell, and meshio reads those very slowly. Only two tags are
    kept: meshio fails if their number varies, as it does with ghost cells.
    """
    head, _, rest = body.partition(b"\n")
    numbers = np.frombuffer(rest, "i4", len(rest) // 4)
    parts, place = [head, b"\n"], 0
    while len(header := numbers[place : place + 3].tolist()) == 3:
        kind, count, tags = header
        if count != 1 or kind not in _WIDTHS or not 0 <= tags < len(numbers):
            break
        step = 4 + tags + _WIDTHS[kind]
        rows = min((len(numbers) - place) // step, 4096)
        if not rows:
            break
        table = numbers[place : place + rows * step].reshape(rows, step)
        run = np.append((table[:, :3] == header).all(axis=1), False).argmin()
        kept = np.delete(table[:run, 3:], slice(3, 1 + tags), axis=1)
        parts += [np.array([kind, run, min(tags, 2)], "i4").tobytes(), kept.tobytes()]
        place += int(run) * step
    return b"".join([*parts, rest[4 * place :]])


def check_elements(body: bytes, layout: GmshFormat, shapes: list[tuple[int, ...]]) -> None:
    """Check that the blocks that were read, of these shapes, are all that $Elements holds."""
    total = sum(count for count, _ in shapes)
    if layout.version != "4.1":
        head, _, rest = body.partition(b"\n")
        lines = total if layout.binary else rest.strip().count(b"\n") + bool(rest.strip())
        whole = int(head) == total == lines
    elif layout.binary:
        size = sum(12 + layout.size * (1 + count * (1 + width)) for count, width in shapes)
        whole = 0 <= len(body) - 4 * layout.size - size <= 2
    else:
        filled = np.frombuffer(body + b" ", "u1") > ord(" ")
        words = np.count_nonzero(filled[:-1] > filled[1:])
        whole = words == 4 + sum(4 + count * (1 + width) for count, width in shapes)
    if not whole:
        raise ValueError("$Elements does not hold as many cells as it announces")
