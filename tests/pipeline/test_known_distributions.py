"""Published and closed-form distributions, through the public entry points."""

import numpy as np
import pytest

import puq_hpc

# From a Laplace integral, and the Fourier series of the law of 1/G.
LAYERS = {
    "periodic": (
        [0.7370817068, 0.1351611322, 0.0569871423, 0.0314790134, 0.0199791743, 0.0138118780],
        [0.7419968916, 0.1381863301, 0.0583947247, 0.0322809035, 0.0204951486, 0.0141711946],
        [0.80957252, 0.97803711, 1.12985279],
        0.00242147,
    ),
    "affine": (
        [0.7251974981, 0.1415192226, 0.0602817643, 0.0334156440, 0.0212423932, 0.0146979150],
        [0.7284314447, 0.1435181418, 0.0612231618, 0.0339542852, 0.0215896822, 0.0149400282],
        [0.83631034, 0.98686072, 1.10859221],
        0.00016048,
    ),
}


@pytest.mark.parametrize(
    ("model", "size", "points"), [("periodic", "sqrt(6)/2", 1009), ("affine", "1", 1024)]
)
def test_the_outflow_through_six_layers(model, size, points):
    """Layer j has a = 1 + t/(2j), with t = sin 2πy_j or 2y_j."""
    modes = f"where(floor(6*x1) == j - 1, {size} / j, 0)"
    case = {
        "domain": {"shape": "interval", "cells": 6},
        "field": {"model": model, "mean": 1, "modes": modes, "terms": 6},
        "pde": {"source": 0, "dirichlet": {"left": 1, "right": 0}},
        "quantities": {"q": {"flux": "right"}},
        "rule": {"points": points},
        "analysis": {"sobol": True, "quantiles": [0.01, 0.5, 0.99], "exceed": {"q": [1.15]}},
    }
    found = puq_hpc.run(case).analyses["q"]
    first, total, quantiles, chance = LAYERS[model]
    assert found.sobol.first + found.sobol.total == pytest.approx(first + total, abs=1e-6)
    assert [q.value for q in found.quantiles] == pytest.approx(quantiles, abs=5e-5)
    assert found.exceedance[0].probability == pytest.approx(chance, rel=0.1)


def test_ishigami():
    def ishigami(y):
        a, b, c = 2 * np.pi * y
        return np.sin(a) * (1 + 0.1 * c**4) + 7 * np.sin(b) ** 2

    options = {"model": "affine", "rule": {"points": 512}, "analysis": {"sobol": True}}
    sobol = puq_hpc.estimate(ishigami, [1, 1, 1], **options).analyses["value"].sobol
    parts = np.array([(1 + np.pi**4 / 50) ** 2 / 2, 49 / 8, 0.08 * np.pi**8 / 225])
    one, two, both = parts / parts.sum()
    exact = [one, two, 0, one + both, two, both]
    assert sobol.first + sobol.total == pytest.approx(exact, abs=1e-6)
    errors = np.array(sobol.first_error + sobol.total_error)
    assert (np.abs(np.subtract(sobol.first + sobol.total, exact)) <= 3 * errors).all()
    assert errors.max() <= 1e-3
