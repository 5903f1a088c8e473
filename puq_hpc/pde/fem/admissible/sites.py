"""Points in a mesh's cells, and expressions there as functions of their parameters."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from puq_hpc.expressions.evaluation import evaluate
from puq_hpc.mesh.cells import lattice, reference_nodes
from puq_hpc.mesh.data import MeshData
from puq_hpc.mesh.geometry import placed
from puq_hpc.pde.fem.cell_functions import CellFunction, formula_numbers
from puq_hpc.pde.fem.expressions import variables_in
from puq_hpc.pde.fem.facets import Facets
from puq_hpc.pde.fem.separable.pieces import Values
from puq_hpc.pde.fem.subcell.cuts import cut_cells, is_local
from puq_hpc.pde.fem.subcell.search import CellSearch
from puq_hpc.problem import Formula, Piecewise
from puq_hpc.support.types import Floats, Ints

_SAMPLES = 2000  # at least, however coarse the mesh
_INSET = 1e-6  # a jump along a cell's side has two values there, and only the inner one counts
_AT_ONCE = 1_000_000

type Sampled = Callable[[Values], Floats]
"""From parameters of shape (trials, points) or (trials, 1), to values that broadcast with them."""


@dataclass(frozen=True, eq=False)
class Sites:
    """Points, each with its cell in the whole mesh. They are alike on every rank."""

    mesh: MeshData
    cells: Ints
    reference: Floats

    @classmethod
    def in_cells(cls, search: CellSearch, functions: Iterable[CellFunction]) -> Self:
        """Return points in every cell, and in the functions' features within cells."""
        mesh, functions = search.mesh, list(functions)
        count, points = len(mesh.cells), reference_nodes(mesh.cell, 1)
        middle = points.mean(axis=0)
        if count * len(points) < _SAMPLES:
            points = lattice(mesh.cell, math.ceil((_SAMPLES / count) ** (1 / mesh.dimension)))
        points = np.vstack([middle, points + _INSET * (middle - points)])
        local = (function for function in functions if is_local(function, [0], search)[0])
        cuts = [cut_cells(function, 0, search, 0) for function in local]
        cells = np.repeat(np.arange(count), len(points)), *(cut.witness_cells for cut in cuts)
        reference = np.tile(points, (count, 1)), *(cut.witnesses for cut in cuts)
        return cls(mesh, np.concatenate(cells), np.vstack(reference))

    @classmethod
    def on_facets(cls, facets: Facets, formula: Formula) -> Self:
        """Return points on a group's facets, and in a formula's features there. Collective."""
        corners = facets.corners
        middle = corners.mean(axis=1, keepdims=True)
        points = [middle, *(corners + share * (middle - corners) for share in (_INSET, 0.5))]
        reference = np.concatenate(points, axis=1)
        own = [
            (np.repeat(facets.cells, reference.shape[1]), reference.reshape(-1, middle.shape[2]))
        ]
        if cut := facets.cut(formula):
            own.append((cut.witness_cells, cut.witnesses))
        every = [part for found in facets.space.comms.group.allgather(own) for part in found]
        return cls(facets.space.data, *map(np.concatenate, zip(*every, strict=True)))

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, rows: Ints | slice) -> "Sites":
        return Sites(self.mesh, self.cells[rows], self.reference[rows])

    @property
    def x(self) -> Floats:
        """Return the coordinates, one point a row."""
        return placed(self.mesh, self.cells, self.reference[:, None])[:, 0]

    def scattered(self, count: int) -> Ints:
        """Return the rows of about that many points, with some in each of the mesh's regions."""
        if count >= len(self):
            return np.arange(len(self))
        rows = (np.arange(count) * 0.6180339887498949 % 1 * len(self)).astype(np.int64)
        regions = [np.isin(self.cells, cells).argmax() for cells in self.mesh.regions.values()]
        return np.union1d(rows, np.array(regions, dtype=np.int64))

    def fixed_sizes(self, functions: Sequence[tuple[CellFunction, int]]) -> Floats:
        """Return Σ|f_j| for some functions, each with its j, and their parameters at the centre."""
        total, bound = np.zeros(len(self)), {}
        for function, j in functions:
            if function not in bound:
                bound = {function: function.bind(self.cells, self.reference[:, None])}
            total += np.abs(bound[function](j)[:, 0])
        return total

    def sampled(self, function: Piecewise, numbers: Sequence[int] = ()) -> Sampled:
        """Return a function at these points; with `numbers`, its Σ|f_j| over those j."""
        formulas, owner = formula_numbers(function, self.mesh)
        x = np.zeros((3, len(self)))
        x[: self.mesh.dimension] = self.x.T
        owners = np.zeros(len(self), dtype=int) if owner is None else owner[self.cells]
        members = {i: np.flatnonzero(owners == i) for i in np.unique(owners)}
        parts = [
            (rows, _bound(formulas[i], x[:, rows], numbers), variables_in(formulas[i]))
            for i, rows in members.items()
        ]

        def at(values: Values) -> Floats:
            result = np.empty((max(map(len, values.values()), default=1), len(self)))
            for rows, part, names in parts:
                own = {n: values[n][:, rows if values[n].shape[1] > 1 else [0]] for n in names}
                result[:, rows] = part(own)
            return result

        return at


def _bound(formula: Formula, x: Floats, numbers: Sequence[int]) -> Sampled:
    if (program := formula.random) is None:
        at = formula.bind(np.ascontiguousarray(x))
        fixed = np.array(sum(np.abs(at(j)) for j in numbers) if numbers else at(0))
        return lambda _: fixed
    position = {f"x{i + 1}": row for i, row in enumerate(x)}
    if not numbers:
        return lambda values: evaluate(program, {**position, **values})
    js = np.array(numbers, dtype=float)[:, None, None]

    def sizes(values: Values) -> Floats:
        pieces = len(js) * max(map(len, values.values())) * x.shape[1] // _AT_ONCE + 1
        total = np.zeros(())
        for j in np.array_split(js, min(pieces, len(js))):
            found = np.abs(evaluate(program, {**position, **values, "j": j}))
            total = total + (found.sum(axis=0) if found.ndim == 3 else len(j) * found)
        return total

    return sizes
