"""One suite over every kind of point set, and each kind against its definition."""

import pickle
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from puq_hpc.rules.points.lattice import Lattice
from puq_hpc.rules.points.montecarlo import MonteCarlo
from puq_hpc.rules.points.nets import DigitalNet
from puq_hpc.rules.points.polynomial import (
    PolynomialLattice,
    multiply,
    powers_of_x,
    primitive_modulus,
)
from puq_hpc.rules.points.rule import Rule

LATTICE = Lattice(np.array([1, 390, 265, 180, 147]), 1009)
INTERLACED = PolynomialLattice(np.array([1, 800, 162, 660, 252, 992]), 1033, 2)
RULES = {
    "lattice": Rule(LATTICE, 3, 7),
    "tent": Rule(LATTICE, 3, 7, tent=True),
    "interlaced": Rule(INTERLACED, 3, 7),
    "net": Rule(DigitalNet(INTERLACED.columns), 3, 7),
    "montecarlo": Rule(MonteCarlo(1000, 5), 3, 7),
}
every_rule = pytest.mark.parametrize("rule", RULES.values(), ids=RULES)


def unit_points(base, indices=None):
    return Rule(base).points(0, indices or range(base.n), centred=False)


@every_rule
@given(first=st.integers(0, 1000), count=st.integers(0, 70))
def test_a_points_bits_do_not_depend_on_the_range(rule, first, count):
    whole = rule.points(2, range(rule.n))
    last = min(first + count, rule.n)
    assert np.array_equal(rule.points(2, range(first, last)), whole[first:last])
    assert whole.shape == (rule.n, rule.dims) and np.abs(whole).max() <= 0.5


@every_rule
def test_a_copy_depends_on_the_seed_and_its_number_only(rule):
    block = range(5, 9)
    points = rule.points(1, block)
    assert np.array_equal(replace(rule, shifts=50).points(1, block), points)
    assert np.array_equal(pickle.loads(pickle.dumps(rule)).points(1, block), points)
    assert np.all(rule.points(0, block) != points)
    assert np.all(replace(rule, seed=8).points(1, block) != points)
    assert replace(rule, shifts=50).digest == rule.digest != replace(rule, seed=8).digest


@every_rule
def test_one_point_is_uniform_over_the_copies(rule):
    many = replace(rule, shifts=1500)
    y = np.vstack([many.points(copy, range(3, 4)) for copy in range(many.copies)])
    gap = np.sort(y, axis=0) + 0.5 - np.linspace(0, 1, len(y))[:, None]
    assert np.abs(gap).max() < 2 / np.sqrt(len(y))  # Kolmogorov's test, at a level under 0.1%
    assert np.abs(np.corrcoef(y.T) - np.eye(rule.dims)).max() < 4 / np.sqrt(len(y))


@every_rule
def test_points_outside_the_rule_are_refused(rule):
    for copy, indices in ((0, range(rule.n + 1)), (3, range(1)), (0, range(0, 4, 2))):
        with pytest.raises(IndexError):
            rule.points(copy, indices)


def test_the_digest_follows_the_points():
    others = [Rule(LATTICE), Rule(Lattice(LATTICE.z, 1013)), Rule(LATTICE.select([1, 0, 2, 3, 4]))]
    assert len({rule.digest for rule in [*others, *RULES.values()]}) == 7
    assert RULES["net"].digest == RULES["interlaced"].digest
    assert Rule(LATTICE, seed=1).digest == Rule(LATTICE).digest


@given(n=st.integers(1, 2**52), data=st.data())
def test_lattice_points_are_correctly_rounded_at_any_size(n, data):
    z = data.draw(st.lists(st.integers(0, 2**62), min_size=1, max_size=9))
    first = data.draw(st.sampled_from([0, n // 2, max(n - 5, 0)]))
    indices = range(first, min(first + 5, n))
    exact = [[float(Fraction(k * c % n, n)) for c in z] for k in indices]
    assert unit_points(Lattice(np.array(z), n), indices).tolist() == exact


def test_a_lattice_is_shifted_modulo_one_and_then_folded():
    x = np.outer(np.arange(1009), LATTICE.z) % 1009 / 1009
    assert np.array_equal(Rule(LATTICE).points(0, range(1009)), x - 0.5)
    y = RULES["lattice"].points(1, range(1009))
    assert np.allclose(y + 0.5, (x + y[0] + 0.5) % 1, rtol=0, atol=1e-15)
    assert np.allclose(RULES["tent"].points(1, range(1009)), 0.5 - 2 * abs(y), rtol=0, atol=1e-15)


def test_net_points_are_the_xor_of_columns_and_shift():
    columns = np.random.default_rng(0).integers(0, 2**64, (11, 40), np.uint64)
    indices = range(2**39 - 3, 2**39 + 3)
    bits = np.array([[k >> i & 1 for i in range(40)] for k in indices], np.uint64)
    digits = np.bitwise_xor.reduce(bits[:, None, :] * columns, axis=2) >> 11
    assert np.array_equal(unit_points(DigitalNet(columns), indices) * 2.0**53, digits)
    shifted = Rule(DigitalNet(columns), 1)
    shift = (shifted.points(0, range(1), centred=False) * 2.0**53).astype(np.uint64)
    assert np.array_equal(shifted.points(0, indices, centred=False) * 2.0**53, digits ^ shift)


@pytest.mark.parametrize(("m", "factor"), [(5, 1), (7, 2), (9, 3), (20, 4)])
def test_polynomial_points_interlace_the_laurent_digits(m, factor):
    modulus, rng = primitive_modulus(m), np.random.default_rng(m)
    q = rng.integers(1, 2**m, 2 * factor)

    def digits(numerator):
        dividend, quotient = numerator << 53, 0
        while (excess := dividend.bit_length() - modulus.bit_length()) >= 0:
            dividend, quotient = dividend ^ modulus << excess, quotient | 1 << excess
        return f"{quotient:053b}"

    for k in rng.integers(0, 2**m, 10).tolist():
        parts = [digits(multiply(k, int(c), modulus)) for c in q]
        blocks = [zip(*parts[j : j + factor], strict=True) for j in (0, factor)]
        exact = [int("".join(map("".join, block))[:53], 2) / 2**53 for block in blocks]
        rule = PolynomialLattice(q, modulus, factor)
        assert unit_points(rule, range(k, k + 1))[0].tolist() == exact


@pytest.mark.parametrize("m", range(1, 17))
def test_the_powers_of_x_reach_every_residue(m):
    powers = powers_of_x(primitive_modulus(m))
    assert np.array_equal(np.sort(powers), np.arange(1, 2**m))
    assert multiply(int(powers[-1]), int(powers[1 % len(powers)]), primitive_modulus(m)) == 1


def test_monte_carlo_numbers_never_repeat_and_are_uncorrelated():
    y = Rule(MonteCarlo(20000, 7)).points(0, range(20000))
    assert len(np.unique(y)) == y.size
    correlations = np.corrcoef(np.hstack([y[1:], y[:-1]]).T) - np.eye(14)
    assert np.abs(correlations).max() < 4 / np.sqrt(len(y))
