"""Gauss rules and orthonormal polynomials on the reference cells."""

from functools import cache

import basix

from puq_hpc.support.types import Floats

ECONOMICAL = {"triangle": 30, "tetrahedron": 15}
"""The last degree with a Xiao–Gimbutas rule."""


@cache
def legendre(cell: str, degree: int) -> basix.finite_element.FiniteElement:
    """Return the element whose basis is orthonormal on the reference cell."""
    return basix.create_element(
        basix.ElementFamily.P,
        basix.CellType[cell],
        degree,
        basix.LagrangeVariant.legendre,
        discontinuous=True,
    )


@cache
def quadrature(cell: str, degree: int) -> tuple[Floats, Floats]:
    """Return the points and weights of a rule on the reference cell; the weights are positive."""
    economical = degree <= ECONOMICAL.get(cell, -1)
    kind = basix.QuadratureType.xiao_gimbutas if economical else basix.QuadratureType.gauss_jacobi
    return basix.make_quadrature(basix.CellType[cell], max(degree, 1), kind)


def polynomials_at(cell: str, degree: int, points: Floats) -> Floats:
    """Return the Legendre basis at reference points, of shape (points, polynomials)."""
    return legendre(cell, degree).tabulate(0, points)[0, :, :, 0]
