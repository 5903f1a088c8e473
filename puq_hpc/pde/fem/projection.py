"""Integrate a function against the polynomials of each cell, with a rule that resolves it.

A form sees a coefficient only through these moments. So each mode is integrated once, at its own
degree, and the forms are compiled for a polynomial coefficient whatever the user's formula.
"""

from collections.abc import Mapping, Sequence
from functools import cache, cached_property

import numpy as np

from puq_hpc.mesh.cells import basis, reference_nodes
from puq_hpc.mesh.data import MeshData
from puq_hpc.pde.fem.cell_functions import CellFunction
from puq_hpc.pde.fem.quadrature import ECONOMICAL, legendre, polynomials_at, quadrature
from puq_hpc.pde.fem.subcell.cuts import Cut
from puq_hpc.support.types import Bools, Floats, Ints

_EXTRA_DEGREES = (2, 4, 5, 6, 8, 10, 12, 15, 19, 24, 30, 39, 51, 67, 89, 121)
_MOST_POINTS = 5000  # in a cell
_BUDGET = 3e6  # points for one function; a mesh that needs more does not resolve it either
_PROBES = 96  # cells on which the degree is chosen
_MOST_FUSED = 36  # polynomials; for more, a matrix product is quicker
_CHUNK = 40_000  # points at a time, to stay in the cache


@cache
def projection_rule(cell: str, space: int, degree: int) -> tuple[Floats, Floats]:
    """Return points, and the matrix from values there to the L² projection's coefficients."""
    points, weights = quadrature(cell, degree)
    table = polynomials_at(cell, space, points)
    weighted = table * weights[:, None]
    return points, np.ascontiguousarray(np.linalg.solve(table.T @ weighted, weighted.T).T)


class Projector:
    """Projects onto the polynomials of `degree` on `cells`; `fixed` overrides the rule's degree."""

    def __init__(self, mesh: MeshData, cells: Ints, degree: int, fixed: int | None = None) -> None:
        self.mesh, self.cells, self.degree = mesh, cells, degree
        self.size = legendre(mesh.cell, degree).dim
        # Gauss rules have odd degrees, and two rungs with the same rule would seem converged.
        gauss = mesh.cell not in ECONOMICAL
        ladder = sorted({2 * degree + extra | gauss for extra in _EXTRA_DEGREES})
        few = [d for d in ladder if (d // 2 + 1) ** mesh.dimension <= _MOST_POINTS]
        self.ladder = few if fixed is None else [max(fixed, 2 * degree)]
        # Probes come from the whole mesh, so that the choice does not depend on the partition.
        count = len(mesh.cells)
        scattered = (np.arange(_PROBES) * 0.6180339887498949 % 1 * count).astype(np.int64)
        self.probes = np.arange(count) if count <= _PROBES else scattered

    def __call__(
        self,
        function: CellFunction,
        numbers: Sequence[int] = (0,),
        tolerances: Floats | None = None,
        cuts: Mapping[int, Cut] | None = None,
        out: Floats | None = None,
    ) -> Floats:
        """Return coefficients (len(numbers), cells, polynomials), each right to its tolerance.

        The default tolerance is 1e-12 of the function's size. `cuts` has an entry for each j whose
        expression has local features. Without `cuts`, jumps are looked for by sampling.
        """
        js = np.asarray(numbers)
        result = np.empty((len(js), len(self.cells), self.size)) if out is None else out
        if function.constant or len(self.ladder) == 1:
            self._fill(function, js, self.cells, 0, result, np.arange(len(js)))
            return result
        known = [cuts.get(j) if cuts else None for j in numbers]
        whole = np.array([_rows_of(self.probes, cut) < 0 for cut in known])
        if tolerances is None:
            sizes = np.abs(self._project(function, js, self.probes, 1)).max(axis=2)
            tolerances = 1e-12 * (sizes * whole).max(axis=1)
        shares = self._unresolved(function, js, tolerances, whole)
        # A smooth function takes one rule everywhere. Another starts with what most cells need.
        even = np.array([function.smooth and cut is None for cut in known])
        enough = shares <= np.where(even, 0, 0.5)[:, None]
        affordable = self._highest(np.ones(len(self.ladder)), _BUDGET)
        rungs = np.minimum(enough.argmax(axis=1), affordable)
        for rung in np.unique(rungs):
            self._fill(function, js, self.cells, rung, result, np.flatnonzero(rungs == rung))
        for i in np.flatnonzero(~even):
            top = self._highest(np.maximum(np.roll(shares[i], 1), 1 / _PROBES), 4 * _BUDGET)
            higher, place = range(rungs[i] + 1, top + 1), _rows_of(self.cells, cut := known[i])
            crossed = np.zeros(len(self.cells), dtype=bool)
            if higher and (cuts is None or function.opaque):
                crossed = self._crossed(function, js[i], higher[0], tolerances[i])
            rows = np.flatnonzero(place < 0)
            self._refine(function, js[i], result[i], rows, crossed, higher, tolerances[i])
            if cut is not None:
                volume = quadrature(self.mesh.cell, 1)[1].sum()
                result[i, place >= 0] = volume * cut.moments[place[place >= 0]]
        return result

    def _highest(self, shares: Floats, budget: float) -> int:
        """Return the highest rung that the given shares of the cells can afford."""
        rung = 3
        while rung + 1 < len(self.ladder):
            points = len(quadrature(self.mesh.cell, self.ladder[rung + 1])[1])
            if shares[rung + 1] * len(self.mesh.cells) * points > budget:
                break
            rung += 1
        return min(rung, len(self.ladder) - 1)

    def _unresolved(
        self, function: CellFunction, js: Ints, tolerances: Floats, whole: Bools
    ) -> Floats:
        """Return the share of the `whole` probes on which each rung differs from the next."""
        shares = np.zeros((len(js), len(self.ladder)))
        pending, coarse = np.arange(len(js)), self._project(function, js, self.probes, 0)
        for rung in range(len(self.ladder) - 1):
            fine = self._project(function, js[pending], self.probes, rung + 1)
            differs = _differs(coarse, fine, tolerances[pending, None]) & whole[pending]
            shares[pending, rung] = differs.mean(axis=1)
            pending, coarse = pending[differs.any(axis=1)], fine[differs.any(axis=1)]
            if not len(pending):
                break
        return shares

    def _refine(
        self,
        function: CellFunction,
        j: int,
        result: Floats,
        rows: Ints,
        crossed: Bools,
        rungs: range,
        tolerance: float,
    ) -> None:
        """Raise the degree on those of `rows` where it matters, and to the top where `crossed`."""
        agreed = np.zeros(len(result), dtype=int)  # two symmetric rules often agree by chance
        for rung in rungs:
            fine = self._project(function, np.array([j]), self.cells[rows], rung)[0]
            agreed[rows] = np.where(_differs(result[rows], fine, tolerance), 0, agreed[rows] + 1)
            result[rows] = fine
            rows = rows[(agreed[rows] < 2) | crossed[rows]]

    def _crossed(self, function: CellFunction, j: int, rung: int, tolerance: float) -> Bools:
        """Return the cells with a corner unlike their inside: two rules can both miss a sliver."""
        corners = reference_nodes(self.mesh.cell, 1)
        corners = corners + 1e-6 * (corners.mean(axis=0) - corners)
        points = np.vstack([corners, quadrature(self.mesh.cell, self.ladder[rung])[0]])
        cut = np.empty(len(self.cells), dtype=bool)
        for part in _parts(len(self.cells), points):
            outer, inner = np.split(function.bind(self.cells[part], points)(j).T, [len(corners)])
            miss = np.abs(outer - inner.mean(axis=0)).max(axis=0)
            rounding = 1e-13 * np.abs(inner).max(axis=0)
            cut[part] = miss > 4 * np.ptp(inner, axis=0) + tolerance + rounding
        return cut

    def _project(self, function: CellFunction, js: Ints, cells: Ints, rung: int) -> Floats:
        result = np.empty((len(js), len(cells), self.size))
        self._fill(function, js, cells, rung, result, np.arange(len(js)))
        return result

    def _fill(
        self, function: CellFunction, js: Ints, cells: Ints, rung: int, result: Floats, rows: Ints
    ) -> None:
        """Set those rows of the result, which has one for each j, by the rule of one rung."""
        mesh, chosen = self.mesh, js[rows].tolist()
        points, matrix = projection_rule(mesh.cell, self.degree, self.ladder[rung])
        if function.fused and self.size <= _MOST_FUSED:
            nodes = self._nodes if cells is self.cells else mesh.cells[cells]
            rule = basis(mesh.cell, mesh.order, points), matrix
            numbers = [function.number(j) for j in chosen]
            function.fused.integrate(numbers, mesh.nodes, nodes, rule, result, rows)
            if all(np.isfinite(result[row].sum()) for row in rows):  # else find the place, below
                return
        for part in _parts(len(cells), points):
            values = function.bind(cells[part], points)
            with np.errstate(all="ignore"):
                for row, j in zip(rows, chosen, strict=True):
                    if not np.isfinite(np.matmul(values(j), matrix, out=result[row, part])).all():
                        function.refuse(cells[part], points, j)

    @cached_property
    def _nodes(self) -> Ints:
        return self.mesh.cells[self.cells].astype(np.int64, copy=False)


def _rows_of(cells: Ints, cut: Cut | None) -> Ints:
    """Return each cell's row in the cut, or −1."""
    if cut is None or not len(cut.rows):
        return np.full(len(cells), -1)
    rows = np.minimum(np.searchsorted(cut.rows, cells), len(cut.rows) - 1)
    return np.where(cut.rows[rows] == cells, rows, -1)


def _parts(cells: int, points: Floats) -> list[slice]:
    step = max(1, _CHUNK // len(points))
    return [slice(start, start + step) for start in range(0, cells, step)]


def _differs(coarse: Floats, fine: Floats, tolerance: Floats | float) -> Bools:
    rounding = 1e-13 * np.abs(fine).max(axis=-1)
    return np.abs(fine - coarse).max(axis=-1) > tolerance + rounding
