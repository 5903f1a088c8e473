"""Cells as mesh files hold them: blocks of one shape, with the nodes in VTK's order."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from puq_hpc.mesh.cells import REFERENCES, centres, entities, node_numbers
from puq_hpc.mesh.data import CellType
from puq_hpc.mesh.topology import distinct_rows
from puq_hpc.support.errors import InputError
from puq_hpc.support.types import Floats, Ints

# VTK's nodes, each named by the Basix vertices that it is the centre of. Lower orders are prefixes.
_VTK = {
    "interval": "0 1 01",
    "triangle": "0 1 2 01 12 02",
    "quadrilateral": "0 1 3 2 01 13 23 02 0123",
    "tetrahedron": "0 1 2 3 01 12 02 03 13 23",
    "hexahedron": "0 1 3 2 4 5 7 6 01 13 23 02 45 57 67 46 04 15 37 26 "
    "0246 1357 0145 2367 0123 4567 01234567",
}
SHAPES = {  # dimension and vertices
    "point": (0, 1),
    "prism": (3, 6),
    "pyramid": (3, 5),
    **{str(cell): (shape.dimension, shape.vertices) for cell, shape in REFERENCES.items()},
}


@dataclass(frozen=True, eq=False)
class CellBlock:
    """Cells of one shape. A mesh's own cells and its tagged facets both come as blocks."""

    shape: str  # a CellType, "point", "prism" or "pyramid"
    cells: Ints
    points: Floats | None  # what `cells` index; None for the nodes of a mesh in another file
    tags: Mapping[int, Ints] = field(default_factory=dict)  # tag → rows of `cells`

    @property
    def dimension(self) -> int:
        """Return 0, 1, 2 or 3."""
        return SHAPES[self.shape][0]

    @property
    def vertices(self) -> Ints:
        """Return the cells without their higher-order nodes."""
        return self.cells[:, : SHAPES[self.shape][1]]


@dataclass(frozen=True)
class Contents:
    """What a file holds."""

    blocks: list[CellBlock]
    names: Mapping[tuple[int, int], str]  # (dimension, tag) → name
    labels: list[CellBlock] = field(default_factory=list)  # these add tags, but no cells


def rows_by_value(values: Ints) -> dict[int, Ints]:
    """Return where each value occurs."""
    order = np.argsort(values, kind="stable")
    tags, starts = np.unique(values[order], return_index=True)
    return dict(zip(map(int, tags), np.split(order, starts[1:]), strict=False))


def numbered(
    blocks: list[CellBlock], members: Sequence[Mapping[str, Ints]], names: list[str]
) -> Contents:
    """Return blocks with the rows of each named group, tagged 1, 2, … in the order of `names`."""
    tags = {name: tag for tag, name in enumerate(names, start=1)}
    tagged = [
        replace(block, tags={tags[name]: rows for name, rows in groups.items() if len(rows)})
        for block, groups in zip(blocks, members, strict=True)
        if len(block.cells)
    ]
    return Contents(tagged, {(b.dimension, tag): names[tag - 1] for b in tagged for tag in b.tags})


def damaged(source: object, cause: object) -> InputError:
    """Return the error for a file that is not what its format promises."""
    return InputError(f"{source}: is cut short or damaged: {cause}. Copy or export it again.")


def vtk_order(cell: CellType, order: int) -> Ints:
    """Return Basix's number for each of VTK's nodes."""
    numbers = node_numbers(cell, 2, centres(cell, _VTK[cell]))
    return numbers[: REFERENCES[cell].vertices] if order == 1 else numbers


def to_basix(cell: CellType, nodes: Floats, cells: Ints, source: str) -> tuple[int, Floats, Ints]:
    """Return the order, nodes and cells; cells of 8 or 20 nodes gain their missing ones."""
    words, width = entities(_VTK[cell]), cells.shape[1]
    order = 1 if width == REFERENCES[cell].vertices else 2
    if order == 2 and width == sum(len(word) <= 2 for word in words):
        nodes, cells = _complete(words, nodes, cells)
    elif order == 2 and width != len(words):
        raise InputError(
            f"{source}: has {cell} cells of {width} nodes, and only first and second order "
            "are supported. Mesh again with order 2 (gmsh -order 2); domain.degree may still be 3."
        )
    return order, nodes, cells[:, np.argsort(vtk_order(cell, order))]


def _complete(words: list[list[int]], nodes: Floats, cells: Ints) -> tuple[Floats, Ints]:
    """Add face and cell centres where the serendipity map puts them, so the shape is kept."""
    known = words[: cells.shape[1]]
    for size, edge_weight in ((4, 1 / 2), (8, 1 / 4)):
        inside = [
            [k for k, node in enumerate(known) if set(node) <= set(word)]
            for word in words
            if len(word) == size
        ]
        if inside:
            around = cells[:, inside].reshape(-1, len(inside[0]))  # vertices, then mid-edges
            first, new = distinct_rows(np.sort(around[:, :size]))
            weights = np.where(np.arange(around.shape[1]) < size, -1 / 4, edge_weight)
            x = nodes[around[first]]
            cells = np.hstack([cells, len(nodes) + new.reshape(len(cells), -1)])
            nodes = np.vstack([nodes, x[:, 0] + weights @ (x - x[:, :1])])
    return nodes, cells
