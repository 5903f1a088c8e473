"""The coefficient and the equation's data at the points of a rule in some cells.

The coefficient and its tensor move with the mesh, so they are taken at the mesh's own points. The
source, the reaction and the weights of integrals are taken at the images of those points.
"""

import itertools
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from puq_hpc.expressions.formulas import formula
from puq_hpc.mesh.cells import basis
from puq_hpc.pde.fem.pullback.functions import (
    Datum,
    Draw,
    Points,
    finite,
    require,
    unmoved,
)
from puq_hpc.pde.fem.pullback.geometry import Motion
from puq_hpc.pde.fem.pullback.series import Combine, Sampled, Series, combine
from puq_hpc.pde.fem.space import Space
from puq_hpc.problem import ArrayModes, FormulaModes, Integral, Kriged, Piecewise, everywhere
from puq_hpc.support.types import Bools, Floats, Ints

if TYPE_CHECKING:
    from puq_hpc.pde.fem.discrete import Problem

type Data = Series | Datum
"""A function of the mesh's own points, or of their images."""

NARROWER = "Narrow the parameters' ranges, or give a lognormal one in place of a normal one."
NOT_POSITIVE = "the coefficient is not positive and finite"
INDEFINITE = "is not positive definite"
NEGATIVE = "is negative"


class Integrands:
    """What is integrated over the cells. Making it is collective."""

    def __init__(self, problem: "Problem", space: Space, motion: Motion) -> None:
        self.problem, self.motion, self.series = problem, motion, list[Series]()
        mesh, mean, modes, world = problem.mesh, problem.mean, problem.modes, space.comms.world

        def series(functions: Sequence[Piecewise], numbers: Sequence[int], degree: int) -> Series:
            self.series.append(found := Series(functions, numbers, mesh))
            found.subdivide(space.search, degree, world)
            return found

        def data(function: Piecewise, degree: int) -> Data:
            found = Datum(function, mesh)
            return found if problem.mapping or found.constant else series([function], [0], degree)

        self.shift = mean.shift if isinstance(mean, Kriged) else None
        degree = space.coefficient_degree if problem.law.link.linear else 0
        self.centre = series([mean.prior if isinstance(mean, Kriged) else mean], [0], degree)
        self.modes: Series | ArrayModes | None = modes if isinstance(modes, ArrayModes) else None
        if isinstance(modes, FormulaModes) and modes.terms:
            self.modes = series(modes.terms, modes.numbers or range(1, modes.count + 1), degree)
        self.tensor: list[Series] = []  # its upper triangle, by rows
        if tensor := problem.tensor:
            zero = everywhere(formula(0, tensor.key))
            pairs = itertools.combinations_with_replacement(range(mesh.dimension), 2)
            entries = [tensor.entries.get(pair, zero) for pair in pairs]
            self.tensor = [series([entry], [0], space.coefficient_degree) for entry in entries]
        equation = problem.equation
        self.source = data(equation.source, space.load_degree)
        self.reaction = data(equation.reaction, 2 * space.degree) if equation.reaction else None
        self.weights = {
            i: data(quantity.weight, space.load_degree)
            for i, quantity in enumerate(problem.quantities.values())
            if isinstance(quantity, Integral)
        }

    @property
    def data(self) -> list[Data]:
        """Return the source, any reaction, and the weights."""
        return [self.source, *filter(None, [self.reaction]), *self.weights.values()]

    @cached_property
    def cut(self) -> Bools:
        """Return the cells in which some values are a projection's, which may overshoot."""
        cut = np.zeros((len(self.problem.mesh.cells), 1, 1), dtype=bool)
        for series in self.series:
            for found in series.cuts.values():
                cut[found.rows] = True
        return cut


class Block:
    """The integrands at `reference` in some cells. A table that it lacks is made at each use."""

    def __init__(self, integrands: Integrands, cells: Ints, reference: Floats) -> None:
        self.integrands, self.cells, self.reference = integrands, cells, reference
        self.mesh, self.tables = integrands.problem.mesh, dict[Series, Floats]()
        self.x = unmoved(self.mesh, cells, reference)

    def table(self, series: Series) -> Floats:
        """Return the table of a series."""
        if series in self.tables:
            return self.tables[series]
        return series.table(self.cells, self.x, self.reference)

    def coefficient(self, draw: Draw, product: Combine = combine) -> Floats:
        """Return a."""
        items, thetas = self.integrands, draw.field_modes
        a, link = self._sum(items.centre, draw, product), items.problem.law.link
        with np.errstate(all="ignore"):
            if items.shift is not None:
                a = link.coefficient(a, self._interpolated(items.shift, items.shift.values.T))
            if isinstance(modes := items.modes, ArrayModes):
                if Block not in draw.known:
                    used = np.flatnonzero(thetas.any(axis=1)).max(initial=-1) + 1
                    draw.known[Block] = product(modes.values[:used], thetas[:used])
                a = link.coefficient(a, self._interpolated(modes, draw.known[Block]))
            elif isinstance(modes, Series):
                a = link.coefficient(a, self._sum(modes, draw, product, thetas))
        if not 0 < a.min() <= a.max() < np.inf:
            good = np.isfinite(a) & ((a > 0) | items.cut[self.cells])
            require(good, self.x, draw, f"{items.problem.name}: field: {NOT_POSITIVE}", NARROWER)
        return a

    def tensor(self, draw: Draw, product: Combine = combine) -> list[Floats]:
        """Return the upper triangle of K by rows, or nothing if it is the identity."""
        items = self.integrands
        entries = [self._sum(entry, draw, product) for entry in items.tensor]
        if items.problem.tensor and any(entry.parametric for entry in items.tensor):
            good = definite(entries) | items.cut[self.cells]
            require(good, self.x, draw, f"{items.problem.tensor.key}: {INDEFINITE}", NARROWER)
        return entries

    def data(self, data: Data, x: Points, draw: Draw, product: Combine = combine) -> Floats:
        """Return a source, a reaction or a weight. x are the images of the points."""
        if isinstance(data, Series):
            values = self._sum(data, draw, product)
        else:
            values = data(self.cells, self.integrands.motion.varying(x), draw)
        finite(values, x, draw, data.key)
        if data is self.integrands.reaction and values.min() < 0:
            good = (values >= 0) | self.integrands.cut[self.cells]
            require(good, x, draw, f"{data.key}: {NEGATIVE}", NARROWER)
        return values

    def _sum(
        self, series: Series, draw: Draw, product: Combine, thetas: Floats | None = None
    ) -> Floats:
        sampled = Sampled(series, self.cells, self.x, self.table(series))
        return sampled(np.ones((1, draw.count)) if thetas is None else thetas, draw, product)

    def _interpolated(self, modes: ArrayModes, values: Floats) -> Floats:
        if modes.at == "cells":
            return values[self.cells, None]
        return self._basis @ values[self.mesh.cells[self.cells]]

    @cached_property
    def _basis(self) -> Floats:
        return basis(self.mesh.cell, self.mesh.order, self.reference)


def symmetric(entries: Sequence[Floats]) -> Floats:
    """Return the matrices (d, d, …) that have this upper triangle."""
    d = {1: 1, 3: 2, 6: 3}[len(entries)]
    place = np.zeros((d, d), dtype=int)
    place[np.triu_indices(d)] = range(len(entries))
    return np.array(np.broadcast_arrays(*entries))[np.maximum(place, place.T)]


def definite(entries: Sequence[Floats]) -> Bools:
    """Return where the matrix with this upper triangle is positive definite, by its pivots."""
    matrix = symmetric(entries)
    good = np.isfinite(matrix).all(axis=(0, 1))
    with np.errstate(all="ignore"):
        while len(matrix):
            good &= matrix[0, 0] > 0
            matrix = matrix[1:, 1:] - matrix[1:, :1] * (matrix[:1, 1:] / matrix[0, 0])
    return good
