"""Integrals over some cells in trial samples, by plain NumPy, from which a rule is chosen."""

import numpy as np

from puq_hpc.mesh.cells import cell_centre
from puq_hpc.pde.fem.cell_functions import cell_function
from puq_hpc.pde.fem.expressions import at_values
from puq_hpc.pde.fem.pullback.features import moved_mesh
from puq_hpc.pde.fem.pullback.functions import Draw
from puq_hpc.pde.fem.pullback.geometry import Image, image, lagrange, moved, shape_table
from puq_hpc.pde.fem.pullback.integrands import Block, Integrands, symmetric
from puq_hpc.pde.fem.quadrature import polynomials_at, quadrature
from puq_hpc.support.types import Floats, Ints

_PEAKS = 8  # data whose largest cells are tried


def peak_cells(integrands: Integrands, trials: Draw) -> Ints:
    """Return the cells in which the data are largest, which scattered ones may miss."""
    cells, found = np.arange(len(integrands.problem.mesh.cells)), []
    varying = [item.function for item in integrands.data if not item.constant]
    for trial in (trials.chosen([i]) for i in range(trials.count if varying else 0)):
        mesh = moved_mesh(integrands.motion, trial)
        for function in varying[:_PEAKS]:
            values = cell_function(at_values(function, trial.numbers(0)), mesh).bind
            found.append(np.abs(values(cells, cell_centre(mesh.cell))(0)).argmax())
    return np.unique(np.array(found, dtype=int))


def _image(integrands: Integrands, cells: Ints, order: int, points: Floats, draw: Draw) -> Image:
    motion, cell = integrands.motion, integrands.problem.mesh.cell
    nodes = moved(motion.at(cells, motion.nodes(cells, lagrange(cell, order).points)), draw)
    return image(shape_table(cell, order, points), nodes)


def cell_moments(
    integrands: Integrands, cells: Ints, order: int, degree: int, draw: Draw, data: bool
) -> list[Floats]:
    """Return integrals over each cell, (…, cells, polynomials, samples): of the map, or of all."""
    problem = integrands.problem
    points, weights = quadrature(problem.mesh.cell, degree)
    found, block = _image(integrands, cells, order, points, draw), Block(integrands, cells, points)
    volume, C = np.abs(found.determinant), found.cofactors
    entries = block.tensor(draw) if data else []
    KC = np.einsum("sr...,rt...->st...", symmetric(entries), C) if entries else C
    G = np.einsum("st...,sr...->tr...", C, KC) * ((block.coefficient(draw) if data else 1) / volume)
    items = integrands.data if data else []
    loads = [volume, *(volume * block.data(item, list(found.x), draw) for item in items)]
    tests = [
        (weights[:, None] * polynomials_at(problem.mesh.cell, top, points)).T
        for top in (2 * problem.degree - 2, problem.degree)
    ]
    return [tests[0] @ G, *(tests[1] @ load for load in loads)]


def distance(coarse: list[Floats], fine: list[Floats], heights: list[float]) -> float:
    """Return the largest relative difference: the matrix's cell by cell, the others' as a whole.

    A datum's height is its average in a cell that holds a peak, beside which its tails are nothing.
    """
    matrix = np.abs(coarse[0] - fine[0]).max(axis=(0, 1, 3)) / np.abs(fine[0]).max(axis=(0, 1, 3))
    volume = np.abs(fine[1]).max(axis=1).sum() / len(fine[1])
    loads = [
        np.abs(a - b).max(axis=1).sum() / (np.abs(b).max(axis=1).sum() + height * volume or 1)
        for a, b, height in zip(coarse[1:], fine[1:], [0, *heights], strict=True)
    ]
    return float(np.nan_to_num(np.max([matrix.mean(), *loads]), nan=np.inf, posinf=np.inf))


def without_overshoot(integrands: Integrands, cells: Ints, orders: range, draw: Draw) -> int:
    """Return the first order whose interpolant does not nearly fold at the map's kinks."""
    if not len(cells):
        return orders[0]
    points = quadrature(integrands.problem.mesh.cell, 2 * orders[0] + 2)[0]
    plain = _image(integrands, cells, orders[-1], points, draw).determinant
    for order in orders:
        ratios = _image(integrands, cells, order, points, draw).determinant / plain
        if ratios.min() > 0.2:
            break
    return order
