"""The sizes of the coefficient, from samples in every cell and in every feature within one."""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import chain
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from puq_hpc.fields.sizes import FieldBounds
from puq_hpc.mesh.cells import REFERENCES, lattice, reference_nodes
from puq_hpc.mesh.data import MeshData
from puq_hpc.mesh.geometry import placed
from puq_hpc.parallel.collective import collective_errors
from puq_hpc.pde.fem.cell_functions import CellFunction, value_stacks
from puq_hpc.pde.fem.logarithmic.bounds import log_bounds
from puq_hpc.pde.fem.subcell.coefficient import CoefficientCuts
from puq_hpc.problem import ParameterLaw
from puq_hpc.support.errors import InputError
from puq_hpc.support.types import Floats, Ints

_SAMPLES = 20_000  # at least, however coarse the mesh
_CHUNK = 17_000
_CLOSER = 12  # cells, those with the lowest coefficient, that are sampled again finely


class _Survey(NamedTuple):
    sup: Floats
    relative: Floats
    uncut: Floats  # the same, over the cells in which each mode is resolved
    high: float
    room: float  # least ā / (max|Θ| Σ|ψ_j|)
    lowest: list[tuple[float, int, tuple[float, ...]]]  # value, cell, reference point
    touches: bool  # zero, to rounding


def field_bounds(
    law: ParameterLaw,
    mean: CellFunction,
    modes: Sequence[CellFunction],
    cuts: CoefficientCuts,
    key: str,
    scale_key: str,
    comm: MPI.Intracomm,
) -> FieldBounds:
    """Return the field's bounds, or refuse a coefficient that can reach zero. Collective.

    `key` is the field's place in the case, and `scale_key` what scales the modes.
    """
    if not law.link.linear:
        return log_bounds(law, mean, modes, cuts, _samples(mean, modes, cuts), comm)
    mesh, surveys = mean.mesh, _surveys(law, mean, modes, cuts, comm)
    a_min, cell, point = min(entry for found in surveys for entry in found.lowest)
    where = placed(mesh, np.array([cell]), np.array([[point]]))[0, 0]
    if any(survey.touches for survey in surveys):
        room = min(survey.room for survey in surveys)
        digits = 10.0 ** (math.floor(math.log10(room)) - 1) if 1e-9 < room < math.inf else 0
        scaling = (
            f", or scale {scale_key} by less than {room // digits * digits:.2g}" if digits else ""
        )
        raise InputError(
            f"{key}: the coefficient can fall to {min(a_min, 0) + 0.0:.2g} near "
            f"({', '.join(f'{x:.2f}' if 0.01 <= abs(x) < 1e9 else f'{x:.2g}' for x in where)}), "
            f"and it must stay positive.\nRaise field.mean{scaling}."
        )
    sup, relative, uncut = np.array([survey[:3] for survey in surveys]).max(axis=0)
    return FieldBounds(law, a_min, max(survey.high for survey in surveys), sup, relative, uncut)


def field_range(
    law: ParameterLaw,
    mean: CellFunction,
    modes: Sequence[CellFunction],
    cuts: CoefficientCuts,
    comm: MPI.Intracomm,
) -> tuple[float, float]:
    """Return a_min and a_max, also of a coefficient that can reach zero. Collective."""
    if not law.link.linear:
        bounds = log_bounds(law, mean, modes, cuts, _samples(mean, modes, cuts), comm)
        return bounds.a_min, bounds.a_max
    surveys = _surveys(law, mean, modes, cuts, comm)
    return min(found.lowest[0][0] for found in surveys), max(found.high for found in surveys)


def _samples(
    mean: CellFunction, modes: Sequence[CellFunction], cuts: CoefficientCuts
) -> list[tuple[Ints, Floats]]:
    """Return the cells and reference points at which the field is sampled, in chunks."""
    mesh, smooth = mean.mesh, mean.smooth and all(mode.smooth for mode in modes)
    continuous = mean.continuous and all(mode.continuous for mode in modes)
    chunks = _chunks(mesh, _points(mesh, _SAMPLES / len(mesh.cells), smooth), continuous)
    if cuts.terms:
        cells, points = cuts.witnesses
        parts = np.array_split(np.arange(len(cells)), len(cells) // _CHUNK + 1)
        chunks += [(cells[part], points[part, None]) for part in parts if len(part)]
    return chunks


def _surveys(
    law: ParameterLaw,
    mean: CellFunction,
    modes: Sequence[CellFunction],
    cuts: CoefficientCuts,
    comm: MPI.Intracomm,
) -> list[_Survey]:
    mesh, smooth = mean.mesh, mean.smooth and all(mode.smooth for mode in modes)
    chunks = _samples(mean, modes, cuts)
    survey = partial(_survey, law.amplitude, mean, modes, cuts)
    with collective_errors(comm):
        own = [survey(*chunk) for chunk in chunks[comm.rank :: comm.size]]
    surveys = [found for part in comm.allgather(own) for found in part]
    worst = sorted(entry for found in surveys for entry in found.lowest)[:_CLOSER]
    surveys.append(survey(np.array([cell for _, cell, _ in worst]), _points(mesh, 300, smooth)))
    if cuts.terms and not (mean.constant and all(mode.constant for mode in modes)):
        surveys += _descents(mesh, survey, sorted({*worst, *surveys[-1].lowest[:2]}))

    return surveys


def _descents(
    mesh: MeshData,
    survey: Callable[[Ints, Floats], _Survey],
    starts: list[tuple[float, int, tuple[float, ...]]],
) -> list[_Survey]:
    """Follow the coefficient down from the lowest points, by ever smaller steps within a cell."""
    steps = np.array(list(itertools.product((0, -2, -1, 1, 2), repeat=mesh.dimension)))
    found = []
    for size in 4.0 ** -np.arange(1, 14):
        points = np.clip(
            np.array([at for *_, at in starts])[:, None] + size * steps, 1e-6, 1 - 1e-6
        )
        if REFERENCES[mesh.cell].simplex:
            points /= np.maximum(points.sum(axis=2, keepdims=True) + 1e-6, 1)
        try:
            found.append(survey(np.array([cell for _, cell, _ in starts]), points))
        except InputError:  # at the tip of a cone, rounding can make a root's argument negative
            break
        starts = found[-1].lowest
    return found


def _points(mesh: MeshData, wanted: float, smooth: bool) -> Floats:
    """Return about `wanted` reference points, and at least the nodes and the centre."""
    nodes = reference_nodes(mesh.cell, mesh.order)
    centre = reference_nodes(mesh.cell, 1).mean(axis=0)
    if wanted > len(nodes) + 1:
        nodes = lattice(mesh.cell, 2 * math.ceil(wanted ** (1 / mesh.dimension) / 2))
    points = np.vstack([nodes, centre])
    # A jump along a cell's side has two values there, and only the inner one is the cell's.
    return points if smooth else points + 1e-6 * (centre - points)


def _chunks(mesh: MeshData, points: Floats, continuous: bool) -> list[tuple[Ints, Floats]]:
    """Return pairs of cells and reference points that cover `points` in every cell."""
    count, width = mesh.cells.shape
    sets = [(np.arange(count), points)]
    if continuous and len(points) == width + 1:  # then one of a node's cells is enough
        owner = np.empty(len(mesh.nodes), dtype=np.int64)
        owner[mesh.cells.ravel()] = np.arange(count * width)
        sets = [(owner[owner % width == k] // width, points[[k]]) for k in range(width)]
        sets.append((np.arange(count), points[[width]]))
    return [
        (part, at)
        for cells, at in sets
        for part in np.array_split(cells, len(cells) * len(at) // _CHUNK + 1)
        if len(part)
    ]


def _survey(
    amplitude: float,
    mean: CellFunction,
    modes: Sequence[CellFunction],
    cuts: CoefficientCuts,
    cells: Ints,
    points: Floats,
) -> _Survey:
    middle = np.array(mean.bind(cells, points)(0))
    if not np.isfinite(middle).all():
        mean.refuse(cells, points, 0)
    uniform = middle.min() == middle.max()
    sup, relative, uncut = np.empty((3, len(modes)))
    reach, size = np.zeros(middle.shape), np.empty(middle.shape)
    with np.errstate(all="ignore"):
        inverse = 1 / middle
        stacks = value_stacks(modes, cells, points)
        for j, values in enumerate(chain.from_iterable(stacks), start=1):
            reach += np.abs(values, out=size)
            sup[j - 1] = size.max()
            if not np.isfinite(sup[j - 1]):
                modes[j - 1].refuse(cells, points, j)
            relative[j - 1] = sup[j - 1] * inverse[0, 0] if uniform else (size * inverse).max()
            uncut[j - 1] = relative[j - 1]
            if j in cuts.terms:
                uncut[j - 1] = (size * inverse)[~np.isin(cells, cuts.terms[j].rows)].max(initial=0)
        reach *= amplitude
        room = float(np.nan_to_num(middle / reach, nan=0, posinf=np.inf).min())
    low = middle - reach
    lowest = []
    for row in np.argsort(low.min(axis=1), kind="stable")[:_CLOSER]:
        at = (points[row] if points.ndim > 2 else points)[low[row].argmin()]
        lowest.append((float(low[row].min()), int(cells[row]), tuple(at.tolist())))
    touches = bool((low <= 1e-13 * middle.max(axis=1, keepdims=True)).any())
    return _Survey(sup, relative, uncut, float((middle + reach).max()), room, lowest, touches)
