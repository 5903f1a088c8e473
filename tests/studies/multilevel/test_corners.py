"""The exponents of corners, against their angles, and a singular term that coarse meshes hide."""

import math
from dataclasses import replace

import numpy as np
import pytest
from meshing import box
from solving import paper

import puq_hpc
from puq_hpc.case.load import load_case
from puq_hpc.mesh.shapes import unit_mesh
from puq_hpc.studies.multilevel.corners import least_exponent

SKEW = {"field.tensor": [[1, 0.5], [0.5, 1]]}  # it makes the angles 60° and 120°
FREE = {"pde.neumann": {"bottom": 0}}


@pytest.mark.parametrize("tensor", [False, True])
@pytest.mark.parametrize(
    ("changes", "exponent"),
    [
        ({}, 1),
        (FREE, 1),
        (SKEW, 1),
        (SKEW | FREE, 0.75),
        (SKEW | {"pde.dirichlet": {"left": 0}}, 0.75),
        (SKEW | {"pde.robin": {"transfer": 1, "value": 0}}, 1),
        ({"pde.dirichlet": [{"where": "x1 < 1e-9 and x2 <= 0.5", "value": 0}]}, 0.5),
        (FREE | {"domain.map": ["x1 + x2", "x2"]}, 2 / 3),
    ],
)
def test_the_exponents_of_a_square(changes, exponent, tensor):
    case = load_case(paper(4, 1), changes)
    assert least_exponent([case], unit_mesh(2, 4, tensor)) == pytest.approx(exponent)


def test_the_least_of_several_cases_counts():
    cases = [load_case(paper(4, 1), FREE | changes) for changes in ({}, SKEW, {})]
    assert least_exponent(cases, unit_mesh(2, 4, False)) == pytest.approx(0.75)


@pytest.mark.parametrize("cell", ["triangle", "tetrahedron", "hexahedron"])
def test_a_corner_that_points_inwards(cell):
    mesh, case = box(cell, 2), load_case(paper(4, 1))
    assert least_exponent([case], mesh) == pytest.approx(1)
    kept = (mesh.nodes[mesh.cells].mean(axis=1)[:, :2] < 0.5).any(axis=1)
    assert least_exponent([case], replace(mesh, cells=mesh.cells[kept])) == pytest.approx(2 / 3)


def test_a_singular_term_that_cancels_the_next_order_is_covered():
    """u is sin πx₁ sin πx₂, less 0.07 times a singular part whose integral is from degree 2."""
    source = "2*pi^2*sin(pi*x1)*sin(pi*x2) - 1.4*pi^2*cos(pi*x1)*cos(pi*x2) - 0.07"
    case = {
        "domain": {"shape": "square", "cells": 3, "cell": "quadrilateral"},
        "field": {"mean": 1, "modes": ["0.8"], "tensor": [[1, 0.7], [0.7, 1]]},
        "pde": {"source": source, "neumann": {"bottom": "-pi*sin(pi*x1)"}},
        "quantities": {"q": {"integral": 1}},
    }
    exact = (4 / np.pi**2 - 0.07 * 0.0645232) / math.sqrt(1 - 0.64 / 6)
    found = puq_hpc.run(case, tol=3e-5).quantities["q"]
    assert abs(found.mean - exact) <= found.total_error <= 3e-5 * exact
