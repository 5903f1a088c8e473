import math

import numpy as np
import pytest
from scipy import stats

from puq_hpc.errors import PuqError
from puq_hpc.sampling.statistics import Statistics, statistics

DRAWS = np.random.default_rng(0).gamma(2.0, size=(6, 500))


def test_the_moments_of_a_sine_are_those_of_the_arcsine_law():
    found = statistics(3 + np.sin(2 * np.pi * np.arange(17) / 17)[None])
    moments = found.mean, found.variance, found.skewness, found.kurtosis
    assert moments == pytest.approx((3, 0.5, 0, 1.5), abs=1e-14)
    assert found.standard_error is None


def test_the_conventions_against_scipy():
    found, pooled = statistics(DRAWS), DRAWS.ravel()
    assert found.variance == pytest.approx(pooled.var(ddof=0), rel=1e-13)
    assert found.skewness == pytest.approx(stats.skew(pooled), rel=1e-13)
    assert found.kurtosis == pytest.approx(stats.kurtosis(pooled, fisher=False), rel=1e-13)
    assert found.standard_error == pytest.approx(stats.sem(DRAWS.mean(axis=1)), rel=1e-12)
    independent = statistics(DRAWS, independent=True)
    assert independent.standard_error == pytest.approx(stats.sem(pooled), rel=1e-13)


def test_order_and_strides_change_no_bit():
    assert statistics(DRAWS[::-1, ::-1]) == statistics(DRAWS)


def test_a_large_mean_costs_no_digits():
    steps = np.array([[0.0, 1.0, 1.0]])
    far, near = statistics(2.0**45 + steps), statistics(steps)
    assert far.variance == pytest.approx(2 / 9, rel=1e-15)
    assert far.skewness == pytest.approx(near.skewness, rel=1e-14)


@pytest.mark.parametrize("exponent", [-400, 400])
def test_fourth_powers_stay_in_range(exponent):
    scaled, plain = statistics(np.ldexp(DRAWS, exponent)), statistics(DRAWS)
    assert scaled.kurtosis == plain.kurtosis
    assert scaled.variance == math.ldexp(plain.variance, 2 * exponent)


def test_what_is_undefined_is_none():
    assert statistics(np.full((1, 7), 0.1)) == Statistics(0.1, 0.0, None, None, None)
    assert statistics(np.zeros((2, 3))) == Statistics(0.0, 0.0, None, None, 0.0)
    assert statistics(np.ones((1, 1)), independent=True).standard_error is None
    assert statistics(np.array([[1.0, 1.0, np.nextafter(1, 2)]])).skewness is None
    with pytest.raises(PuqError, match="variance exceeds"):
        statistics(np.array([[0.0, 1e200]]))
    with pytest.raises(PuqError, match="is nan"):
        statistics(np.array([[0.0, np.nan]]))
