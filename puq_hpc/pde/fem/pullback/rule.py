"""Choose the degree of the map's interpolant and that of the quadrature rule, on trial samples.

Each is raised until the cells' integrals are right to a small part of the element's own error. On
a mesh so coarse that it costs little, they are raised until the integrals are right to ten digits.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from puq_hpc.mesh.cells import cell_centre
from puq_hpc.mesh.geometry import near
from puq_hpc.pde.fem.cell_functions import cell_function
from puq_hpc.pde.fem.expressions import at_values
from puq_hpc.pde.fem.pullback.features import Feature, map_features, moved_mesh
from puq_hpc.pde.fem.pullback.functions import Draw
from puq_hpc.pde.fem.pullback.geometry import Image, image, lagrange, moved, shape_table
from puq_hpc.pde.fem.pullback.integrands import Block, Integrands, symmetric
from puq_hpc.pde.fem.quadrature import polynomials_at, quadrature
from puq_hpc.support.types import Floats, Ints

_HIGHEST_ORDER = (12, 8, 4)  # of the map, by dimension
_HIGHEST_DEGREE = (199, 30, 15)
_PROBES, _PEAKS = 128, 8  # cells that are tried, and data whose largest cells are among them
_FINE, _ENOUGH = 1e-10, 0.1  # a relative error; a share of the element's
_CHEAP = 12_000  # points in the mesh, up to which the finer aim is kept
_FEATURES = 200_000  # and up to which a rule is raised for jumps and peaks
_MOST = 3_000_000
_NOTABLE = 1e-5  # a relative error that is warned of


class Rule(NamedTuple):
    """How the cells are integrated."""

    order: int  # of the map's interpolant
    degree: int
    facet_degree: int
    shortfall: float  # a relative error in the integrals that finer meshes need not show
    uneven: bool  # something has a new place in its cell on each mesh
    warnings: list[str]


def choose_rule(
    integrands: Integrands, features: Sequence[Feature], trials: Draw, least: int
) -> Rule:
    """Return a rule of at least degree `least`. It does not depend on the partition."""
    problem, mesh = integrands.problem, integrands.problem.mesh
    d, count, fixed = mesh.dimension, len(mesh.cells), problem.quadrature
    lowest = max(problem.degree, mesh.order) if problem.mapping else mesh.order
    kinks = list(map_features(integrands, trials.chosen([0])))
    rough = np.unique(np.concatenate([[], *(cells for cells, _ in kinks)])).astype(int)
    cut = np.concatenate([rough, np.flatnonzero(integrands.cut), *(f.cells for f in features)])
    scattered = np.random.default_rng(0).permutation(count)
    aim = _ENOUGH * (2 / count ** (1 / d)) ** (2 * problem.degree)

    def points(degree: int) -> int:
        return count * len(quadrature(mesh.cell, degree)[1])

    def climb(rungs: list[tuple[int, int]], data: bool) -> tuple[int, int, float]:
        """Return the first order and degree that will do, and their error if none will."""
        first = np.r_[_peaks(integrands, trials), scattered] if data else scattered
        probes = first[~np.isin(first, cut if data else rough)][:_PROBES]
        found = cache(lambda i: _moments(integrands, probes, *rungs[i], trials, data))
        for i, (order, degree) in enumerate(rungs[:-2]):
            # Two rungs up, since neighbouring rules can agree by chance.
            error = _distance(found(i), found(i + 2)) if len(probes) else 0.0
            after = points(rungs[i + 1][1])
            if error <= _FINE or (error <= aim and after > _CHEAP and order >= usual):
                return order, degree, 0.0
            if after > _MOST and order >= usual:
                break
        return order, degree, error * (error > aim)

    def paired(order: int) -> int:
        return least + 2 * max(order - problem.degree - 1, 0)

    order, usual, unresolved = lowest, min(lowest + 1, _HIGHEST_ORDER[d - 1]), 0.0
    if problem.mapping:
        orders = range(lowest, _HIGHEST_ORDER[d - 1] + 3)
        order, _, unresolved = climb([(k, paired(k)) for k in orders], data=False)
        if fixed is not None:
            order = max(k for k in orders[:-2] if k <= usual or paired(k) <= fixed + 1)
        order = _without_overshoot(integrands, rough, range(order, lowest - 1, -1), trials)
    usual, top = order, _HIGHEST_DEGREE[d - 1]
    degrees = [paired(order)]
    while len(degrees) < 3 or degrees[-3] < top:
        degree = degrees[-1] + 2 * max(degrees[-1] // 8, 1)
        degrees.append(min(degree, top) if degrees[-1] < top else degree)
    if fixed is None:
        _, degree, error = climb([(order, degree) for degree in degrees], data=True)
        unresolved = max(unresolved, error)
        if any(feature.corners is None for feature in features):
            affordable = [q for q in degrees[:-2] if points(q) <= _FEATURES]
            degree = max(degree, least + 2, *affordable)
    else:
        degree, unresolved = max(fixed, least), 0.0
    facet_degree = degree + 2
    if any(feature.corners is not None for feature in features):
        facet_degree = max(facet_degree, _HIGHEST_DEGREE[d - 2])

    warnings, missed = [], dict[str, float]()
    for feature in features:
        own = degree if feature.corners is None else facet_degree
        key, error = feature.function.key, float(feature.errors(own).sum())
        if error > _NOTABLE >= missed.get(key, 0):
            warnings.append(
                f"{key}: has a jump or a narrow feature that moves within the cells, as near "
                f"{near(feature.function.mesh, feature.place(own))}. It is only sampled at "
                f"quadrature points, so its integrals are off by about {error:.1g} of their size. "
                f"{_FOLLOW}"
            )
        missed[key] = max(missed.get(key, 0), error)
    if unresolved > _NOTABLE:
        warnings.append(
            f"{problem.name}: the map or the data vary so fast within the cells that their "
            f"integrals are off by about {unresolved:.1g} of their size. Refine the mesh."
        )
    if bumps := [place for _, place in kinks if place is not None]:
        unresolved = np.inf
        warnings.append(
            f"{integrands.motion.key}: the map has a feature narrower than a cell near "
            f"{near(mesh, bumps[0])}. It may be lost, so the results may be far off. Refine the "
            "mesh there."
        )
    shortfall = unresolved + sum(missed.values())
    return Rule(order, degree, facet_degree, shortfall, bool(features or kinks), warnings)


_FOLLOW = "Refine the mesh, or fit it to the feature and move both with domain.map."


def _peaks(integrands: Integrands, trials: Draw) -> Ints:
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


def _moments(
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


def _distance(coarse: list[Floats], fine: list[Floats]) -> float:
    """Return the largest relative difference: the matrix's cell by cell, the others' as a whole."""
    tiny = np.finfo(float).tiny
    matrix = np.abs(coarse[0] - fine[0]).max(axis=(0, 1, 3)) / np.abs(fine[0]).max(axis=(0, 1, 3))
    loads = [
        np.abs(a - b).max(axis=1).sum() / (np.abs(b).max(axis=1).sum() + tiny)
        for a, b in zip(coarse[1:], fine[1:], strict=True)
    ]
    return float(max(matrix.mean(), *loads))


def _without_overshoot(integrands: Integrands, cells: Ints, orders: range, draw: Draw) -> int:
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
