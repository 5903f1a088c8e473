import numpy as np
import pytest
from solving import paper, points, values

from puq_hpc.expressions.formulas import formula
from puq_hpc.mesh.shapes import unit_mesh
from puq_hpc.pde.fem.cell_functions import cell_function
from puq_hpc.pde.fem.projection import Projector
from puq_hpc.pde.fem.quadrature import polynomials_at
from puq_hpc.problem import Piecewise


def average(text, mesh, j=0, fixed=None):
    function = cell_function(Piecewise("f", (), formula(text, "f", {})), mesh)
    projection = Projector(mesh, np.arange(len(mesh.cells)), 0, fixed)(function, [j])
    return projection.mean() * polynomials_at(mesh.cell, 0, np.zeros((1, mesh.dimension)))[0, 0]


@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize("j", [1, 7])
def test_oscillations_get_the_degree_that_they_need(dimension, j):
    found = average("cos(3*j*x1)", unit_mesh(dimension, 4), j)
    assert found == pytest.approx(np.sin(3 * j) / (3 * j), abs=1e-12)


def test_cells_that_a_jump_crosses_get_more_points():
    disc, mesh = "(x1 - 0.5)**2 + (x2 - 0.47)**2 < 0.09", unit_mesh(2, 16)
    assert average(disc, mesh) == pytest.approx(0.09 * np.pi, rel=5e-4)


def test_a_fixed_degree_is_obeyed():
    mesh = unit_mesh(1, 1)
    assert average("x1**2", mesh, fixed=1) == pytest.approx(1 / 4)
    assert average("x1**2", mesh, fixed=2) == pytest.approx(1 / 3)


def test_the_default_gives_the_mean_of_a_very_high_degree():
    case, y = paper(16, 40), points(8, 40)
    symmetric = np.vstack([y, -y])  # as a lattice is
    default, high = (values(case, symmetric, *more) for more in ([], ["domain.quadrature=50"]))
    assert default.mean(axis=0) == pytest.approx(high.mean(axis=0), rel=1e-11, abs=0)
