import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from puq_hpc.studies.multilevel.extrapolation import Regularity, limit

SMOOTH = Regularity(degree=1, smooth=True, steady=True)


def left_over(errors, known=SMOOTH):
    """Return the limit found from values that have these errors, and its true error."""
    changes = np.diff(errors)
    found = limit(changes, known)
    return found, abs(errors[-1] + found.richardson_weight * changes[-1])


def test_a_smooth_series_is_extrapolated_at_its_whole_order():
    h = 2.0 ** -np.arange(3, 8)
    found, error = left_over(h**2 + 3 * h**4)
    assert found.order == pytest.approx(2, abs=0.01)
    assert found.richardson_weight == 1 / 3
    assert error <= found.error < 0.02 * h[-1] ** 2


@pytest.mark.parametrize("order", [0.5, 1, 4 / 3, 1.7])
def test_a_lower_order_is_measured_and_not_assumed(order):
    h = 2.0 ** -np.arange(3, 10)
    found, error = left_over(h**order + h**2)
    assert found.order == pytest.approx(order, abs=0.06)
    assert error <= found.error < 0.2 * h[-1] ** order


@given(st.floats(1, 2), st.floats(0.01, 10), st.floats(0, 3), st.integers(3, 8))
def test_the_error_covers_a_corner_beneath_a_smooth_part(order, corner, next_term, meshes):
    h = 2.0 ** -np.arange(3, 3 + meshes)
    found, error = left_over(corner * h**order + h**2 + next_term * h**4)
    assert error <= 1.2 * found.error + 1e-16  # rounding is the solver's part


def test_changes_at_the_next_order_narrow_the_error_and_it_still_covers():
    random, h, narrowed = np.random.default_rng(0), 2.0 ** -np.arange(2, 7), 0
    for _ in range(3000):
        slow, logarithm, sixth = random.normal(size=3) * 10 ** random.uniform(
            [-7, -2, -1], [-2, 0, 1]
        )
        errors = h**2 + h**4 * (1 + logarithm * np.log(h)) + sixth * h**6
        errors += slow * h ** random.uniform(0.7, 3.5)
        found, error = left_over(errors)
        if found.error < abs(np.diff(errors[-3:]) @ [-1, 4]) / 6:
            assert error <= found.error
            narrowed += 1
    assert narrowed > 1000


def test_the_error_covers_a_probe_between_the_nodes():
    h = 2.0 ** -np.arange(3, 8)
    for x in [0.503, *np.random.default_rng(0).random(200)]:
        inside = x / h % 1
        found, error = left_over(h**2 * inside * (1 - inside), Regularity(1, True, steady=False))
        assert found.richardson_weight == 0
        assert error <= found.error


def test_erratic_changes_are_not_extrapolated_and_a_small_last_one_is_not_trusted():
    found = limit(np.array([1e-2, -6e-3, 2e-3, 1e-9]), Regularity(1, smooth=False, steady=True))
    assert found.richardson_weight == 0
    assert found.error >= 1e-3


def test_changes_that_grow_leave_a_large_error():
    assert limit(np.array([1.0, 2.0, 4.0]), SMOOTH).error > 40


def test_no_change_one_change_and_rounding():
    assert limit(np.array([]), SMOOTH).error == math.inf
    assert limit(np.array([-1e-3]), SMOOTH).error == 4e-3
    assert limit(np.array([1e-17, -3e-17, 0]), SMOOTH, floor=1e-15).error == 3e-17
    assert limit(np.zeros(3), SMOOTH).error == 0


@pytest.mark.parametrize("changes", [[1e-9, 2e-9, 4e-9], [1e-3, 1e-3, 1e-3], [1e-2, 1e-9]])
def test_an_absurd_order_says_nothing_of_the_limit(changes):
    known = Regularity(1, smooth=True, steady=True)
    assert not limit(np.array(changes), known).credible
    explained = limit(np.array(changes), known, blur=1e-2)
    assert explained.credible and explained.order is None and explained.error > changes[-1]
