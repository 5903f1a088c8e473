import math

import mpmath
import numpy as np
import pytest
from dual_sums import dual_merit, subset_weights
from hypothesis import given
from hypothesis import strategies as st

from puq_hpc.rules.cbc.korobov import cosine_table, korobov_table
from puq_hpc.rules.cbc.merit import merit
from puq_hpc.rules.cbc.spod import cbc
from puq_hpc.rules.weights import general_weights, pod_weights, product_weights, spod_weights
from puq_hpc.support.errors import InputError

mp = mpmath.mp.clone()
mp.dps = 45


def exact(table):
    return [mp.mpf(hi) + lo for hi, lo in table.T.tolist()]


@pytest.mark.parametrize(
    "alpha", [1.001, 1.5, 2, 2 + 1e-9, 2.5, 3 - 1e-15, 3, 3.0001, 4, 5, 7.25, 20, 22, 33, 150.5]
)
def test_the_kernel_has_thirty_digits(alpha):
    n = 12
    sums = [mp.zeta(alpha, mp.mpf(r) / n) / mp.mpf(n) ** alpha for r in range(1, n + 1)]
    for k, value in enumerate(exact(korobov_table(n, alpha))):
        true = 2 * sum(mp.cospi(mp.mpf(2 * k * r) / n) * s for r, s in enumerate(sums, 1))
        assert abs(value - true) < 1e-30 * mp.zeta(alpha)


def test_the_cosine_has_thirty_one_digits():
    for k, value in enumerate(exact(cosine_table(1001))):
        assert abs(value - mp.cospi(mp.mpf(2 * k) / 1001)) < 1e-31


@pytest.mark.parametrize("alpha", [4.2, 4.5, 5, 6, 6.7, 7, 8, 9.5, 12, 15, 20, 24])
def test_six_digits_at_1e_minus_25_in_one_dimension(alpha):
    n = int(2e25 ** (1 / alpha))
    true = float(2 * mp.zeta(alpha) / mp.mpf(n) ** alpha)
    assert merit([1], n, product_weights([1.0]), alpha) == pytest.approx(true, rel=1e-6, abs=0)


@pytest.mark.parametrize(("n", "alpha"), [(4001, 9), (2003, 10), (1009, 10.5), (1024, 11)])
def test_six_digits_for_tiny_spod_merits(n, alpha):
    gamma = np.array([0.3, 0.02, 1e-4])[:, None] ** [1, 2, 3]
    orders = [math.factorial(order) for order in range(10)]
    for dims in (2, 3):
        weights = general_weights(gamma[:dims], orders=orders[1:])
        z = cbc(n, weights, alpha).tolist()
        true = dual_merit(z, n, subset_weights(gamma[:dims], orders), alpha)
        assert true < 1e-19
        assert merit(z, n, weights, alpha) == pytest.approx(true, rel=1e-6, abs=1e-31)


@given(st.integers(1, 120), st.lists(st.integers(-(2**80), 2**80), min_size=4, max_size=4))
def test_any_vector_and_any_number_of_points(n, z):
    b = np.array([0.3, 0.2, 0.1, 0.05])
    subsets = subset_weights(b[:, None] ** [1, 2, 3] * [1, 3, 1], [*map(math.factorial, range(13))])
    true = dual_merit([value % n for value in z], n, subsets, 3)
    assert merit(z, n, spod_weights(b, 3), 3) == pytest.approx(true, rel=1e-9)


def test_a_merit_below_the_resolution_is_bounded_and_flagged(caplog):
    assert 0 < merit([1, 282], 1009, product_weights([1, 1]), 24) < 1e-29
    assert "upper bound" in caplog.text


def test_without_weights_the_merit_is_zero():
    assert merit([1, 1], 7, pod_weights([0, 0]), 2) == 0


def test_one_weight_for_each_component():
    with pytest.raises(InputError, match="3 components, and there are 2 weights"):
        merit([1, 2, 3], 7, pod_weights([1, 1]), 2)
