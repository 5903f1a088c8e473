"""The sections of a Gmsh file, and the nodes, groups and names in them."""

import re
from dataclasses import dataclass

import numpy as np

from puq_hpc.support import files
from puq_hpc.support.types import Floats, Ints

_HEAD = re.compile(rb"\s*\$(\w+)[ \t]*\r?\n")
_BLANK = re.compile(rb"[\s\x1a]*\Z")
_NAME = re.compile(r'\s*(\d+)\s+(-?\d+)\s+"?(.*?)"?\s*')
_WANTED: tuple[str, ...] = ("MeshFormat", "PhysicalNames", "Entities", "PartitionedEntities")
_WANTED += ("Nodes", "ParametricNodes", "Elements")


@dataclass(frozen=True)
class GmshFormat:
    """What $MeshFormat says."""

    version: str
    binary: bool
    size: int  # bytes of a count


class Numbers:
    """The numbers of a section, text or binary, taken in turn. `whole` ones parse faster."""

    def __init__(self, body: bytes, layout: GmshFormat, whole: bool = False) -> None:
        self._types = {"int": "i4", "size": f"u{layout.size}", "double": "f8"}
        self._binary, self._place = layout.binary, 0
        if layout.binary:
            self._data: np.ndarray = np.frombuffer(body, "u1")
        else:
            self._data = np.fromstring(body, np.int64 if whole else float, sep=" ")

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


def nodes(body: bytes, layout: GmshFormat, parametric: bool) -> tuple[Ints, Floats]:
    """Return the nodes' numbers and coordinates, without the parameters that may follow those.

    Version 2.2 has parameters only in a section of their own, which `parametric` tells of.
    """
    if layout.version == "4.1":
        numbers = Numbers(body, layout)
        blocks, total, _, _ = numbers.take("size", 4)
        labels, places = [np.empty(0)], [np.empty((0, 3))]
        for _ in range(int(blocks)):
            dimension, _, flag = numbers.take("int", 3)
            if flag not in (0, 1):
                raise ValueError("$Nodes is out of step")
            labels.append(numbers.counted("size"))
            width = 3 + int(dimension) * int(flag)
            places.append(numbers.take("double", width * len(labels[-1])).reshape(-1, width)[:, :3])
        tags, points = np.concatenate(labels), np.concatenate(places)
    else:
        head, _, rest = body.partition(b"\n")
        numbers, total = Numbers(rest, layout), int(head)
        step = 7 if layout.binary else 4  # an int and three doubles
        rows = [numbers.take("int", 0 if parametric else step * total)]
        for _ in range(total if parametric else 0):
            rows.append(numbers.take("int", step))
            dimension = numbers.take("int", 2)[0]
            numbers.take("double", dimension if dimension < 3 else 0)
        table = np.concatenate(rows).reshape(-1, step)
        tags, points = table[:, 0], table[:, 1:].copy().view(float)
    numbers.finish()
    if not len(np.unique(tags)) == len(tags) == total or not ((tags >= 1) & (tags < 2**31)).all():
        raise ValueError("its nodes are not numbered once each, from 1 to 2³¹ − 1")
    return tags.astype(np.int64), points
