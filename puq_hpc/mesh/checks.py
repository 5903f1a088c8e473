"""Faults of a mesh that would give wrong numbers without any other sign."""

import numpy as np

from puq_hpc.mesh.cells import REFERENCES, cell_centre, facet_corners, facet_rings, lattice
from puq_hpc.mesh.contacts import check_contacts
from puq_hpc.mesh.data import MeshData
from puq_hpc.mesh.geometry import chunks, determinants, in_brackets
from puq_hpc.mesh.topology import row_keys
from puq_hpc.support.errors import InputError
from puq_hpc.support.types import Floats, Ints


def check_cells(mesh: MeshData, source: str) -> None:
    """Refuse cells whose Jacobian vanishes or changes sign. Either orientation will do."""
    shape = REFERENCES[mesh.cell]
    affine = shape.simplex and mesh.order == 1
    points = cell_centre(mesh.cell) if affine else lattice(mesh.cell, 2 * mesh.order)
    flat, tangled = (np.zeros(len(mesh.cells), dtype=bool) for _ in range(2))
    for part in chunks(mesh, len(points)):
        values = determinants(mesh, points, part)
        mean = values.mean(axis=1)
        box = np.ptp(mesh.nodes[mesh.cells[part].T], axis=0).prod(axis=1)
        repeats = (np.diff(np.sort(mesh.cells[part]), axis=1) == 0).any(axis=1)
        flat[part] = repeats | (np.abs(values).max(axis=1) <= 1e-13 * box)
        # A zero at a corner is sound: a straight angle, or a quarter-point cell at a crack.
        tangled[part] = (values * np.sign(mean)[:, None]).min(axis=1) < -1e-8 * np.abs(mean)
        tangled[part] |= np.abs(mean) <= 1e-13 * box
    if flat.any():
        size = ("length", "area", "volume")[mesh.dimension - 1]
        raise InputError(
            f"{source}: {_cells(mesh, flat)} degenerate, with no {size} or a node used twice. "
            "Mesh again, after merging points of the geometry that coincide."
        )
    if tangled.any():
        cure = "Mesh.HighOrderOptimize = 2" if mesh.order == 2 else "Mesh.Smoothing = 10"
        raise InputError(
            f"{source}: {_cells(mesh, tangled)} tangled: the Jacobian changes sign inside. "
            f"Mesh again with smaller or smoothed cells there (in Gmsh, {cure})."
        )
    is_vertex = np.zeros(len(mesh.nodes), dtype=bool)
    is_vertex[mesh.cells[:, : shape.vertices]] = True
    if (hanging := is_vertex[mesh.cells[:, shape.vertices :]].any(axis=1)).any():
        raise InputError(
            f"{source}: {_cells(mesh, hanging)} joined to a neighbour's corner in mid-side. "
            "Export a conforming mesh, without hanging nodes."
        )


def check_facets(mesh: MeshData, source: str) -> None:
    """Refuse cells that overlap, and warn of parts that touch but are not joined."""
    local = facet_rings(mesh.cell)
    facets = mesh.cells[:, local].reshape(-1, local.shape[1])
    _, number, counts = np.unique(row_keys(np.sort(facets)), False, True, True)
    turns = np.bincount(number, weights=_orientations(mesh, local).ravel())
    overlaps = ((counts > 2) | (np.abs(turns) > 1))[number].reshape(-1, len(local)).any(axis=1)
    if overlaps.any():
        raise InputError(
            f"{source}: {_cells(mesh, overlaps)} tangled, lying over a neighbour. Mesh again; "
            "where shapes overlap, cut them first (in Gmsh, BooleanFragments)."
        )
    check_contacts(mesh, *np.divmod(np.flatnonzero(counts[number] == 1), len(local)), source)


def _orientations(mesh: MeshData, local: Ints) -> Floats:
    """Return ±1 for each side of each cell; the two cells at a facet differ unless they overlap.

    It is the orientation of the facet's least vertex, its neighbours in the facet in ascending
    order, and a point inside the cell.
    """
    corners, centre = facet_corners(mesh.cell), cell_centre(mesh.cell)
    parts = [determinants(mesh, centre, part) for part in chunks(mesh, 1)]
    signs = np.sign(np.concatenate(parts)).repeat(len(local), axis=1)
    for index, side in enumerate(local):
        signs[:, index] *= np.sign(np.linalg.det(corners[index, : mesh.dimension] - centre))
        if mesh.dimension == 2:
            signs[:, index] *= np.sign(mesh.cells[:, side[1]] - mesh.cells[:, side[0]])
        elif mesh.dimension == 3:
            ring = mesh.cells[:, side]
            rows, least = np.arange(len(ring)), ring.argmin(axis=1)
            signs[:, index] *= np.sign(ring[rows, least - 1] - ring[rows, (least + 1) % len(side)])
    return signs


def _cells(mesh: MeshData, faulty: np.ndarray) -> str:
    place, count = in_brackets(mesh.nodes[mesh.cells[faulty.argmax()]].mean(axis=0)), faulty.sum()
    return f"the cell at {place} is" if count == 1 else f"{count:,} cells, first at {place}, are"
