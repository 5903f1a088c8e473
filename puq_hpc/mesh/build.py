"""From nodes and cells as other programs store them to a checked `MeshData`."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from puq_hpc.mesh.cells import REFERENCES, basis, node_numbers, reference_nodes
from puq_hpc.mesh.checks import check_cells, check_facets
from puq_hpc.mesh.data import MeshData
from puq_hpc.mesh.topology import distinct_rows, facet_owners
from puq_hpc.support.errors import InputError
from puq_hpc.support.notices import warn
from puq_hpc.support.types import Floats, Ints


def build(raw: MeshData, source: str) -> MeshData:
    """Return `raw` without unused nodes and axes or repeated cells, or say why it is unfit.

    Nodes and cells keep their order. Messages start with `source`.
    """
    for indices in (raw.cells, *raw.facets.values()):
        if indices.size and not 0 <= indices.min() <= indices.max() < len(raw.nodes):
            raise InputError(
                f"{source}: is damaged: a cell names a node that is missing. Export the mesh again."
            )
    first, cell_number = distinct_rows(np.sort(raw.cells[:, : REFERENCES[raw.cell].vertices]))
    used = np.zeros(len(raw.nodes), dtype=bool)
    used[raw.cells[first]] = True
    node_number = np.where(used, np.cumsum(used) - 1, -1)
    mesh = replace(
        raw,
        nodes=_flatten(raw.nodes[used], REFERENCES[raw.cell].dimension, source),
        cells=np.ascontiguousarray(node_number[raw.cells[first]]),
        regions={int(tag): np.unique(cell_number[part]) for tag, part in raw.regions.items()},
        file_nodes=None if used.all() else np.flatnonzero(used),
        file_node_count=None if used.all() else len(used),
    )
    check_cells(mesh, source)
    check_facets(mesh, source)
    if mesh.cell == "tetrahedron":
        mesh = replace(mesh, cells=_shortest_diagonals(mesh))
    facets = {int(tag): node_number[part] for tag, part in raw.facets.items()}
    return replace(mesh, facets=_true_facets(mesh, facets, source))


def _flatten(nodes: Floats, dimension: int, source: str) -> Floats:
    """Return the first `dimension` coordinates; the others must be constant."""
    if not np.isfinite(nodes).all() or np.abs(nodes).max() > 1e50:
        raise InputError(
            f"{source}: is damaged: a node's coordinate is not a number, or is beyond 1e50. "
            "Export the mesh again."
        )
    spans = np.array([np.ptp(axis) for axis in nodes.T])
    if len(spans) < dimension:
        raise InputError(
            f"{source}: has {dimension}D cells, but nodes with {len(spans)} coordinates. "
            "Export the mesh again."
        )
    if (spans[dimension:] > 1e-9 * spans.max()).any():
        kind, place, group = (
            ("line", "along the x axis", "Surface"),
            ("surface", "in a plane z = constant", "Volume"),
        )[dimension - 1]
        raise InputError(
            f"{source}: its cells form a {kind} that does not lie {place}. Rotate a "
            f"{dimension}D domain there. For a {dimension + 1}D domain, mesh its inside too "
            f"(in Gmsh, define a Physical {group} and run gmsh -{dimension + 1})."
        )
    return np.ascontiguousarray(nodes[:, :dimension], dtype=float)


def _shortest_diagonals(mesh: MeshData) -> Ints:
    """Return the tetrahedra turned so that refinement cuts each along its shortest diagonal."""
    turns = np.array([[0, 1, 2, 3], [0, 2, 3, 1], [0, 3, 1, 2]])
    x = [mesh.nodes[vertex] - mesh.nodes[mesh.cells[:, 0]] for vertex in mesh.cells.T[:4]]
    lengths = np.array([((x[a] + x[c] - x[b] - x[d]) ** 2).sum(axis=1) for a, b, c, d in turns])
    best = (lengths <= lengths.min(axis=0) * (1 + 1e-6)).argmax(axis=0)
    weights = basis(mesh.cell, 1, reference_nodes(mesh.cell, mesh.order))
    orders = node_numbers(mesh.cell, mesh.order, weights @ reference_nodes(mesh.cell, 1)[turns])
    return np.take_along_axis(mesh.cells, orders[best], axis=1)


def _true_facets(mesh: MeshData, tagged: Mapping[int, Ints], source: str) -> dict[int, Ints]:
    """Return each tag's facets once, without those that are no side of a cell."""
    if not tagged:
        return {}
    every = np.concatenate(list(tagged.values()))
    true = (every >= 0).all(axis=1)
    true[true] = facet_owners(mesh, every[true])[0] >= 0
    ends = np.cumsum([len(part) for part in tagged.values()])
    facets = {}
    for (tag, part), keep in zip(tagged.items(), np.split(true, ends[:-1]), strict=True):
        if not keep.all():
            name = next((repr(name) for name, n in mesh.facet_names.items() if n == tag), tag)
            warn(
                f"{source}: {(~keep).sum():,} of the {len(part):,} facets tagged {name} are no "
                "side of any cell, and are left out. If they belong to the domain, embed them "
                "in it and mesh again."
            )
        if keep.any():
            facets[tag] = part[keep][distinct_rows(np.sort(part[keep]))[0]]
    return facets
