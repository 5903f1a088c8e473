"""The sizes of a coefficient a = ā exp(Σ Θ_j ψ_j), from samples in every cell."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from puq_hpc.fields.sizes import FieldBounds, LogSizes
from puq_hpc.mesh.geometry import cell_volumes, determinants, near, placed
from puq_hpc.parallel.collective import collective_errors
from puq_hpc.pde.fem.cell_functions import CellFunction, mode_functions, value_stacks
from puq_hpc.pde.fem.quadrature import quadrature
from puq_hpc.pde.fem.subcell.coefficient import CoefficientCuts
from puq_hpc.problem import ArrayModes, ParameterLaw
from puq_hpc.support.errors import InputError
from puq_hpc.support.types import Floats, Ints

_SAMPLES = 20_000  # at least, however coarse the mesh
_CHUNK = 17_000


class _Survey(NamedTuple):
    """Each entry is a largest value."""

    sup: Floats
    minus_median: float
    median: float
    minus_low: float  # max|Θ| Σ|ψ_j| − log ā
    high: float
    reach: float  # max|Θ| Σ|ψ_j|
    variance: float  # Σ ψ_j²


def log_bounds(
    law: ParameterLaw,
    median: CellFunction,
    modes: Sequence[CellFunction],
    cuts: CoefficientCuts,
    chunks: Sequence[tuple[Ints, Floats]],
    comm: MPI.Intracomm,
) -> FieldBounds:
    """Return the bounds at the cells and reference points of `chunks`. Collective."""
    array = modes[0].array if modes else None
    if array is None:
        sup, rms, sums = np.zeros(len(modes)), _rms(median, modes, cuts, comm), None
    else:
        sup, rms, sums = _of_array(median, array)
    with collective_errors(comm):
        own = [
            _survey(law.amplitude, median, modes, sums, *chunk)
            for chunk in chunks[comm.rank :: comm.size]
        ]
    surveys = [found for part in comm.allgather(own) for found in part]
    most = _Survey._make(np.max(column, axis=0) for column in zip(*surveys, strict=True))
    sup, medians = np.maximum(sup, most.sup), (-float(most.minus_median), float(most.median))
    with np.errstate(over="ignore"):
        a_min, a_max, growth = np.exp(
            [-most.minus_low, most.high, min(most.reach, most.variance / 2, 300)]
        ).tolist()
    sizes = LogSizes(medians, rms, math.sqrt(most.variance), growth)
    return FieldBounds(law, a_min, a_max, sup, sup, sup, sizes)


def finite_stacks(
    functions: Sequence[CellFunction], cells: Ints, points: Floats, first: int = 1
) -> Iterator[tuple[slice, Floats]]:
    """Yield places among the functions and their `value_stacks`, or refuse a function."""
    stacks, done = value_stacks(functions, cells, points, first), 0
    while done < len(functions):
        with np.errstate(all="ignore"):
            stack = next(stacks)
        if not (finite := np.isfinite(stack).all(axis=(1, 2))).all():
            functions[place := done + int(finite.argmin())].refuse(cells, points, first + place)
        yield slice(done, done := done + len(stack)), stack


def finite_values(
    functions: Sequence[CellFunction], cells: Ints, points: Floats, first: int = 1
) -> Iterator[Floats]:
    """Yield the values of the functions, which are numbered from `first`, until the next call."""
    return chain.from_iterable(stack for _, stack in finite_stacks(functions, cells, points, first))


def positive_values(median: CellFunction, cells: Ints, points: Floats) -> Floats:
    """Return the median's values, or refuse it."""
    values = np.array(next(finite_values([median], cells, points, 0)))
    if values.min() <= 0:
        row, column = np.unravel_index(values.argmin(), values.shape)
        at = (points[row] if points.ndim > 2 else points)[column]
        place = near(median.mesh, placed(median.mesh, cells[[row]], at[None, None])[0, 0])
        raise InputError(
            f"{median.key}: is {values.min() + 0.0:.2g} near {place}, and it must be positive. "
            "Give the median of a itself, not that of log a."
        )
    return values


def _survey(
    amplitude: float,
    median: CellFunction,
    modes: Sequence[CellFunction],
    sums: Sequence[CellFunction] | None,
    cells: Ints,
    points: Floats,
) -> _Survey:
    middle, sup = positive_values(median, cells, points), np.zeros(len(modes))
    reach, variance = np.zeros((2, *middle.shape))
    if sums is None:
        for j, values in enumerate(finite_values(modes, cells, points)):
            sup[j] = (size := np.abs(values)).max()
            reach += size
            variance += size * size
    else:
        reach, variance = map(np.array, finite_values(sums, cells, points))
    reach[reach > 0] *= amplitude
    logarithm = np.log(middle)
    arrays = -middle, middle, reach - logarithm, reach + logarithm, reach, variance
    return _Survey(sup, *(float(array.max()) for array in arrays))


def _of_array(median: CellFunction, array: ArrayModes) -> tuple[Floats, Floats, list[CellFunction]]:
    """Return each mode's supremum and root mean square, and the functions Σ|ψ_j| and Σψ_j²."""
    mesh = median.mesh
    weights = cell_volumes(mesh)
    if array.at == "nodes":
        shares = np.repeat(weights, mesh.cells.shape[1])
        weights = np.bincount(mesh.cells.ravel(), shares, len(mesh.nodes))
    (sup, squares), sums = np.empty((2, len(array.values))), np.zeros((2, len(weights)))
    for j, row in enumerate(array.values):
        size, square = np.abs(row), row * row
        sup[j], squares[j] = size.max(), (square * weights).sum()
        sums[0] += size
        sums[1] += square
    return sup, np.sqrt(squares / weights.sum()), mode_functions(replace(array, values=sums), mesh)


def _rms(
    median: CellFunction, modes: Sequence[CellFunction], cuts: CoefficientCuts, comm: MPI.Intracomm
) -> Floats:
    """Return the root mean square of each mode over the domain. Collective."""
    mesh, count = median.mesh, len(median.mesh.cells)
    side = min(math.ceil((_SAMPLES / count) ** (1 / mesh.dimension)), 60)
    points, weights = quadrature(mesh.cell, 2 * side - 1)

    def integrals(cells: Ints) -> Floats:
        measure, found = np.abs(determinants(mesh, points, cells)) * weights, []
        for j, values in enumerate(finite_values(modes, cells, points), start=1):
            squares = (values * values * measure).sum(axis=1)
            if (cut := cuts.terms.get(j)) is not None:
                _, here, there = np.intersect1d(cells, cut.rows, return_indices=True)
                squares[here] = cut.further[there, 1] * measure[here].sum(axis=1)
            found.append(squares.sum())
        return np.array([*found, measure.sum()])

    parts = np.array_split(np.arange(count), min(count * len(points) // _CHUNK + 1, count))
    with collective_errors(comm):
        own = {i: integrals(parts[i]) for i in range(comm.rank, len(parts), comm.size)}
    found = {i: sums for part in comm.allgather(own) for i, sums in part.items()}
    total = np.sum([found[i] for i in range(len(parts))], axis=0)  # in one order, for any ranks
    return np.sqrt(total[:-1] / total[-1])
