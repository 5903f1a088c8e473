"""A field that honours measurements: on any mesh, and also if it has only a list of modes."""

from dataclasses import dataclass, replace

import numpy as np

from puq_hpc.case.modes.measurements import Measurements, read_measurements
from puq_hpc.case.records import Case
from puq_hpc.fields.eigenpairs import standardised
from puq_hpc.fields.kriging import data_factor, whitened
from puq_hpc.mesh.cells import basis, cell_centre, reference_nodes
from puq_hpc.mesh.data import MeshData
from puq_hpc.mesh.geometry import cell_volumes
from puq_hpc.mesh.search import locate
from puq_hpc.pde.fem.cell_functions import cell_function, mode_functions
from puq_hpc.problem import ArrayModes, FormulaModes, Modes
from puq_hpc.support.errors import InputError
from puq_hpc.support.notices import warn
from puq_hpc.support.types import Floats, Ints

_APART = 0.2  # about the part of a cell by which two points must differ for it to tell them apart
_UNLIKELY = 6.0  # standard deviations


@dataclass(frozen=True, eq=False)
class Data:
    """Measurements, and the value of g = Σ Θ_j ψ_j that each stands for."""

    given: Measurements
    residuals: Floats


def load_data(case: Case, mesh: MeshData) -> Data:
    """Read the case's measurements, and compare them with its mean or median."""
    assert case.field.measurements is not None
    given, link = read_measurements(case.field.measurements, mesh.dimension), case.field.law.link
    cells, reference = _located(mesh, given.points)
    centre = cell_function(case.field.mean, mesh).bind(cells, reference[:, None])(0)[:, 0]
    if (bad := ~(np.isfinite(centre) & (centre > 0))).any():
        raise InputError(
            f"field.{link.centre} is {centre[bad][0]:g} at measurement {bad.argmax() + 1}, and it "
            "must be positive."
        )
    return Data(given, given.values - centre if link.linear else np.log(given.values / centre))


def checked_factor(covariance: Floats, data: Data, key: str) -> Floats:
    """Return `data_factor`, with a warning if the field would hardly have given such data."""
    factor = data_factor(covariance, data.given.noise)
    surprise = np.abs(whitened(factor, data.residuals))
    if surprise.max() > _UNLIKELY:
        warn(
            f"{key}: measurement {surprise.argmax() + 1} is {surprise.max():.3g} standard "
            "deviations from what the field and those before it predict. Check the values' units, "
            "or raise the variance or the noise."
        )
    return factor


@dataclass(frozen=True, eq=False)
class Pins:
    """The least change of nodal values that gives their interpolant set values at some points."""

    nodes: Ints  # of the cells that hold the points
    interpolation: Floats  # (points, nodes)
    inverse: Floats  # (nodes, points)
    unresolved: Floats  # for each point: 0 if it gets its value, and up to 1 if the cells are large

    def pinned(self, near: Floats, targets: Floats) -> Floats:
        """Return new values at `nodes`, for rows that should be `targets` at the points."""
        return near + (targets - near @ self.interpolation.T) @ self.inverse.T


def pins(mesh: MeshData, points: Floats) -> Pins:
    """Return the correction at these points. Those too close for the mesh share a compromise."""
    cells, reference = _located(mesh, points)
    nodes, columns = np.unique(mesh.cells[cells].ravel(), return_inverse=True)
    matrix = np.zeros((len(points), len(nodes)))
    shapes = basis(mesh.cell, mesh.order, reference)
    np.put_along_axis(matrix, columns.reshape(shapes.shape), shapes, axis=1)
    squares, vectors = np.linalg.eigh(matrix @ matrix.T)
    kept = squares > _APART**2 / 2
    inverse = matrix.T @ (vectors[:, kept] / squares[kept]) @ vectors[:, kept].T
    return Pins(nodes, matrix, inverse, (vectors[:, ~kept] ** 2).sum(axis=1))


def warn_if_unresolved(found: Pins, data: Data, key: str) -> None:
    """Warn of exact measurements that the mesh cannot honour."""
    if len(rows := np.flatnonzero((found.unresolved > 1e-6) & (data.given.noise == 0))):
        warn(
            f"{key}: {len(rows)} measurement(s), from number {rows[0] + 1}, are too close to "
            "others for the mesh, which honours them only on average. Raise domain.cells or "
            "domain.refine."
        )


def tabulated(modes: FormulaModes, mesh: MeshData) -> ArrayModes:
    """Return formulas' values at the nodes, or on the cells if they are constant on each."""
    functions = mode_functions(modes, mesh)
    if all(function.constant for function in functions):
        cells = np.arange(len(mesh.cells))
        return ArrayModes(sampled(modes, mesh, cells, cell_centre(mesh.cell)), "cells")
    for term, function in zip(modes.terms, functions, strict=True):
        if term.regions or not (function.continuous or function.constant or function.opaque):
            raise InputError(
                f"{term.key} may have a jump or a kink, and conditioned modes are interpolated "
                "between the nodes. Give smooth modes, or modes that are all constant by region, "
                "or their values in field.modes_file."
            )
    owner = np.empty(len(mesh.nodes), dtype=np.int64)
    owner[mesh.cells.ravel()] = np.arange(mesh.cells.size)
    cells, corner = np.divmod(owner, mesh.cells.shape[1])
    reference = reference_nodes(mesh.cell, mesh.order)[corner, None]
    return ArrayModes(sampled(modes, mesh, cells, reference), "nodes")


def recombination(
    modes: Modes, mesh: MeshData, data: Data, precision: float, key: str
) -> tuple[Floats, Floats]:
    """Return the kriged mean and the conditional modes as combinations of `modes`, one a row.

    The new modes are principal components, the largest first. Their values at the data come second.
    """
    cells, reference = _located(mesh, data.given.points)
    at_data = sampled(modes, mesh, cells, reference[:, None])
    factor = checked_factor(at_data.T @ at_data / precision, data, key)
    seen = whitened(factor, at_data.T)
    mean = whitened(factor, data.residuals) @ seen / precision
    left, vectors = np.linalg.eigh(np.eye(len(at_data)) - seen.T @ seen / precision)
    fixed = np.count_nonzero(data.given.noise == 0)  # each leaves an eigenvalue of 0
    if fixed >= len(left):
        raise InputError(
            f"the measurements fix all {len(left)} mode(s), so nothing is left random. Take more "
            "modes, or set field.noise."
        )
    roots = vectors[:, fixed:] * np.sqrt(np.maximum(left[fixed:], 0))
    some = np.sort(np.random.default_rng(0).permutation(len(mesh.cells))[:4096])
    corners = reference_nodes(mesh.cell, 1)
    inside = np.random.default_rng(0).dirichlet(np.ones(len(corners)), 1 + 4096 // len(some))
    weights = np.sqrt(cell_volumes(mesh, some)).repeat(len(inside))
    samples = (sampled(modes, mesh, some, inside @ corners) * weights).T @ roots
    sizes, turn = np.linalg.eigh(samples.T @ samples)
    turn = turn[:, ::-1]
    if len(live := sizes[sizes > 1e-14 * sizes[-1]][::-1]):
        turn[:, : len(live)] = (
            turn[:, : len(live)] @ standardised(live, samples @ turn[:, : len(live)])[1]
        )
    rows = np.vstack([mean, (roots @ turn).T])
    return rows, rows @ at_data


def sampled(modes: Modes, mesh: MeshData, cells: Ints, reference: Floats) -> Floats:
    """Return the modes at reference points of cells, as (terms, cells · points), all finite."""
    functions = mode_functions(modes, mesh)
    bound = {function: function.bind(cells, reference) for function in dict.fromkeys(functions)}
    values = np.empty((len(functions), len(cells) * reference.shape[-2]))
    for j, function in enumerate(functions, start=1):
        values[j - 1] = bound[function](j).ravel()
        if not np.isfinite(values[j - 1]).all():
            function.refuse(cells, reference, j)
    return values


def _located(mesh: MeshData, points: Floats) -> tuple[Ints, Floats]:
    """Return the cell that holds each point, and its reference coordinates there."""
    from scipy.spatial import KDTree

    tree = KDTree(mesh.nodes[mesh.cells[:, 0]], balanced_tree=False)
    nearby = tree.query(points, k=range(1, min(64, len(mesh.cells)) + 1))[1]
    cells, reference = np.empty(len(points), dtype=np.int64), np.empty(points.shape)
    for row, (point, near) in enumerate(zip(points, np.sort(nearby), strict=True)):
        name = f"measurement {row + 1}"
        try:
            cell, reference[row] = locate(replace(mesh, cells=mesh.cells[near]), point, name)
            cells[row] = near[cell]
        except InputError:
            cells[row], reference[row] = locate(mesh, point, name)
    return cells, reference
