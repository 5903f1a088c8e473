"""a = median · exp(Σ Θ_j ψ_j) on both solvers, against closed forms and independent values."""

import numpy as np
import pytest
from solving import DIMENSIONS, SHAPES, model_of, points, values

PLAIN = "solver.method=plain"
L2A = ["0.5*cos(pi*x1)", "0.5*cos(pi*x2)", "0.4*cos(pi*x1)*cos(pi*x2)"]


def flow_cell(cells=16, modes=L2A, model="lognormal", **domain):
    return {
        "domain": {"shape": "square", "cells": cells} | domain,
        "field": {"model": model, "median": 1, "modes": modes},
        "pde": {"source": 0, "dirichlet": {"left": 1, "right": 0}},
        "quantities": {
            "K": {"flux": "right"},
            "head": {"point": [0.25, 0.25]},
            "energy": {"energy": True},
        },
    }


def solved(model, thetas):
    parts = np.split(thetas, range(model.batch, len(thetas), model.batch))
    return np.vstack([model.solver.solve(part).values for part in parts])


def gauss_hermite(order, terms):
    nodes, weights = np.polynomial.hermite_e.hermegauss(order)
    grid = np.indices([order] * terms).reshape(terms, -1).T
    return nodes[grid], (weights / weights.sum())[grid].prod(axis=1)


def test_the_flow_cell_has_the_values_of_scikit_fem():
    thetas, weights = gauss_hermite(9, 3)
    with model_of(flow_cell()) as model:
        K, head, energy = solved(model, thetas).T
    found = np.column_stack([K, np.log(K), head])
    means = weights @ found
    print(means.tolist(), weights @ (found - means) ** 2)
    assert means == pytest.approx([1.0070707995, 0.00052766621476, 0.74118226121], abs=1e-6)
    assert energy == pytest.approx(K, rel=1e-11)


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("cell", SHAPES)
def test_the_solvers_agree(cell, degree):
    d = DIMENSIONS[cell]
    case = flow_cell(2 if d == 3 else 3, ["x1*x1", f"sin(2*x{d})"], degree=degree, **SHAPES[cell])
    case["field"]["median"] = "2 + x1"
    case["pde"] = {"source": 1}
    case["quantities"]["head"]["point"] = [0.3] * d
    y = points(2, 2)
    with model_of(case, PLAIN) as model:
        plain = solved(model, model.bounds.law.theta(y))
    assert values(case, y) == pytest.approx(plain, rel=1e-10)
