"""The term ∫ transfer · (u − value) v over the Robin parts."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import ufl

from puq_hpc.expressions.formulas import product
from puq_hpc.pde.fem.boundary import Boundary, parts_within
from puq_hpc.pde.fem.covers import FacetValues
from puq_hpc.pde.fem.facets import Facets
from puq_hpc.pde.fem.separable.pieces import Piece, formula_pieces, times
from puq_hpc.pde.fem.space import Space
from puq_hpc.pde.fem.terms.neumann import by_factor
from puq_hpc.pde.fem.terms.term import Entries, Term, assemble_entries
from puq_hpc.pde.fem.traces import boundary_load, traces
from puq_hpc.problem import Equation, Patch
from puq_hpc.support.types import Ints

type _Pieces = Sequence[Piece[list[FacetValues]]]


def robin(space: Space, boundary: Boundary, equation: Equation) -> Term:
    """Return the term. Collective."""
    if not boundary.robin:
        return Term()
    transfers = by_factor(
        Piece(factor, (facets, shape))
        for facets, transfer, _ in boundary.robin
        for factor, shape in formula_pieces(transfer)
    )
    inflows = by_factor(
        Piece(times(f, g), (facets, product(first, second)))
        for facets, transfer, value in boundary.robin
        for f, first in formula_pieces(transfer)
        for g, second in formula_pieces(value)
    )

    def term(transfers: _Pieces, inflows: _Pieces) -> Term:
        return Term(
            [Piece(factor, boundary_load(space, parts)) for factor, parts in inflows],
            [Piece(factor, _matrix(space, parts)) for factor, parts in transfers],
        )

    def on_patch(patch: Patch, facets: Ints) -> Term:
        return term(
            *(parts_within(space, boundary, patch, facets, p) for p in (transfers, inflows))
        )

    coupled = Facets(space, np.concatenate([facets for facets, *_ in boundary.robin])).dofs
    return replace(term(transfers, inflows), coupled=coupled, on_patch=on_patch)


def _matrix(space: Space, parts: Sequence[FacetValues]) -> Entries:
    constant = all(transfer.constant for _, transfer in parts)
    degree = 0 if constant else 2 * space.degree
    u, v = ufl.TrialFunction(space.V), ufl.TestFunction(space.V)
    found = [Entries(np.zeros(0, dtype=int), np.zeros(0, dtype=int), np.zeros(0))]
    for function, ds in traces(space, parts, degree):
        measure = ds(degree=degree + 2 * space.degree + 2 * (not space.affine))
        found.append(assemble_entries(space.compile(function * u * v * measure)))
    return Entries(*map(np.concatenate, zip(*found, strict=True)))
