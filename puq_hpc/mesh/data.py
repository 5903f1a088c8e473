"""A mesh as plain arrays. Importing this loads no DOLFINx."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from puq_hpc.support.types import Floats, Ints

type CellType = Literal["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]


@dataclass(frozen=True, eq=False)
class MeshData:
    """Nodes, cells and tags. Every node is used, and cells have the dimension of the space."""

    cell: CellType
    order: int  # of the geometry: 1 straight, 2 curved
    nodes: Floats  # (nodes, dimension)
    cells: Ints  # (cells, nodes of a cell), in Basix's order
    regions: Mapping[int, Ints] = field(default_factory=dict)  # tag → cells; they may overlap
    facets: Mapping[int, Ints] = field(default_factory=dict)  # tag → (facets, their vertices)
    region_names: Mapping[str, int] = field(default_factory=dict)
    facet_names: Mapping[str, int] = field(default_factory=dict)
    file_nodes: Ints | None = None  # each node's row in the file, if unused ones were dropped
    file_node_count: int | None = None  # the file's rows, with `file_nodes`

    @property
    def dimension(self) -> int:
        """Return 1, 2 or 3."""
        return self.nodes.shape[1]
