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
