import itertools
import math

import mpmath
import numpy as np
import pytest
from scipy import special

from puq_hpc.rules import theory

J = np.arange(1.0, 101)


@pytest.mark.parametrize(
    ("b", "alpha"),
    [
        (J**-2, 2),
        (0.01 * J**-4, 4),
        (J**-3, 3),
        (J**-2.5, 3),
        (J**-1.2, 2),
        (J[::-1] ** -4, 4),
        (np.r_[0, J**-3, 0, 1e-18], 3),
        (J**-2 * np.random.default_rng(0).uniform(0.7, 1, 100), 2),
        (np.ones(8), 2),
        (np.exp(-J), 3),
        (J**-12, 4),
        ([0.3], 2),
        ([0.3, 0.3 / 4], 2),
        ([0.0, 0.0], 2),
    ],
)
def test_alpha_follows_the_decay(b, alpha):
    assert theory.alpha_from_decay(b) == alpha


def test_rates_of_a_power_law():
    assert theory.rates(J**-2) == pytest.approx({"decay": 2, "p": 0.5, "truncation_rate": 3})
    assert theory.rates(J**-0.5) == {
        "decay": pytest.approx(0.5),
        "p": None,
        "truncation_rate": None,
    }


@pytest.mark.parametrize("x", [1.0001, 1.1, 1.5, 2, 3.7, 12, 60])
def test_zeta(x):
    assert theory.zeta(x) == pytest.approx(float(mpmath.zeta(x)), rel=1e-14, abs=0)


def test_the_limit_for_p_one():
    assert [theory.stirling(4, k) for k in range(5)] == [0, 1, 7, 6, 1]
    assert theory.p_one_limit(2) == pytest.approx(1 / (4 * math.pi**2 / 6))
    assert theory.p_one_limit(4) == pytest.approx(1 / (8 * math.pi**4 / 90 * 7))


def test_the_derivative_bound_is_attained_by_its_majorant():
    """1/(1 − Σ b_j (e^(2π t_j) − 1)) meets the paper's recurrence with equality."""
    b = np.array([0.3, 0.1])

    def majorant(*t):
        return 1 / (1 - sum(c * mpmath.expm1(2 * mpmath.pi * x) for c, x in zip(b, t, strict=True)))

    for nu in [(0, 0), (1, 0), (0, 3), (2, 2), (4, 1)]:
        exact = float(mpmath.diff(majorant, (0, 0), nu))
        assert theory.derivative_bound(b, nu) == pytest.approx(exact, rel=1e-12)


@pytest.mark.parametrize(("alpha", "n", "totient"), [(2, 101, 100), (3, 64, 32), (4, 81, 54)])
@pytest.mark.parametrize("exponent", [0.6, 1.0])
def test_the_cbc_bound_is_the_sum_over_multi_indices(alpha, n, totient, exponent):
    b, omega = np.array([0.05, 0.3, 0.0, 0.1]), 2 * float(mpmath.zeta(alpha * exponent))
    total = sum(
        math.factorial(sum(nu)) ** exponent
        * math.prod(
            omega * (size**m * theory.stirling(alpha, m)) ** exponent
            for size, m in zip(b, nu, strict=True)
            if m
        )
        for nu in itertools.product(range(alpha + 1), repeat=4)
        if any(nu)
    )
    expected = (total / totient) ** (1 / exponent)
    assert theory.cbc_bound_at(b, alpha, n, exponent) == pytest.approx(expected, rel=1e-12, abs=0)


def bound_by_polynomials(b, alpha, totient, exponent):
    """The terms of order |ν| = l are the coefficient of t^l in a product over the dimensions."""
    stirling = {2: [1, 1], 4: [1, 7, 6, 1]}[alpha]
    omega, product = 2 * special.zeta(alpha * exponent), np.ones(1, np.longdouble)
    for size in b:
        terms = omega * (size ** np.arange(1, alpha + 1) * stirling) ** exponent
        product = np.convolve(product, np.r_[1, terms])
    factorials = np.cumprod(np.arange(1, len(product), dtype=np.longdouble))  # up to 400!
    return float((factorials**exponent @ product[1:] / totient) ** (1 / exponent))


@pytest.mark.parametrize(("alpha", "scale"), [(2, 0.25), (2, 0.002), (4, 0.02), (4, 0.2)])
def test_the_cbc_bound_is_least_at_its_lambda(alpha, scale):
    b = scale * J**-alpha
    bound, exponent = theory.cbc_bound(b, alpha, 128021)
    exponents = np.linspace(1 / alpha, 1, 200)[1:]
    least = min(bound_by_polynomials(b, alpha, 128020, x) for x in exponents)
    expected = bound_by_polynomials(b, alpha, 128020, exponent)
    assert bound == pytest.approx(expected, rel=1e-11, abs=0)
    assert theory.cbc_bound_at(b, alpha, 128021, exponent) == pytest.approx(expected, 1e-11, 0)
    assert 0.99 * least < bound <= least * (1 + 1e-6)


def test_a_bound_that_overflows_is_reported_as_none():
    facts = theory.spod_theory(np.full(500, 3.0), 2, 1009)
    assert facts["cbc_bound"] is None and not facts["p_one"]["holds"]
