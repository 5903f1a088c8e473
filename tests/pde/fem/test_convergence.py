"""Manufactured solutions: u = exp(k·x) and a = exp(m·x), so every integral has a closed form."""

import numpy as np
import pytest
from solving import DIMENSIONS, SHAPES, model_of

K, M = np.array([1.3, -0.9, 0.7]), np.array([0.5, 0.8, -0.6])
SIDES = [("left", "right"), ("bottom", "top"), ("front", "back")]


def manufactured(cell, degree, cells, conditions):
    d = DIMENSIONS[cell]
    k, m = K[:d], M[:d]

    def exp(c, factor=1):
        return f"({factor}) * exp({' + '.join(f'({c[i]})*x{i + 1}' for i in range(d))})"

    def integral(c):
        return np.prod(np.expm1(c) / c)

    pde = {"source": exp(k + m, -k @ (k + m)), "dirichlet": exp(k)}
    if conditions == "mixed":
        pde["neumann"] = {SIDES[i][0]: exp(k + m, -k[i]) for i in range(d)}
    case = {
        "domain": {**SHAPES[cell], "cells": cells, "degree": degree},
        # At y = 1/4 the coefficient is the mean plus a quarter of the mode.
        "field": {"model": "affine", "mean": f"{exp(m)} - x1/8", "modes": ["x1/2"]},
        "pde": pde,
        "quantities": {
            "integral": {"integral": "1"},
            "energy": {"energy": True},
            "right": {"flux": "right"},
            "left": {"flux": "left"},
        },
    }
    left = k[0] * integral((k + m)[1:])
    return case, [integral(k), k @ k * integral(2 * k + m), -left * np.exp(k[0] + m[0]), left]


def errors(cell, degree, cells, conditions):
    case, exact = manufactured(cell, degree, cells, conditions)
    with model_of(case, fields=True) as model:
        block = model.evaluate(np.array([[0.25]]))
        u = model.solver.centre + block.sums[0]
        nodal = np.sqrt(np.mean((u - np.exp(model.output_mesh.nodes @ K[: DIMENSIONS[cell]])) ** 2))
    return np.append(np.abs(block.values[0] / exact - 1), nodal)


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("cell", SHAPES)
def test_quantities_and_nodal_values_converge_at_the_elements_order(cell, degree):
    sizes = {"tetrahedron": (8, 4, 3), "hexahedron": (6, 3, 2)}
    cells = sizes.get(cell, (12, 8, 8))[degree - 1]
    for conditions in ("dirichlet", "mixed"):
        coarse, fine = (errors(cell, degree, n, conditions) for n in (cells, 2 * cells))
        orders = np.log2(np.maximum(coarse, 1e-300) / np.maximum(fine, 1e-300))
        assert np.all((orders > degree + 1 - 0.35) | (fine < 1e-12)), (conditions, orders, fine)
        if DIMENSIONS[cell] < 3:  # the dual solution, with r² log r at corners, adds up to 2 orders
            assert orders[0] > degree + min(degree, 2) - 0.2 or fine[0] < 1e-13


@pytest.mark.parametrize("cell", ["triangle", "hexahedron"])
def test_fluxes_through_all_sides_add_up_to_the_source(cell):
    case, _ = manufactured(cell, 1, 3, "mixed")
    names = [name for pair in SIDES[: DIMENSIONS[cell]] for name in pair]
    case["pde"]["source"] = "6 * x1"
    case["quantities"] = {name: {"flux": name} for name in names} | {"all": {"flux": True}}
    with model_of(case) as model:
        *parts, whole = model.evaluate(np.array([[0.4]])).values[0]
    assert sum(parts) == pytest.approx(3, rel=1e-10)
    assert whole == pytest.approx(3, rel=1e-10)
