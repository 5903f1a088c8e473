import itertools
import math
from fractions import Fraction

import numpy as np
import pytest

from puq_hpc.rules.cbc.interlaced import interlaced_merit, interlaced_search
from puq_hpc.rules.criteria import Criterion, search
from puq_hpc.rules.points.polynomial import PolynomialLattice, primitive_modulus
from puq_hpc.rules.points.rule import Rule
from puq_hpc.support.errors import InputError


def interlaced_cbc(*arguments, **options):
    return interlaced_search(*arguments, **options)[0]


def kernel(q, modulus, alpha):
    """Return ω at every point of one component, exactly, from the points themselves."""
    component = PolynomialLattice(np.array([q]), modulus)
    values = []
    for y in Rule(component).points(0, range(component.n), centred=False)[:, 0]:
        fall = Fraction(2) ** ((alpha - 1) * math.floor(math.log2(y))) if y else 0
        values.append(Fraction(1 - fall * (2**alpha - 1)) / (2**alpha - 2))
    return np.array(values)


def by_subsets(omegas, b, alpha):
    """Return the criterion as the sum over all multi-indices; the last block may be incomplete."""
    blocks = [
        np.prod([1 + omega for omega in omegas[first : first + alpha]], axis=0) - 1
        for first in range(0, len(omegas), alpha)
    ]
    constant, total = Fraction(1, 10) * 2 ** (alpha * (alpha - 1) // 2), 0
    for count in range(1, len(blocks) + 1):
        for u in itertools.combinations(range(len(blocks)), count):
            weight = sum(
                math.factorial(sum(nu))
                * math.prod(
                    constant * 2 ** (v == alpha) * Fraction(b[j]) ** v
                    for j, v in zip(u, nu, strict=True)
                )
                for nu in itertools.product(range(1, alpha + 1), repeat=count)
            )
            total += weight * np.prod([blocks[j] for j in u], axis=0).mean()
    return total


@pytest.mark.parametrize(
    ("m", "alpha", "dims"), [(1, 2, 2), (2, 3, 2), (5, 2, 3), (4, 3, 3), (4, 4, 2)]
)
def test_fast_cbc_equals_a_brute_force_search(m, alpha, dims):
    b, modulus = np.array([0.5, 0.25, 0.0625])[:dims], primitive_modulus(m)
    omega = {q: kernel(q, modulus, alpha) for q in range(1, 2**m)}
    chosen = [1]
    while len(chosen) < alpha * dims:
        chosen.append(
            min(omega, key=lambda q: by_subsets([omega[c] for c in [*chosen, q]], b, alpha))
        )
    rule, merit = interlaced_search(m, b, alpha)
    assert rule.q.tolist() == chosen
    assert merit == pytest.approx(
        float(by_subsets([omega[c] for c in chosen], b, alpha)), rel=1e-11, abs=0
    )


def test_the_merit_of_a_rule_whose_modulus_is_not_primitive():
    rule, b = PolynomialLattice(np.array([1, 7, 11, 5]), 0b11111, 2), np.array([0.5, 0.2])
    exact = by_subsets([kernel(q, rule.modulus, 2) for q in rule.q], b, 2)
    assert interlaced_merit(rule, b) == pytest.approx(float(exact), rel=1e-12, abs=0)


def test_more_than_64_digits_and_a_merit_below_double_precision():
    rule, merit = interlaced_search(17, np.array([0.1]), 4)
    assert 2.0**-68 / 14 < merit < 1e-16  # from below: the mean of ω over the 2^m values
    assert interlaced_merit(rule, np.array([0.1])) == pytest.approx(merit, rel=1e-6, abs=0)
    y = Rule(rule).points(0, range(rule.n))[:, 0]
    assert math.fsum(np.exp(y)) / rule.n == pytest.approx(2 * math.sinh(0.5), rel=1e-15, abs=0)


def test_a_start_is_continued():
    b = 0.2 * np.arange(1.0, 7) ** -2
    whole = interlaced_cbc(8, b, 2)
    assert np.array_equal(interlaced_cbc(8, b, 2, start=whole.q[:5]).q, whole.q)
    assert interlaced_cbc(8, b, 2, start=[3, 77]).q[:2].tolist() == [3, 77]
    with pytest.raises(InputError, match="from 1 to 255"):
        interlaced_cbc(8, b, 2, start=[1, 256])


def fitted_rate(alpha, dims):
    """The mean of exp(Σ c_j y_j) is Π sinh(c_j/2)/(c_j/2)."""
    c, degrees = 2 * np.arange(1.0, dims + 1) ** -(alpha + 1), range(4, 12)
    exact, errors = np.prod(np.sinh(c / 2) / (c / 2)), []
    for m in degrees:
        rule = Rule(interlaced_cbc(m, c / 10, alpha), shifts=6)
        means = [np.exp(rule.points(copy, range(2**m)) @ c).mean() for copy in range(6)]
        errors.append(np.linalg.norm(means - exact))
    return -np.polyfit(degrees, np.log2(errors), 1)[0]


@pytest.mark.parametrize("alpha", [2, 3, 4])
def test_the_rate_in_one_dimension_is_the_factor(alpha):
    assert fitted_rate(alpha, 1) > alpha


def test_the_rate_in_many_dimensions_rises_with_the_factor():
    """At these sizes the powers of log n still take much of the rate α."""
    assert 1.8 < fitted_rate(2, 8) < fitted_rate(3, 8) < fitted_rate(4, 8)


def test_weights_that_make_the_rule_stall_are_reported():
    b = np.arange(1.0, 21) ** -2
    assert "repeats components" in search(Criterion("interlaced", 3 * b), 1024).warnings[0]
    assert not search(Criterion("interlaced", 0.15 * b), 1024).warnings
