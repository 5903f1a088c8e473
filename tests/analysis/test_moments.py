import math

import numpy as np
import pytest
from scipy import stats

from puq_hpc.analysis.moments import Statistics, shape_errors, statistics
from puq_hpc.support.errors import PuqError

DRAWS = np.random.default_rng(0).gamma(2.0, size=(6, 500))


def test_the_moments_of_a_sine_are_those_of_the_arcsine_law():
    found = statistics(3 + np.sin(2 * np.pi * np.arange(17) / 17)[None])
    moments = found.mean, found.variance, found.skewness, found.kurtosis
    assert moments == pytest.approx((3, 0.5, 0, 1.5), abs=1e-14)
    assert found.standard_error is None


def test_the_conventions_against_scipy():
    found, pooled = statistics(DRAWS), DRAWS.ravel()
    assert found.variance == pytest.approx(pooled.var(ddof=0), rel=1e-13, abs=0)
    assert found.skewness == pytest.approx(stats.skew(pooled), rel=1e-13, abs=0)
    assert found.kurtosis == pytest.approx(stats.kurtosis(pooled, fisher=False), rel=1e-13)
    assert found.standard_error == pytest.approx(stats.sem(DRAWS.mean(axis=1)), rel=1e-12, abs=0)
    independent = statistics(DRAWS, independent=True)
    assert independent.standard_error == pytest.approx(stats.sem(pooled), rel=1e-13, abs=0)


def shape(found):
    return found.variance, found.skewness, found.kurtosis


def errors(found):
    return found.variance_error, found.skewness_error, found.kurtosis_error


def test_monte_carlo_has_the_classical_errors_of_a_normal_law():
    draws = np.random.default_rng(1).normal(5, 3, (1, 200_000))
    expected = np.sqrt(np.array([2 * 3**4, 6, 24]) / draws.size)
    assert errors(statistics(draws, independent=True)) == pytest.approx(expected, rel=0.05)
    assert errors(statistics(draws)) == (None, None, None)


def test_the_errors_from_shifts_match_the_scatter_of_repeated_runs():
    random, points = np.random.default_rng(2), np.outer(np.arange(13), [1, 5, 3]) / 13
    runs = [
        statistics(
            np.exp(np.sin(2 * np.pi * (points + random.random((8, 1, 3)))) @ [0.5, 0.4, 0.3])
        )
        for _ in range(300)
    ]
    claimed = np.sqrt(np.mean(np.square([errors(run) for run in runs]), axis=0))
    assert claimed == pytest.approx(np.std([shape(run) for run in runs], axis=0), rel=0.12)


@pytest.mark.parametrize("unit", [1e-60, 1, 1e60])
def test_the_errors_follow_from_each_shifts_own_central_moments(unit):
    central = stats.moment(unit * DRAWS, [2, 3, 4], axis=1).T
    assert shape_errors(central) == pytest.approx(errors(statistics(unit * DRAWS)), 0.05, 0)
    assert shape_errors(central[:1]) == (None, None, None)


def test_the_solvers_noise_has_no_shape():
    quiet, loud = (statistics(1 + 1e-12 * DRAWS, noise=noise) for noise in (1e-13, 1e-11))
    assert quiet.skewness == pytest.approx(statistics(DRAWS).skewness, rel=1e-3)
    assert (*shape(loud)[1:], *errors(loud)[1:]) == (None,) * 4
    assert loud.standard_deviation == quiet.standard_deviation == math.sqrt(quiet.variance)


def test_shifts_that_agree_on_a_step_function_give_no_error_of_zero():
    y = np.arange(1009) / 1009 + np.linspace(0, 1e-4, 8)[:, None]
    found = statistics(1.0 * (np.sin(2 * np.pi * y) > 0.9))
    assert found.mean == 145 / 1009 and found.standard_error == pytest.approx(1 / y.size)
    assert abs(found.mean - np.arccos(0.9) / np.pi) < 2 * found.standard_error
    assert min(errors(found)) > 1e-5
    assert statistics(np.sin(2 * np.pi * y)).standard_error < 1e-15  # this rule is exact


def test_order_and_strides_change_no_bit():
    assert statistics(DRAWS[::-1, ::-1]) == statistics(DRAWS)


def test_a_large_mean_costs_no_digits():
    steps = np.array([[0.0, 1.0, 1.0]])
    far, near = statistics(2.0**45 + steps), statistics(steps)
    assert far.variance == pytest.approx(2 / 9, rel=1e-15, abs=0)
    assert far.skewness == pytest.approx(near.skewness, rel=1e-14, abs=0)


@pytest.mark.parametrize("exponent", [-400, 400])
def test_fourth_powers_stay_in_range(exponent):
    scaled, plain = statistics(np.ldexp(DRAWS, exponent)), statistics(DRAWS)
    assert (scaled.kurtosis, scaled.kurtosis_error) == (plain.kurtosis, plain.kurtosis_error)
    assert scaled.variance == math.ldexp(plain.variance, 2 * exponent)


def test_what_is_undefined_is_none():
    assert statistics(np.full((1, 7), 0.1)) == Statistics(0.1, 0.0, None, None, None)
    assert statistics(np.zeros((2, 3))) == Statistics(0.0, 0.0, None, None, 0.0, variance_error=0.0)
    assert statistics(np.ones((1, 1)), independent=True).standard_error is None
    assert statistics(np.array([[1.0, 1.0, np.nextafter(1, 2)]])).skewness is None
    with pytest.raises(PuqError, match="variance exceeds"):
        statistics(np.array([[0.0, 1e200]]))
    with pytest.raises(PuqError, match="is nan"):
        statistics(np.array([[0.0, np.nan]]))
