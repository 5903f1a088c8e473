import math
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from puq_hpc.sampling import exact_sums

FLOATS = st.floats(-1e300, 1e300)


def added(terms):
    total = exact_sums.zero(np.shape(terms)[1:])
    for term in terms:
        total.add(term)
    return total


def plain(terms):
    """The highest bin and the four bins, by Python's integers."""
    top = max((max(math.frexp(term)[1] if term else -1021, -1021) + 1073) // 32 for term in terms)
    units = [int(Fraction(term) * 2**1074) for term in terms]
    bins = [
        sum((abs(u) >> 32 * place) % 2**32 * (-1 if u < 0 else 1) for u in units)
        if place >= 0
        else 0
        for place in range(top, top - 4, -1)
    ]
    return top, bins


@given(st.lists(FLOATS, min_size=1, max_size=30))
def test_the_kernel_equals_integer_arithmetic(terms):
    total = added(np.array(terms)[:, None])
    assert (total.top[0], total.bins[0].tolist()) == plain(terms)


def test_no_order_or_grouping_changes_a_bit():
    rng = np.random.default_rng(0)
    spread = rng.integers(1, 1000, 500)
    terms = np.ldexp(rng.normal(size=(60, 500)), rng.integers(-spread, spread, (60, 500)))
    whole = added(terms)
    first, second = (added(part) for part in np.split(rng.permutation(terms), [17]))
    first.align(second.top)
    second.align(first.top)
    assert np.array_equal(first.top, whole.top)
    assert np.array_equal(first.bins + second.bins, whole.bins)


@pytest.mark.parametrize("scale", [5e-324, 1e-300, 1.0, 1e290])
def test_the_total_is_the_exact_sum_at_any_scale(scale):
    rng = np.random.default_rng(1)
    terms = scale * np.ldexp(rng.normal(size=(200, 300)), rng.integers(0, 25, (200, 300)))
    terms[-1] = -terms[:-1].sum(axis=0)  # so that all but the rounding errors cancel
    for part in (terms, terms[:-1]):
        exact = np.array([math.fsum(column) for column in part.T])
        assert np.all(np.abs(added(part).total() - exact) <= np.spacing(np.abs(exact)))


def test_shapes_and_strides():
    terms = np.arange(12.0).reshape(3, 4).T
    assert np.array_equal(added([terms, terms]).total(), 2 * terms)
    assert added([1.5, -4.0]).total() == -2.5
    with pytest.raises(ValueError, match="shape"):
        exact_sums.zero((3,)).add(np.ones(4))


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=30))
def test_an_average_is_exact_and_rounded_once(terms):
    assert exact_sums.average(np.array(terms)) == float(sum(map(Fraction, terms)) / len(terms))
