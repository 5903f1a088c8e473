"""The modes of a case's field, on its mesh and on refinements of it."""

import hashlib
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any, Literal

import numpy as np

from puq_hpc.case.records import Case, Covariance, ModesFile, ModeSource
from puq_hpc.fields.karhunen_loeve import TARGET_ERROR, Expansion, karhunen_loeve
from puq_hpc.mesh.cells import basis, lattice, reference_nodes
from puq_hpc.mesh.data import MeshData
from puq_hpc.mesh.geometry import determinants, map_points, mesh_quadrature
from puq_hpc.mesh.refine import prolong, refine
from puq_hpc.parallel.collective import collective_errors, on_root
from puq_hpc.parallel.communicators import Comm
from puq_hpc.problem import ArrayModes, FormulaModes, Modes
from puq_hpc.support import memory
from puq_hpc.support.errors import about
from puq_hpc.support.notices import warn
from puq_hpc.support.types import Floats

_BLOCK = 4096  # nodes that are evaluated together, on any number of ranks
_PIECES = 2**14  # no cell of the expansion's quadrature holds more of the domain than one in these


@dataclass(frozen=True)
class ModeDetails:
    """What a result says about the modes. What their source does not have is None."""

    source: Literal["formulas", "file", "covariance"]
    terms: int
    at: Literal["nodes", "cells"] | None = None  # where a file gives their values
    share: float | None = None  # of a covariance's variance, that they hold
    eigenvalues: list[float] | None = None
    eigenvalue_error: float | None = None  # relative, of the last ones

    def to_json(self) -> dict[str, Any]:
        """Return the modes' part of a result's `field`."""
        return {name: value for name, value in asdict(self).items() if value is not None}


@dataclass(frozen=True, eq=False)
class FieldModes:
    """`on(mesh, refinements)` gives the modes on the source mesh refined that often. Collective."""

    details: ModeDetails
    digest: str  # of the modes in a file; otherwise empty
    on: Callable[[MeshData, int], Modes]

    @property
    def count(self) -> int:
        """Return how many modes there are."""
        return self.details.terms


def field_modes(
    case: Case, mesh: MeshData, comm: Comm, source: ModeSource | None = None
) -> FieldModes:
    """Return the case's modes, or `source`, for its unrefined `mesh`. Collective.

    They are alike on any number of ranks.
    """
    modes = source or case.field.modes
    if isinstance(modes, FormulaModes):
        return FieldModes(ModeDetails("formulas", modes.count), "", lambda *_: modes)
    if isinstance(modes, ModesFile):
        return _from_file(modes, mesh, comm, f"{case.name}: field.modes_file")
    return _from_covariance(modes, mesh, comm, case)


def _from_file(source: ModesFile, mesh: MeshData, comm: Comm, key: str) -> FieldModes:
    from puq_hpc.case.modes.array_file import read_modes

    with about(key):
        modes = on_root(comm, lambda: read_modes(source, mesh))
    count = len(modes.values)

    def on(level: MeshData, refinements: int) -> ArrayModes:
        values, coarse = modes.values, mesh
        with collective_errors(comm), about(key):
            if refinements:
                _require(2 * count, len(level.nodes if modes.at == "nodes" else level.cells))
            for step in range(refinements):
                coarse = refine(coarse) if step else coarse
                values = prolong(coarse, values, modes.at)
        return ArrayModes(values, modes.at)

    digest = hashlib.sha256(f"{modes.at} {count}".encode())
    digest.update(modes.values.data)
    return FieldModes(ModeDetails("file", count, modes.at), digest.hexdigest(), on)


def _from_covariance(source: Covariance, mesh: MeshData, comm: Comm, case: Case) -> FieldModes:
    from threadpoolctl import threadpool_limits

    key = f"{case.name}: field.covariance"

    def solve() -> Expansion:
        import scipy.linalg  # noqa: F401  # it brings its own BLAS, which the limit must reach

        with threadpool_limits(1):  # the bits depend on the number of threads
            expand = partial(
                karhunen_loeve,
                source.kernel,
                *even_quadrature(mesh),
                precision=case.field.law.precision,
            )
            found = expand(terms=source.count, share=source.share, length=source.length)
        if found.error > TARGET_ERROR:
            warn(
                f"{key}: the last eigenvalues are about {found.error:.0%} too small, as their "
                "modes vary on a very fine scale. Fewer terms avoid that."
            )
        return replace(found, kernel=np.inner)  # a stand-in: a Python function may not pickle

    with about(key):
        expansion = replace(on_root(comm, solve), kernel=source.kernel)
    unchecked = {case.domain.refine} if comm.rank == 0 else set()

    def on(level: MeshData, refinements: int) -> ArrayModes:
        with about(key), threadpool_limits(1):
            values = _at_nodes(expansion, level.nodes, comm)
            with collective_errors(comm):
                if refinements in unchecked:
                    unchecked.clear()
                    _warn_if_coarse(expansion, level, values, key)
        return ArrayModes(values, "nodes")

    values = expansion.eigenvalues.tolist()
    details = ModeDetails("covariance", len(values), None, expansion.share, values, expansion.error)
    return FieldModes(details, "", on)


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


def _at_nodes(expansion: Expansion, nodes: Floats, comm: Comm) -> Floats:
    """Return the modes at the nodes on every rank; each computes one block a round. Collective."""
    terms = len(expansion.eigenvalues)
    with collective_errors(comm):
        _require(terms, len(nodes))
        values = np.empty((terms, len(nodes)))
    for first in range(0, len(nodes), _BLOCK * comm.size):
        starts = range(first, min(first + _BLOCK * comm.size, len(nodes)), _BLOCK)
        with collective_errors(comm):
            own = first + _BLOCK * comm.rank
            mine = np.ascontiguousarray(expansion.at(nodes[own : own + _BLOCK]))
        for rank, start in enumerate(starts):
            part = values[:, start : start + _BLOCK]
            block = mine if rank == comm.rank else np.empty(part.shape)
            comm.Bcast(block, rank)
            part[:] = block
    return values


def _require(terms: int, places: int) -> None:
    what = f"holding the modes at {places:,} places"
    memory.require(8 * terms * places, what, "Take fewer terms, or a coarser mesh.", each_rank=True)


def _warn_if_coarse(expansion: Expansion, mesh: MeshData, values: Floats, key: str) -> None:
    """Warn if interpolation between the nodes loses much variance, on a sample of the cells."""
    cells = np.random.default_rng(0).permutation(len(mesh.cells))[:400]
    inside = (lattice(mesh.cell, 1) + reference_nodes(mesh.cell, 1).mean(axis=0)) / 2
    weights = np.abs(determinants(mesh, inside, cells)).ravel()
    exact = expansion.at(map_points(mesh, inside, cells)[: mesh.dimension].T)
    between = values[:, mesh.cells[cells]] @ basis(mesh.cell, mesh.order, inside).T
    kept, whole = (weights @ (v**2).sum(axis=0).ravel() for v in (between, exact))
    if kept < 0.9 * whole:
        warn(
            f"{key}: the mesh is too coarse for these modes: between its nodes they lose about "
            f"{1 - kept / whole:.0%} of their variance. Raise domain.cells or domain.refine."
        )
