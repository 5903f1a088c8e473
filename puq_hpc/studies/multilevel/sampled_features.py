"""Jumps and ripples of Python functions within cells, and what they add to the mesh error.

In the coefficient, a cell sees the arithmetic mean of two materials, where a flow across them sees
the harmonic one. If the jump runs close to the cells' sides, that error stays the same from mesh
to mesh, so no difference between meshes shows it. `pde.fem.subcell` finds those of expressions.
"""

import math
from collections.abc import Callable

import numpy as np

from puq_hpc.case.records import Case, Covariance, Field
from puq_hpc.fields.laws import PERIODIC
from puq_hpc.mesh.cells import reference_nodes
from puq_hpc.mesh.data import MeshData
from puq_hpc.mesh.geometry import chunks, determinants, map_points
from puq_hpc.pde.fem.cell_functions import cell_function, mode_functions
from puq_hpc.problem import DomainMap, FormulaModes, Modes, Piecewise, Vector
from puq_hpc.support.types import Floats, Ints

_POINTS = 4096  # that stand for the whole domain
_ROUNDING = 1e-16  # a relative variance that the rounding of differences may give


def lost_variance(field: Field, mesh: MeshData, places: Ints) -> float:
    """Return about the mean over x and y of the variance of a/ā where Python functions jump.

    A jump J through a cell leaves at most J²/4, and sets the centre's value about J/2 apart from
    the mean of the corners'. A smooth function sets them only O(h²) apart.
    """
    mean = cell_function(field.mean, mesh)
    every = mode_functions(field.modes, mesh) if isinstance(field.modes, FormulaModes) else None
    rough = [(every[i], i + 1) for i in places.tolist() if every[i].opaque] if every else []
    if not mean.opaque and not rough:
        return 0.0
    points, stencil = _stencil(mesh)
    lost, volume = [], []
    for part in chunks(mesh, len(points)):
        cells = np.arange(*part.indices(len(mesh.cells)))
        middle = np.array(mean.bind(cells, points)(0))
        variance = (middle @ stencil) ** 2 if mean.opaque else np.zeros(len(cells))
        bound = {mode: mode.bind(cells, points) for mode in dict(rough)}
        centre = middle.min(axis=1) * middle.max(axis=1)
        unit = 1 if field.law.link.linear else centre  # the modes of log a are relative to ā
        for mode, j in rough:
            variance += (bound[mode](j) @ stencil) ** 2 / field.law.precision * unit
        sizes = np.abs(determinants(mesh, points[:1], cells))[:, 0]
        lost.append((sizes * variance / centre).sum())
        volume.append(sizes.sum())
    return math.fsum(lost) / math.fsum(volume)


def rippling_variance(case: Case, mesh: MeshData) -> float:
    """Return the relative variance within cells of what ripples there, and not only slopes.

    That may be ā, the tensor or the map's gradient. It may be the modes too, if parameters or a map
    leave their sizes unknown. Every mesh that is too coarse averages the ripples away alike.
    """
    field, mapping = case.field, case.domain.mapping
    sampled = mapping or cell_function(field.mean, mesh).opaque
    diagonal = [e for (i, k), e in field.tensor.entries.items() if i == k] if field.tensor else []
    scaled = case.parameters or mapping
    if not (sampled or diagonal or scaled):
        return 0.0
    cells, reference, weights = probe_points(mesh, fewest=16)
    planes = np.linalg.qr(np.c_[np.ones(len(reference)), reference])[0]

    def square(values: Floats) -> float:
        return float((values**2 * weights).sum() / weights.sum())

    def rippling(values: Floats, mode: bool = False) -> float:
        within = values - values.mean(axis=-1, keepdims=True)
        whole, ripples = square(within), square(within - within @ planes @ planes.T)
        coarse = ripples > 0.3 * whole or (mode and whole > 0.1 * square(values))
        return whole if coarse and whole > _ROUNDING else 0.0

    total = _rippling_map(mapping, mesh, rippling) if mapping else 0.0
    for function in [field.mean] * bool(sampled) + diagonal:
        values = np.array(cell_function(function, mesh).bind(cells, reference)(0))
        total += rippling(values / values.mean(axis=1, keepdims=True))
    if scaled and isinstance(field.modes, FormulaModes):
        centre = cell_function(field.mean, mesh).bind(cells, reference)(0)
        unit = np.mean(centre, axis=1, keepdims=True) if field.law.link.linear else 1
        for j, mode in enumerate(mode_functions(field.modes, mesh), start=1):
            total += rippling(mode.bind(cells, reference)(j) / unit, True) / field.law.precision
    return total


class Gradients:
    """Those of vectors of formulas at the probe points: (entries, axes, cells, points)."""

    def __init__(self, mesh: MeshData) -> None:
        cells, reference, self.weights = probe_points(mesh, fewest=16)
        self.step, x = 1e-6 * np.ptp(mesh.nodes, axis=0).max(), map_points(mesh, reference, cells)
        steps = self.step * np.eye(4, 3, -1)[: mesh.dimension + 1]
        self.x = np.hstack([x + step[:, None] for step in steps])

    def of(self, vector: Vector, j: int = 0) -> Floats:
        """Return a vector's, by forward differences."""
        with np.errstate(all="ignore"):
            rows = [np.broadcast_to(entry.bind(self.x)(j), self.x.shape[1]) for entry in vector]
            values = np.reshape(rows, (len(vector), -1, *self.weights.shape))
            return np.asarray((values[:, 1:] - values[:, :1]) / self.step)

    def mean_squares(self, vector: Vector, numbers: list[int]) -> list[float]:
        """Return the mean square of a family's, for each j."""
        squares = ((self.of(vector, j) ** 2).sum(axis=(0, 1)) for j in numbers)
        return [float(np.average(square, weights=self.weights)) for square in squares]


def _rippling_map(
    mapping: DomainMap, mesh: MeshData, rippling: Callable[[Floats, bool], float]
) -> float:
    """Return the variance of the rippling gradients, relative to each cell's mean Jacobian."""
    gradients, dimension = Gradients(mesh), mesh.dimension
    shape = dimension, dimension, *gradients.weights.shape
    jacobians = np.broadcast_to(np.eye(dimension)[..., None, None], shape)
    if mapping.position:
        jacobians = np.nan_to_num(gradients.of(mapping.position))
    inverses = np.linalg.pinv(np.moveaxis(jacobians.mean(axis=-1), -1, 0))

    def variance(gradient: Floats, mode: bool = True) -> float:
        return rippling(np.einsum("iacp,cak->ikcp", np.nan_to_num(gradient), inverses), mode)

    modes = (variance(gradients.of(mode, j)) for j, mode in enumerate(mapping.modes, start=1))
    return variance(jacobians, False) + math.fsum(modes) / PERIODIC.precision


def resolved_squares(field: Field, modes: Modes, mesh: MeshData) -> tuple[Floats, Floats]:
    """Return each mode's mean square, and the share of it that is left in the cells' means."""
    cells, reference, weights = probe_points(mesh, fewest=16)
    functions = mode_functions(modes, mesh)
    bound = {function: function.bind(cells, reference) for function in dict.fromkeys(functions)}
    squares, within = np.zeros((2, len(functions)))
    for i, function in enumerate(functions):
        values = bound[function](i + 1)
        squares[i] = np.average(values**2, weights=weights)
        within[i] = np.average(values.var(axis=1), weights=weights.sum(axis=1))
    kept = 1 - np.divide(within, squares, out=np.zeros(len(squares)), where=squares > 0)
    # Interpolation between the nodes has lost twice as much as the averaging does.
    interpolated = isinstance(field.modes, Covariance) or field.measurements
    return squares, kept ** (3 if interpolated else 1)


def probe_points(mesh: MeshData, fewest: int = 1) -> tuple[Ints, Floats, Floats]:
    """Return some cells, at least `fewest` reference points without a pattern, and weights."""
    random = np.random.Generator(np.random.PCG64(0))
    cells = np.sort(random.permutation(len(mesh.cells))[: _POINTS // fewest])
    corners = reference_nodes(mesh.cell, 1)
    reference = random.dirichlet(np.ones(len(corners)), _POINTS // len(cells)) @ corners
    return cells, reference, np.abs(determinants(mesh, reference, cells))


def cuts_cells(function: Piecewise, mesh: MeshData) -> bool:
    """Return whether a source or weight jumps inside a cell, where no quadrature is exact."""
    on_mesh, (points, stencil) = cell_function(function, mesh), _stencil(mesh)
    jump = size = 0.0
    for part in () if on_mesh.smooth else chunks(mesh, len(points)):
        with np.errstate(all="ignore"):  # it may be singular at a node
            values = on_mesh.bind(np.arange(*part.indices(len(mesh.cells))), points)(0)
            jump, size = max(jump, np.abs(values @ stencil).max()), max(size, np.abs(values).max())
    return bool(jump > 0.02 * size)


def _stencil(mesh: MeshData) -> tuple[Floats, Floats]:
    """Return a cell's centre and corners, and the weights for the one less the others' mean."""
    corners = reference_nodes(mesh.cell, 1)
    centre = corners.mean(axis=0, keepdims=True)
    points = np.vstack([centre, corners + 1e-6 * (centre - corners)])
    return points, np.r_[1, np.full(len(corners), -1 / len(corners))]
