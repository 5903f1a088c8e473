"""The term ∫ reaction · u v."""

import ufl

from puq_hpc.pde.fem.boundary import Boundary
from puq_hpc.pde.fem.cell_functions import cell_function
from puq_hpc.pde.fem.separable.pieces import Piece, piecewise_pieces
from puq_hpc.pde.fem.space import Space, fill
from puq_hpc.pde.fem.terms.term import Term, assemble_entries
from puq_hpc.problem import Equation


def reaction(space: Space, boundary: Boundary, equation: Equation) -> Term:
    """Return the term, with the consistent mass matrix. Collective."""
    if equation.reaction is None:
        return Term()
    pieces, matrices = piecewise_pieces(equation.reaction), []
    constant = all(cell_function(shape, space.data).constant for _, shape in pieces)
    degree = 0 if constant else 2 * space.degree + (not space.affine)  # that of u v, and for det J
    function, u, v = space.polynomials(degree), ufl.TrialFunction, ufl.TestFunction
    dx = ufl.dx(degree=degree + 2 * space.degree + space.bend)
    form = space.compile(function * u(space.V) * v(space.V) * dx)
    for factor, shape in pieces:
        fill(function, space.projection(shape, degree))
        matrices.append(Piece(factor, assemble_entries(form)))
    return Term(matrices=matrices, coupled=space.dofs)
