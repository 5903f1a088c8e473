"""The coefficient a K of the diffusion term, in pieces that do not depend on the parameters.

    ā = Σ_k f_k ā_k(x),    Σ_j Θ_j ψ_j = Σ_l Θ_j(l) g_l ψ_l(x),    K = Σ_m h_m K_m(x)

The factors f, g and h are functions of the parameters. Without any, each sum is what the case gave.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from puq_hpc.expressions.evaluation import evaluate
from puq_hpc.expressions.formulas import formula
from puq_hpc.expressions.programs import Program
from puq_hpc.mesh.cells import cell_centre
from puq_hpc.mesh.data import MeshData
from puq_hpc.pde.fem.cell_functions import CellFunction, cell_function, mode_functions, multiplied
from puq_hpc.pde.fem.expressions import is_random
from puq_hpc.pde.fem.logarithmic.bounds import finite_values
from puq_hpc.pde.fem.projection import Projector
from puq_hpc.pde.fem.separable.pieces import UNITY, Piece, Values, piecewise_pieces
from puq_hpc.pde.fem.space import Space
from puq_hpc.pde.fem.subcell.cuts import Cut, cut_cells, is_local
from puq_hpc.pde.fem.subcell.search import CellSearch
from puq_hpc.problem import FormulaModes, Piecewise, Tensor, everywhere
from puq_hpc.support.errors import InputError
from puq_hpc.support.types import Floats, Ints

if TYPE_CHECKING:
    from puq_hpc.pde.fem.discrete import Problem

type TensorShape = Sequence[tuple[int, CellFunction]]
"""A sum of functions, each with its place in `Space.entries`."""


@dataclass(frozen=True, eq=False)
class ModeFactors:
    """What multiplies each shape ψ_l of the modes. The shapes are in the order of their j."""

    columns: Ints  # of Θ, for each shape
    factors: Mapping[Program, tuple[Ints, Floats]]  # the shapes that have it, and its j in each

    def __call__(self, thetas: Floats, values: Values) -> Floats:
        """Return Θ_j g_l for the rows of Θ, as far as its columns go: (samples, shapes)."""
        if not self.factors:
            return thetas[:, : len(self.columns)]
        factors = np.empty((len(self.columns), len(thetas)))
        for factor, (shapes, j) in self.factors.items():
            factors[shapes] = evaluate(factor, {**values, "j": j[:, None]})
        used = np.searchsorted(self.columns, thetas.shape[1])
        return thetas[:, self.columns[:used]] * factors[:used].T


@dataclass(frozen=True, eq=False)
class Diffusion:
    """The pieces on a rank's cells. Nothing here is collective."""

    projector: Projector
    search: CellSearch
    entries: Sequence[tuple[int, int]]
    means: Sequence[Piece[CellFunction]]
    modes: Sequence[CellFunction]  # shape l is number l + 1 of its function
    mode_factors: ModeFactors
    tensors: Sequence[Piece[TensorShape]]  # none if the coefficient is a number
    central: TensorShape  # K with the parameters at their centre

    def cuts(self, function: CellFunction, js: Sequence[int]) -> dict[int, Cut]:
        """Return the cut for each j that has local features."""
        local = np.compress(is_local(function, js, self.search), js).tolist()
        return {j: cut_cells(function, j, self.search, self.projector.degree) for j in local}

    def project(self, function: CellFunction, j: int = 0) -> Floats:
        """Return a function's projection: (cells, polynomials)."""
        return self.projector(function, (j,), cuts=self.cuts(function, (j,)))[0]

    def with_tensor(
        self, function: CellFunction, j: int, projection: Floats, tensor: TensorShape
    ) -> Floats:
        """Return the projection of function j times a tensor, given that of the function."""
        result = np.zeros((*projection.shape, len(self.entries)))
        for n, entry in tensor:
            if entry.constant:
                result[:, :, n] += projection * self.cell_values(entry)
            else:
                result[:, :, n] += self.project(multiplied(function, entry), j)
        return result

    def cell_values(self, function: CellFunction) -> Floats:
        """Return a function at the middle of each local cell: (cells, 1)."""
        return _middles(function, self.projector.cells)

    @cached_property
    def principal_values(self) -> Floats:
        """Return the eigenvalues of K at the middle of each cell of the whole mesh, ascending."""
        mesh = self.projector.mesh
        if not self.entries:
            return np.ones((1, mesh.dimension))
        cells = np.arange(len(mesh.cells))
        return self.eigenvalues(np.hstack([_middles(entry, cells) for _, entry in self.central]))

    def eigenvalues(self, entries: Floats) -> Floats:
        """Return those of the matrices that have these rows for their entries, ascending."""
        d = self.projector.mesh.dimension
        matrices = np.zeros((len(entries), d, d))
        matrices[:, *np.transpose(self.entries)] = entries
        return np.linalg.eigvalsh(matrices, UPLO="U")


def tensor_entries(tensor: Tensor | None, dimension: int, *, full: bool) -> list[tuple[int, int]]:
    """Return `Space.entries`: all that there are if the coefficient is to be `full`."""
    if tensor and tensor.dimension != dimension:
        raise InputError(
            f"has {tensor.dimension} row{'s' * (tensor.dimension > 1)}, and the mesh has "
            f"{dimension} dimension{'s' * (dimension > 1)}. Give a row for each.",
            key=tensor.key,
        )
    upper = [(i, k) for i in range(dimension) for k in range(i, dimension)]
    return upper if full else [e for e in upper if tensor and (e in tensor.entries or e[0] == e[1])]


def diffusion_of(
    problem: "Problem", space: Space, projector: Projector, terms: Sequence[CellFunction]
) -> Diffusion:
    """Return the pieces. `terms` are the mean and the modes, with the parameters at the centre."""
    mesh, means = space.data, [Piece(UNITY, terms[0])]
    if isinstance(problem.mean, Piecewise) and is_random(problem.mean):
        means = [
            Piece(f, cell_function(shape, mesh)) for f, shape in piecewise_pieces(problem.mean)
        ]
    modes, factors = terms[1:], ModeFactors(np.arange(len(terms) - 1), {})
    if isinstance(problem.modes, FormulaModes) and is_random(problem.modes.terms):
        modes, factors = _mode_pieces(problem.modes, mesh)
    tensors: dict[Program, list[tuple[int, CellFunction]]] = {}
    given, central = problem.tensor.entries if problem.tensor else {}, []
    for n, (i, k) in enumerate(space.entries):
        entry = given.get((i, k)) or everywhere(formula(int(i == k), problem.name))
        central.append((n, cell_function(entry, mesh)))
        for factor, shape in piecewise_pieces(entry):
            tensors.setdefault(factor, []).append((n, cell_function(shape, mesh)))
    pieces = [Piece[TensorShape](*item) for item in tensors.items()]
    return Diffusion(projector, space.search, space.entries, means, modes, factors, pieces, central)


def _mode_pieces(modes: FormulaModes, mesh: MeshData) -> tuple[list[CellFunction], ModeFactors]:
    distinct = {id(term): term for term in modes.terms}
    pieces = {name: piecewise_pieces(term) for name, term in distinct.items()}
    found = [(c, *piece) for c, term in enumerate(modes.terms) for piece in pieces[id(term)]]
    columns, factors, shapes = zip(*found, strict=True)
    numbers = tuple(modes.numbers[c] if modes.numbers else c + 1 for c in columns)
    members: dict[Program, list[int]] = {}
    for place, factor in enumerate(factors):
        members.setdefault(factor, []).append(place)
    js = np.array(numbers, dtype=float)
    shared = {factor: (np.array(places), js[places]) for factor, places in members.items()}
    functions = mode_functions(FormulaModes(shapes, numbers), mesh)
    return functions, ModeFactors(np.array(columns), shared)


def _middles(function: CellFunction, cells: Ints) -> Floats:
    middle = cell_centre(function.mesh.cell)
    return np.array(next(finite_values([function], cells, middle, 0)))
