"""The Karhunen–Loève expansion of a case's covariance, and its values at a mesh's nodes."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from puq_hpc.case.records import Covariance
from puq_hpc.fields.binning import Quadrature, binned, midpoints
from puq_hpc.fields.covariances import Matern
from puq_hpc.fields.karhunen_loeve import ANCHORS, karhunen_loeve
from puq_hpc.fields.kriging import Kriging
from puq_hpc.fields.matern_modes import anchor_kernel, matern_modes
from puq_hpc.fields.spectrum import TOO_FINE, Expansion
from puq_hpc.mesh.cells import basis, lattice, reference_nodes
from puq_hpc.mesh.data import MeshData
from puq_hpc.mesh.geometry import cell_volumes, determinants, mesh_quadrature
from puq_hpc.mesh.refine import refine
from puq_hpc.parallel.collective import collective_errors
from puq_hpc.parallel.communicators import Comm
from puq_hpc.parallel.node_array import node_array
from puq_hpc.support import memory
from puq_hpc.support.errors import InputError
from puq_hpc.support.notices import warn
from puq_hpc.support.types import Floats, Ints, Progress

_BLOCK = 4096  # nodes that are evaluated together, on any number of ranks
_PIECES = 2**14  # no cell of the expansion's quadrature holds more of the domain than one in these


def expand(
    source: Covariance,
    mesh: MeshData,
    precision: float,
    kriging: Kriging | None,
    legacy: bool,
    progress: Progress,
) -> Expansion:
    """Return the modes on the mesh's domain; with `legacy`, the very ones of release 0.1.0."""
    kernel, terms, share = source.kernel, source.count, source.share
    if isinstance(kernel, Matern) and not legacy:
        domain = _domain(source, mesh)
        if found := matern_modes(
            kernel,
            domain,
            terms=terms,
            share=share,
            precision=precision,
            kriging=kriging,
            progress=progress,
        ):
            return found
        # No eigenvalue is above ∫k, which is at most 8π σ² Πℓ. A quadrature point that weighs more
        # passes for a mode, and the error estimate, which has the same points, agrees.
        reach = 8 * np.pi * np.prod(np.broadcast_to(kernel.length, mesh.dimension))
        if cell_volumes(mesh).sum() > 8 * ANCHORS[-1] * reach:
            raise InputError(TOO_FINE)
    return karhunen_loeve(
        anchor_kernel(kernel, np.inf, kriging),
        *even_quadrature(mesh),
        terms=terms,
        share=share,
        length=source.length,
        rotation=source.rotation,
        precision=precision,
        whole=not legacy,
        progress=progress,
    )


def _domain(source: Covariance, mesh: MeshData) -> Callable[[int], Quadrature]:
    """Return the map from a count to a quadrature. That of a box keeps the box's symmetries."""
    low, high = mesh.nodes.min(axis=0), mesh.nodes.max(axis=0)
    if not source.rotation and abs(cell_volumes(mesh).sum() / (high - low).prod() - 1) < 1e-9:
        return partial(midpoints, low, high, length=source.length)
    return partial(binned, *even_quadrature(mesh), length=source.length, rotation=source.rotation)


def even_quadrature(mesh: MeshData) -> tuple[Floats, Floats]:
    """Return a quadrature that is dense everywhere: large cells are cut up first."""
    mesh, parts, limit = replace(mesh, regions={}, facets={}), [], 0.0
    while len(mesh.cells):
        points, weights = mesh_quadrature(mesh, 1 if len(mesh.cells) > 16 * _PIECES else 2)
        volumes = weights.reshape(len(mesh.cells), -1).sum(axis=1)
        limit = limit or 1.001 * volumes.sum() / _PIECES
        small = np.repeat(volumes <= limit, len(weights) // len(volumes))
        parts.append((points[small], weights[small]))
        mesh = replace(mesh, cells=mesh.cells[volumes > limit])
        mesh = refine(mesh) if len(mesh.cells) else mesh
    return np.concatenate([p for p, _ in parts]), np.concatenate([w for _, w in parts])


def at_nodes(
    function: Callable[[Floats], Floats],
    rows: int,
    nodes: Floats,
    comm: Comm,
    progress: Progress,
    changes: tuple[Ints, Floats] | None = None,
) -> Floats:
    """Return a function's rows at the nodes, with `changes` in some columns. Collective.

    Each rank computes one block a round, and the ranks of a node hold a large result once.
    """
    shape = rows, len(nodes)
    with collective_errors(comm):
        require_modes(*shape, each_rank=False)
    values, writes = node_array(shape, comm)
    with collective_errors(comm):
        if values is None:
            require_modes(*shape)
            values = np.empty(shape)
    for first in range(0, len(nodes), _BLOCK * comm.size):
        starts = range(first, min(first + _BLOCK * comm.size, len(nodes)), _BLOCK)
        with collective_errors(comm):
            progress("modes at the nodes", first, len(nodes))
            own = nodes[first + _BLOCK * comm.rank :][:_BLOCK]
            mine = np.ascontiguousarray(function(own)) if len(own) else np.empty(0)
        for rank, start in enumerate(starts):
            part = values[:, start : start + _BLOCK]
            block = mine if rank == comm.rank else np.empty(part.shape)
            comm.Bcast(block, rank)
            if writes:
                part[:] = block
    with collective_errors(comm):  # no rank goes on before the array is whole
        if changes and writes:
            values[:, changes[0]] = changes[1]
        progress("modes at the nodes", len(nodes), len(nodes))
    return values


def require_modes(terms: int, places: int, each_rank: bool = True) -> None:
    """Refuse modes' values that do not fit in memory."""
    what, remedy = f"holding the modes at {places:,} places", "Take fewer terms, or a coarser mesh."
    memory.require(8 * terms * places, what, remedy, each_rank=each_rank)


def warn_if_coarse(
    modes: Callable[[Ints, Floats], Floats], mesh: MeshData, values: Floats, key: str
) -> None:
    """Warn if interpolation between the nodes loses much variance, on a sample of the cells.

    `modes(cells, reference points)` gives their true values, as (terms, cells · points).
    """
    cells = np.random.default_rng(0).permutation(len(mesh.cells))[:400]
    inside = (lattice(mesh.cell, 1) + reference_nodes(mesh.cell, 1).mean(axis=0)) / 2
    weights = np.abs(determinants(mesh, inside, cells)).ravel()
    exact = modes(cells, inside)
    between = values[:, mesh.cells[cells]] @ basis(mesh.cell, mesh.order, inside).T
    missed = exact - between.reshape(exact.shape)
    kept, wrong, whole = (weights @ (v**2).sum(axis=0).ravel() for v in (between, missed, exact))
    # A short wave that the nodes take for a long one keeps its variance, and is lost all the same.
    if (lost := min(max(whole - kept, wrong), whole)) > 0.1 * whole:
        warn(
            f"{key}: the mesh is too coarse for these modes: between its nodes they lose about "
            f"{lost / whole:.0%} of their variance. Raise domain.cells or domain.refine."
        )
