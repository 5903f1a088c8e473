"""Sums Σ_j Θ_j f_j(x, parameters) on the reference mesh: from a table, as far as they separate."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from puq_hpc.expressions.formulas import formula
from puq_hpc.expressions.programs import Program
from puq_hpc.mesh.data import MeshData
from puq_hpc.parallel.collective import collective_errors
from puq_hpc.pde.fem.cell_functions import cell_function
from puq_hpc.pde.fem.expressions import separates
from puq_hpc.pde.fem.pullback.functions import Datum, Draw, Points, finite
from puq_hpc.pde.fem.quadrature import polynomials_at, quadrature
from puq_hpc.pde.fem.separable.pieces import UNITY, piecewise_pieces
from puq_hpc.pde.fem.subcell.cuts import Cut, cut_cells, is_local
from puq_hpc.pde.fem.subcell.search import CellSearch
from puq_hpc.problem import Piecewise, formulas_in
from puq_hpc.support.types import Floats, Ints

type Combine = Callable[[Floats, Floats], Floats]
"""From a table (rows, sites) and factors (rows, samples) to their sums (sites, samples)."""

_CENTRE = Draw(np.zeros((0, 1)), np.zeros((0, 1)), {})


def combine(table: Floats, factors: Floats) -> Floats:
    """The `Combine` of NumPy."""
    return table.T @ factors


class Term(NamedTuple):
    """Θ[column] · factor(parameters, j) · shape(x, j)."""

    column: int
    j: int
    factor: Program | None
    shape: Datum


class Series:
    """`rows` have shapes without parameters, which are tabulated. The `others` have no factor."""

    def __init__(
        self, functions: Sequence[Piecewise], numbers: Sequence[int], mesh: MeshData
    ) -> None:
        self.mesh, self.cuts, self.cut_degree = mesh, dict[int, Cut](), 0
        self.function, self.key, self.count = functions[0], functions[0].key, len(functions)
        parts = {function: _split(function, mesh) for function in dict.fromkeys(functions)}
        terms = [
            Term(column, j, factor, shape)
            for column, (function, j) in enumerate(zip(functions, numbers, strict=True))
            for factor, shape in parts[function]
        ]
        self.rows = [term for term in terms if not term.shape.parameters]
        self.others = [term for term in terms if term.shape.parameters]
        self.constant = all(term.shape.constant for term in terms)  # within each cell
        self.zero = not terms
        self.parametric = [term for term in terms if term.factor or term.shape.parameters]
        self._columns = np.array([term.column for term in self.rows], dtype=int)
        self._numbers = np.array([[term.j] for term in self.rows], dtype=float)
        self._sharing: dict[Program, list[int]] = {}
        for row, term in enumerate(self.rows):
            if term.factor:
                self._sharing.setdefault(term.factor, []).append(row)

    def subdivide(self, search: CellSearch, degree: int, comm: MPI.Intracomm) -> None:
        """Have `table` give projections of `degree` where a shape jumps or peaks. Collective."""
        families: dict[Datum, list[int]] = {}
        for row, term in enumerate(self.rows):
            families.setdefault(term.shape, []).append(row)
        local = []
        for shape, rows in families.items():
            function = cell_function(shape.function, self.mesh)
            js = [self.rows[row].j for row in rows]
            if js[0]:  # modes ripple by design
                function = function.rippling()
            local += [(row, function) for row in np.compress(is_local(function, js, search), rows)]
        with collective_errors(comm):
            own = {
                row: cut_cells(function, self.rows[row].j, search, degree, closely=True)
                for row, function in local[comm.rank :: comm.size]
            }
        found = {row: cut for part in comm.allgather(own) for row, cut in part.items()}
        self.cuts = {row: cut for row, cut in found.items() if len(cut.rows)}
        self.cut_degree = degree

    def table(self, cells: Ints, x: Points, reference: Floats | None = None) -> Floats:
        """Return the shapes at x, which lie at `reference` in the cells: (rows, cells, points)."""
        table = np.empty((len(self.rows), len(cells), 1 if self.constant else x[0].shape[1]))
        for row, (_, j, _, shape) in enumerate(self.rows):
            table[row] = finite(shape(cells, x, _CENTRE, j), x, _CENTRE, shape.key)[..., 0]
        if reference is not None and self.cuts:
            volume = quadrature(self.mesh.cell, 1)[1].sum()
            polynomials = volume * polynomials_at(self.mesh.cell, self.cut_degree, reference).T
            for row, cut in self.cuts.items():
                _, here, there = np.intersect1d(cells, cut.rows, return_indices=True)
                table[row, here] = cut.moments[there] @ polynomials
        return table

    def factors(self, theta: Floats, draw: Draw) -> Floats:
        """Return what multiplies the leading rows, (rows, samples); for the others it is 0."""
        if self not in draw.known:
            factors = theta[self._columns]
            with np.errstate(all="ignore"):
                for program, rows in self._sharing.items():
                    factors[rows] *= draw.evaluate(program, j=self._numbers[rows])
            draw.known[self] = factors[: np.flatnonzero(factors.any(axis=1)).max(initial=-1) + 1]
        return draw.known[self]


@dataclass(frozen=True, eq=False)
class Sampled:
    """A series at the points x in some cells."""

    series: Series
    cells: Ints
    x: Points
    table: Floats

    def __call__(self, theta: Floats, draw: Draw, product: Combine = combine) -> Floats:
        """Return the sums, for Θ of shape (terms, samples)."""
        factors, (_, cells, points) = self.series.factors(theta, draw), self.table.shape
        rows = self.table[: len(factors)].reshape(len(factors), cells * points)
        total = product(rows, factors).reshape(cells, points, draw.count)
        with np.errstate(all="ignore"):
            for column, j, _, shape in self.series.others:
                if theta[column].any():
                    total = total + theta[column] * shape(self.cells, self.x, draw, j)
        return total

    def terms(self, draw: Draw) -> Floats:
        """Return each f_j for the parameters of one sample: (terms, cells, points)."""
        series = self.series
        found = np.zeros((series.count, *self.x[0].shape[:2]))
        factors = series.factors(np.ones((series.count, 1)), replace(draw, known={}))
        for term, factor, row in zip(series.rows, factors, self.table, strict=False):
            found[term.column] += factor * row
        for column, j, _, shape in series.others:
            found[column] += shape(self.cells, self.x, draw, j)[..., 0]
        return found


def _split(function: Piecewise, mesh: MeshData) -> list[tuple[Program | None, Datum]]:
    """Return factors and shapes whose products sum to the function. Zeros are left out."""
    zero = formula(0, function.key)

    def only(separable: bool) -> Piecewise:
        kept = {given: given for given in formulas_in(function) if separates(given) == separable}
        regions = tuple((tag, kept.get(given, zero)) for tag, given in function.regions)
        return Piecewise(function.key, regions, function.rest and kept.get(function.rest, zero))

    pieces = [*piecewise_pieces(only(separable=True)), (UNITY, only(separable=False))]
    shapes = [(None if factor == UNITY else factor, Datum(shape, mesh)) for factor, shape in pieces]
    return [(factor, shape) for factor, shape in shapes if not shape.zero]
