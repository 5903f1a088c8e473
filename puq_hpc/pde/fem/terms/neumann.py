"""The term ∫ value · v over the Neumann parts."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from puq_hpc.expressions.programs import Program
from puq_hpc.pde.fem.boundary import Boundary, parts_within
from puq_hpc.pde.fem.covers import FacetValues
from puq_hpc.pde.fem.separable.pieces import Piece, formula_pieces
from puq_hpc.pde.fem.space import Space
from puq_hpc.pde.fem.terms.term import Term
from puq_hpc.pde.fem.traces import boundary_load
from puq_hpc.problem import Equation, Patch
from puq_hpc.support.types import Ints


def neumann(space: Space, boundary: Boundary, equation: Equation) -> Term:
    """Return the term. Collective."""
    pieces = by_factor(
        Piece(factor, (facets, shape))
        for facets, value in boundary.neumann
        for factor, shape in formula_pieces(value)
    )

    def term(pieces: Sequence[Piece[list[FacetValues]]]) -> Term:
        return Term([Piece(factor, boundary_load(space, parts)) for factor, parts in pieces])

    def on_patch(patch: Patch, facets: Ints) -> Term:
        return term(parts_within(space, boundary, patch, facets, pieces))

    return replace(term(pieces), on_patch=on_patch)


def by_factor(pieces: Iterable[Piece[FacetValues]]) -> list[Piece[list[FacetValues]]]:
    """Return the pieces with those of one factor together."""
    found: dict[Program, list[FacetValues]] = {}
    for factor, part in pieces:
        found.setdefault(factor, []).append(part)
    return [Piece(*item) for item in found.items()]
