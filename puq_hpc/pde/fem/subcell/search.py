"""Find the cells in which an expression is not resolved, settling most of them in blocks."""

import itertools
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from puq_hpc.expressions.enclosure import Enclosure, always_resolved, enclose
from puq_hpc.expressions.programs import Program
from puq_hpc.mesh.cells import reference_nodes
from puq_hpc.mesh.data import MeshData
from puq_hpc.mesh.geometry import hulls
from puq_hpc.support.types import Bools, Floats, Ints

_INSET = 1e-8  # a jump along a side is in neither of its cells, whatever the rounding
_BLOCK = 64  # cells
_AT_ONCE = 8192  # hulls, to stay in the cache
_BOXES: WeakKeyDictionary[MeshData, Floats] = WeakKeyDictionary()


def bounding_box(mesh: MeshData) -> Floats:
    """Return the corners of the box around the mesh's nodes."""
    if mesh not in _BOXES:
        _BOXES[mesh] = _boxes(mesh.nodes.min(axis=0)[None], mesh.nodes.max(axis=0)[None])[0]
    return _BOXES[mesh]


def enclose_within(
    program: Program, j: int, mesh: MeshData, cells: Ints, reference: Floats
) -> Enclosure:
    """Return the enclosure on hulls (cells, vertices, d) in those cells' reference coordinates."""
    parts: list[dict[str, Any]] = []
    for start in range(0, max(len(cells), 1), _AT_ONCE):
        rows = slice(start, start + _AT_ONCE)
        corners = reference[rows]
        corners = corners + _INSET * (corners.mean(axis=1, keepdims=True) - corners)
        found = enclose(program, j, *hulls(mesh, cells[rows], corners), bounding_box(mesh))
        inset = found.interface - found.interface.mean(axis=1, keepdims=True)
        parts.append(vars(found) | {"interface": found.interface + _INSET * inset})
    whole: list[Any] = [np.concatenate([part[name] for part in parts]) for name in parts[0]]
    return Enclosure(*whole)


class CellSearch:
    """Searches one mesh, for any expressions."""

    def __init__(self, mesh: MeshData) -> None:
        self.mesh = mesh

    def local(self, program: Program, numbers: Ints) -> Bools:
        """Return for each j whether it jumps, or changes over a small part of the mesh."""
        found = np.zeros(len(numbers), dtype=bool)
        if not always_resolved(program):
            boxes = self._grid
            for rows in np.array_split(np.arange(len(numbers)), len(numbers) // 128 + 1):
                js, tiled = np.repeat(numbers[rows], len(boxes)), np.tile(boxes, (len(rows), 1, 1))
                resolved = enclose(program, js, tiled, 0.0, bounding_box(self.mesh)).resolved
                found[rows] = ~resolved.reshape(len(rows), len(boxes)).all(axis=1)
        return found

    def unresolved(self, program: Program, j: int, among: Bools | None = None) -> Ints:
        """Return the cells in which a Gauss rule may miss something, in ascending order."""
        order, boxes = self._blocks
        open_blocks = np.flatnonzero(
            ~enclose(program, j, boxes, 0.0, bounding_box(self.mesh)).resolved
        )
        rows = np.add.outer(_BLOCK * open_blocks, np.arange(_BLOCK)).ravel()
        cells = np.sort(order[rows[rows < len(order)]])
        cells = cells if among is None else cells[among[cells]]
        corners = reference_nodes(self.mesh.cell, 1)
        reference = np.broadcast_to(corners, (len(cells), *corners.shape))
        return cells[~enclose_within(program, j, self.mesh, cells, reference).resolved]

    @cached_property
    def _grid(self) -> Floats:
        """Return 64 boxes that cover the mesh."""
        nodes, d = self.mesh.nodes, self.mesh.dimension
        count = round(64 ** (1 / d))
        margin = np.ptp(nodes, axis=0) * (0.05 if self.mesh.order > 1 else 0)
        low, size = nodes.min(axis=0) - margin, (np.ptp(nodes, axis=0) + 2 * margin) / count
        starts = low + size * np.array(list(itertools.product(range(count), repeat=d)))
        return _boxes(starts, starts + size)

    @cached_property
    def _blocks(self) -> tuple[Ints, Floats]:
        """Return the cells in Morton's order, and a box around each run of them."""
        mesh, d = self.mesh, self.mesh.dimension
        points = mesh.nodes[mesh.cells.T]
        low, high = points.min(axis=0), points.max(axis=0)
        margin = (0.5 if mesh.order > 1 else -_INSET / 8) * (high - low)
        bits = 30 // d
        grid = ((low - low.min(axis=0)) / np.ptp(mesh.nodes, axis=0).max() * 2**bits).astype(int)
        code = sum((grid[:, i] >> b & 1) << (d * b + i) for b in range(bits) for i in range(d))
        order, starts = np.argsort(code, kind="stable"), np.arange(0, len(low), _BLOCK)
        low, high = (low - margin)[order], (high + margin)[order]
        return order, _boxes(np.minimum.reduceat(low, starts), np.maximum.reduceat(high, starts))


def _boxes(low: Floats, high: Floats) -> Floats:
    corners = np.array(list(itertools.product((False, True), repeat=low.shape[1])))
    return np.where(corners, high[:, None], low[:, None])
