import itertools

import numpy as np
import pytest

from puq_hpc.fields import moments
from puq_hpc.fields.laws import LAWS


@pytest.mark.parametrize("model", ["periodic", "affine"])
def test_the_closed_forms_equal_a_product_rule(model):
    modes = np.random.default_rng(0).normal(size=(3, 5))
    nodes, weights = np.polynomial.legendre.leggauss(32)
    y = np.array(list(itertools.product(nodes / 2, repeat=3)))
    weights = np.prod(list(itertools.product(weights / 2, repeat=3)), axis=1)
    deviations = LAWS[model].theta(y) @ modes
    assert moments.variance(LAWS[model], modes) == pytest.approx(
        weights @ deviations**2, rel=1e-12, abs=0
    )
    assert moments.fourth_moment(LAWS[model], modes) == pytest.approx(
        weights @ deviations**4, rel=1e-12, abs=0
    )


@pytest.mark.parametrize("size", [1e-3, 0.4])
@pytest.mark.parametrize("model", ["lognormal", "logperiodic", "loguniform"])
def test_the_moments_of_the_exponential_equal_a_product_rule(model, size):
    law, modes = LAWS[model], size * np.random.default_rng(0).normal(size=(2, 5))
    if model == "lognormal":
        nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    else:
        nodes, weights = np.polynomial.legendre.leggauss(40)
        nodes = law.theta(nodes / 2)
    weights = np.outer(weights, weights).ravel() / weights.sum() ** 2
    a = np.exp(np.array(list(itertools.product(nodes, repeat=2))) @ modes)
    assert moments.exponential_mean(law, modes) == pytest.approx(weights @ a, rel=1e-12, abs=0)
    for order, digits in ((2, 1e-9), (4, 1e-3 if size < 0.01 else 1e-9)):
        central = weights @ (a - weights @ a) ** order
        found = moments.exponential_moment(law, modes, order)
        assert found == pytest.approx(central, rel=digits, abs=0)
