"""Parts of a mesh that overlap, or touch without being joined.

Either shows at the boundary. Just inside it, no point may lie in a second cell; just outside it,
no point should lie in any.
"""

from dataclasses import replace

import numpy as np

from puq_hpc.mesh.cells import REFERENCES, basis, cell_facets, gradients, reference_nodes
from puq_hpc.mesh.data import MeshData
from puq_hpc.mesh.geometry import in_brackets
from puq_hpc.mesh.search import holders
from puq_hpc.mesh.topology import components, row_keys
from puq_hpc.support.errors import InputError
from puq_hpc.support.notices import warn
from puq_hpc.support.types import Floats, Ints

_DEPTH = 0.02  # of the way to a cell's middle; a shallower overlap counts as touching
_GAP = 1e-4  # of a cell's thickness; a narrower gap counts as touching
_THINNEST = 1e-11  # of the mesh's extent; in a thinner cell, rounding decides where a point is
_MERGE = "(in Gmsh, BooleanFragments or Coherence)"


def check_contacts(mesh: MeshData, cells: Ints, sides: Ints, source: str) -> None:
    """Refuse overlaps, and warn of unjoined pieces, slits and hanging nodes.

    `cells` and `sides` give the facets that belong to one cell only.
    """
    origin, extent = mesh.nodes.min(axis=0), np.ptp(mesh.nodes, axis=0).max()
    scaled = replace(mesh, nodes=(mesh.nodes - origin) / extent)
    facets = mesh.cells[cells[:, None], cell_facets(mesh.cell)[sides]]
    points, facet, thickness = _probes(scaled, cells, sides, facets)
    touches = []
    for rows, others in holders(scaled, points, cells[facet]):
        sound = thickness[facet[rows]] > _THINNEST
        rows, others = rows[sound], others[sound]
        if len(inner := rows[rows >= len(facets)]):
            place = in_brackets(origin + extent * points[inner[0]])
            raise InputError(
                f"{source}: its cells overlap, as at {place}, so part of the domain would count "
                "twice. Cut the shapes against each other (in Gmsh, BooleanFragments), or remove "
                "the doubled one, and mesh again."
            )
        touches += [np.column_stack([rows, others])] if len(rows) else []
    if touches:
        rows, others = np.unique(np.concatenate(touches), axis=0).T
        tolerance = _DEPTH * extent * thickness[rows]
        _warn_of_touches(mesh, facets[rows], others, tolerance, source)
    else:
        _warn_of_twins(mesh.nodes[np.unique(facets)], source)


def _probes(mesh: MeshData, cells: Ints, sides: Ints, facets: Ints) -> tuple[Floats, Ints, Floats]:
    """Return points, the facet of each, and the thickness of each facet's cell.

    The points lie just outside each facet, then just inside each, then beside each vertex.
    """
    corners, local = reference_nodes(mesh.cell, 1), cell_facets(mesh.cell)
    middle = _off_centre(corners)
    outer, inner = np.empty((2, len(cells), mesh.dimension))
    beside, thickness = np.empty((*facets.shape, mesh.dimension)), np.empty(len(cells))
    for side, vertices in enumerate(corners[local]):
        these = np.flatnonzero(sides == side)
        x, spot = mesh.nodes[mesh.cells[cells[these]]], _off_centre(vertices)
        places = np.vstack([spot, vertices])
        images = basis(mesh.cell, mesh.order, places + _DEPTH * (middle - places)) @ x
        inner[these], beside[these] = images[:, 0], images[:, 1:]
        jacobians = gradients(mesh.cell, mesh.order, spot[None]) @ x
        tangents = (vertices[1 : mesh.dimension] - vertices[0]) @ jacobians
        normals = np.linalg.qr(tangents.mT, mode="complete")[0][..., -1]
        outwards = np.sign((normals * ((spot - middle) @ jacobians)).sum(axis=1))
        thickness[these] = np.linalg.svd(jacobians, compute_uv=False)[:, -1]
        step = (_GAP * outwards * thickness[these])[:, None] * normals
        outer[these] = (basis(mesh.cell, mesh.order, spot[None]) @ x)[:, 0] + step
    first, every = np.unique(facets, return_index=True)[1], np.arange(len(cells))
    points = np.vstack([outer, inner, beside.reshape(-1, mesh.dimension)[first]])
    return points, np.concatenate([every, every, first // facets.shape[1]]), thickness


def _off_centre(vertices: Floats) -> Floats:
    """Return a point near the centre, but on no line that a regular mesh is likely to have."""
    return np.average(vertices, axis=0, weights=np.log(np.arange(len(vertices)) + 5))


def _warn_of_touches(
    mesh: MeshData, facets: Ints, others: Ints, tolerance: Floats, source: str
) -> None:
    """Warn once of each way in which `facets` lie against the cells `others`."""
    corners = mesh.cells[:, : REFERENCES[mesh.cell].vertices]
    hubs = corners[:, 0].repeat(corners.shape[1])
    piece = components(len(mesh.nodes), hubs, corners.ravel())
    here, there = piece[facets[:, 0]], piece[corners[others, 0]]
    offsets = mesh.nodes[facets][:, :, None] - mesh.nodes[corners[others]][:, None]
    matched = np.abs(offsets).max(axis=3).min(axis=2).max(axis=1) <= tolerance
    apart = here != there
    count = len(np.union1d(here[apart], there[apart]))
    for found, fault, cure in (
        (
            apart,
            f"has {count:,} pieces that touch without being joined",
            f"Unless that is meant, merge them {_MERGE} and mesh again.",
        ),
        (
            ~apart & matched,
            "is cut open where separate nodes coincide",
            f"Unless a slit is meant, merge them {_MERGE} and mesh again.",
        ),
        (
            ~apart & ~matched,
            "has hanging nodes, or neighbouring cells whose sides do not match",
            "Unless a slit is meant, export a conforming mesh.",
        ),
    ):
        if found.any():
            place = in_brackets(mesh.nodes[facets[found.argmax()]].mean(axis=0))
            warn(
                f"{source}: the mesh {fault}, as near {place}. Both sides count as boundary "
                f"there, and nothing flows from one to the other. {cure}"
            )


def _warn_of_twins(outer: Floats, source: str) -> None:
    """Warn of separate nodes at one place, where parts meet in no more than points or edges."""
    grid = np.rint((outer - outer.min(axis=0)) * (1e10 / np.ptp(outer, axis=0)))
    _, first, copies = np.unique(row_keys(grid.astype(np.int64)), True, False, True)
    if len(twins := first[copies > 1]):
        warn(
            f"{source}: separate nodes coincide at {len(twins):,} place(s), such as "
            f"{in_brackets(outer[twins[0]])}, so the domain is cut open there. Unless a slit is "
            f"meant, merge them {_MERGE} and mesh again."
        )
