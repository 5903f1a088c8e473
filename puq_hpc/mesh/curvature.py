"""The refined mesh, with its new nodes on the smooth shape that a faceted boundary samples."""

from dataclasses import replace

import numpy as np

from puq_hpc.mesh.cells import facet_rings, node_numbers, reference_nodes
from puq_hpc.mesh.data import MeshData
from puq_hpc.mesh.geometry import determinants, facet_normals, unit
from puq_hpc.mesh.refine import child_nodes, refine
from puq_hpc.mesh.sagittas import STRAIGHT, curve_sagittas, surface_sagittas
from puq_hpc.mesh.topology import neighbours
from puq_hpc.support.types import Bools, Floats, Ints

_LEAST_JACOBIAN = 0.1  # of a moved cell, as a part of what it was
_HALVINGS = 6


def smoothed(mesh: MeshData) -> MeshData | None:
    """Return `refine(mesh)` with its new boundary nodes on a smooth shape through the old ones.

    Interfaces between regions count as boundary. Straight parts, corners and edges stay. Return
    None if nothing looks like a sampled curve or surface. If the cells are curved, the shape
    passes through all their nodes.
    """
    if mesh.dimension == 1:
        return None
    fine = refine(mesh) if mesh.order == 2 else None  # its vertices are all the nodes of `mesh`
    straight = fine or mesh
    owners, sides = _outline(straight)
    rings = facet_rings(mesh.cell)
    facets = straight.cells[owners[:, None], rings[sides]]
    if mesh.dimension == 2:
        sagittas = curve_sagittas(mesh.nodes, facets)[0][:, None]
    else:
        sagittas = surface_sagittas(mesh.nodes, facets)
    if not (bulges := sagittas.any(axis=2)).any():
        return None
    places = _midpoints(reference_nodes(mesh.cell, 1)[rings])[:, : sagittas.shape[1]]
    slots = node_numbers(mesh.cell, 2, places)[sides]
    if fine is None:
        fine = refine(mesh)
        children = node_numbers(mesh.cell, 2, child_nodes(mesh.cell, 1)).ravel()
        slots = np.unique(children, return_index=True)[1][slots]  # among all the children's nodes
        new = fine.cells.reshape(len(mesh.cells), -1)[owners[:, None], slots]
    else:
        new = fine.cells[owners[:, None], slots]
        risen = fine.nodes[new] - _midpoints(mesh.nodes[facets])[:, : sagittas.shape[1]]
        up = unit(sagittas[bulges])
        sagittas[bulges] -= (risen[bulges] * up).sum(axis=1, keepdims=True) * up
    shifts, normals = np.zeros_like(fine.nodes), np.zeros_like(fine.nodes)
    facing = facet_normals(mesh.nodes[facets])[:, None]
    shifts[new], normals[new] = sagittas, facing
    settled = np.arange(len(fine.nodes)) < len(mesh.nodes)
    settled[new[bulges | (np.abs((normals[new] * facing).sum(axis=2)) < np.cos(STRAIGHT))]] = True
    return _moved(fine, shifts, settled, normals)


def _outline(mesh: MeshData) -> tuple[Ints, Ints]:
    """Return a cell and its side for each facet of the boundary, or between two regions."""
    across = neighbours(mesh)
    kind = np.zeros(len(mesh.cells), dtype=np.int64)  # equal for cells in the same regions
    for cells in mesh.regions.values():
        kind[cells] = kind.max() + 1 + np.unique(kind[cells], return_inverse=True)[1]
    owners, sides = np.nonzero((across < 0) | (kind[:, None] < kind[across]))
    return owners, sides


def _midpoints(facets: Floats) -> Floats:
    """Return the midpoints of the edges of `facets` (n, vertices in turn, d), then their own."""
    edges = (facets + np.roll(facets, -1, axis=1)) / 2
    return np.hstack([edges, facets.mean(axis=1, keepdims=True)])


def _moved(fine: MeshData, shifts: Floats, settled: Bools, normals: Floats) -> MeshData:
    """Return `fine` with its nodes shifted, and no cell crushed.

    Where cells are thinner than the shift, as in a boundary layer, the nodes that are not
    `settled` follow the nearest that is, layer by layer; on a plane face they slide across its
    `normals`. If that fails, the shift is cut down.
    """
    from scipy.spatial import KDTree

    cuts = np.zeros(len(shifts), dtype=int)
    changed: Ints = np.flatnonzero(shifts.any(axis=1))
    crushed = np.zeros(len(fine.cells), dtype=bool)
    while True:
        moved = replace(fine, nodes=fine.nodes + shifts)
        near = np.flatnonzero(np.isin(fine.cells, changed).any(axis=1))
        crushed[near] = _crushed(fine, moved, near)
        if not len(bad := np.flatnonzero(crushed)):
            return moved
        touched = np.unique(fine.cells[bad])
        if len(changed := touched[~settled[touched]]):
            around = np.unique(fine.cells[np.isin(fine.cells, touched).any(axis=1)])
            leaders = around[settled[around]]
            nearest = leaders[KDTree(fine.nodes[leaders]).query(fine.nodes[changed])[1]]
            shift, normal = shifts[nearest], normals[changed]
            shifts[changed] = shift - (shift * normal).sum(axis=1, keepdims=True) * normal
            settled[changed] = True
        else:
            changed = touched
            cuts[changed] += 1
            shifts[changed] *= np.where(cuts[changed] > _HALVINGS, 0, 0.5)[:, None]


def _crushed(fine: MeshData, moved: MeshData, cells: Ints) -> Bools:
    points = reference_nodes(fine.cell, 2 if fine.cell == "hexahedron" else fine.order)
    before, after = determinants(fine, points, cells), determinants(moved, points, cells)
    mean = before.mean(axis=1, keepdims=True)
    return (after / mean < _LEAST_JACOBIAN * before / mean - 1e-9).any(axis=1)
