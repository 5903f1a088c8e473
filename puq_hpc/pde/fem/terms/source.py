"""The term ∫ source · v."""

from puq_hpc.pde.fem.boundary import Boundary
from puq_hpc.pde.fem.separable.pieces import Piece, piecewise_pieces
from puq_hpc.pde.fem.space import Space
from puq_hpc.pde.fem.terms.term import Term
from puq_hpc.problem import Equation


def source(space: Space, boundary: Boundary, equation: Equation) -> Term:
    """Return the term. Collective."""
    pieces = piecewise_pieces(equation.source)
    return Term([Piece(factor, space.integral(shape)) for factor, shape in pieces])
