import numpy as np
import pytest

from puq_hpc.rules.cbc.cyclic_group import folded
from puq_hpc.rules.points.sizes import MAX_DIMS, MAX_POINTS, check_size, is_prime_power, next_prime
from puq_hpc.rules.weights import general_weights, pod_weights, product_weights, spod_weights
from puq_hpc.support.errors import InputError


@pytest.mark.parametrize("alpha", [3.2, 4])
def test_the_papers_weights_hold_stirling_numbers(alpha):
    assert spod_weights([0.5], alpha).gamma.tolist() == [[1 / 2, 7 / 4, 6 / 8, 1 / 16]]


def test_orders_and_their_ratios_say_the_same():
    by_orders = general_weights([1, 1, 1, 1], orders=[1, 2, 6, 0, 99])
    by_ratios = general_weights([1, 1, 1, 1], ratios=[1, 2, 3, 0])
    assert by_orders.ratios.tolist() == by_ratios.ratios.tolist()
    assert by_orders.present.tolist() == by_ratios.present.tolist() == [True, True, True, False]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: product_weights([1, -1]), "Entry 2 of γ is -1"),
        (lambda: pod_weights([np.nan]), "Entry 1 of γ is nan"),
        (lambda: pod_weights([]), "sequence of numbers"),
        (lambda: pod_weights(["a"]), "floating-point numbers"),
        (lambda: spod_weights([1], 0.5), "above 1"),
        (lambda: spod_weights([1], 1000), "at most 64"),
        (lambda: general_weights([1]), "in one way"),
        (lambda: general_weights([[1, 1]], orders=[1]), "orders 1 to 2"),
    ],
)
def test_bad_weights(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_primes_and_their_powers():
    assert [*filter(is_prime_power, range(20))] == [2, 3, 4, 5, 7, 8, 9, 11, 13, 16, 17, 19]
    assert [next_prime(n) for n in (-5, 2, 8, 1000, 1009, 10**6)] == [2, 2, 11, 1009, 1009, 1000003]


@pytest.mark.parametrize(
    ("n", "dims", "message"),
    [
        (6, 1, "5 and 7"),
        (1023, 1, "1021 and 1024"),
        (1, 1, "from 2 to"),
        (7.5, 1, "whole number"),
        (10**40, 1, "from 2 to"),
        (7, 0, "dimensions"),
        (7, MAX_DIMS + 1, "dimensions"),
    ],
)
def test_bad_sizes(n, dims, message):
    with pytest.raises(InputError, match=message):
        check_size(n, dims)


def test_products_do_not_overflow_at_the_limit():
    check_size(MAX_POINTS, MAX_DIMS)
    n = MAX_POINTS - 35
    assert folded(np.array([n - 2]), n - 3, n).tolist() == [6]
