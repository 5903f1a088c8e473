import math

import mpmath
import numpy as np
import pytest
from dual_sums import units
from hypothesis import given
from hypothesis import strategies as st

from puq_hpc.rules.cbc.analytic import analytic_cbc, analytic_merit, integral_excess
from puq_hpc.rules.cbc.spod import cbc
from puq_hpc.rules.weights import spod_weights
from puq_hpc.support.errors import InputError

mp = mpmath.mp.clone()
mp.dps = 50
J = np.arange(1.0, 101)
PAPER = J**-2 / (2 * math.sqrt(6))


def true_integral(beta):
    """Return I[F] in closed form for one or two terms, or else as the sum of the moments of x."""
    if len(beta) <= 2:
        a, b = map(mp.mpf, [*beta, 0][:2])
        rest = 1 - (a - b) ** 2
        return 2 / mp.pi * mp.ellipk(4 * a * b / rest) / mp.sqrt(rest)
    terms = int(42 / -math.log(sum(beta))) + 2
    series = [mp.one] + [mp.zero] * (terms - 1)
    for size in beta:
        bessel = [(mp.mpf(size) / 2) ** (2 * k) / math.factorial(k) ** 2 for k in range(terms)]
        series = [mp.fdot(series[: k + 1], bessel[k::-1]) for k in range(terms)]
    return mp.fdot(series, [math.factorial(2 * k) for k in range(terms)])


def true_rule(z, n, beta, shifted):
    cosines = [mp.cospi(mp.mpf(2 * k) / n) for k in range(n)]
    x = [mp.fdot(beta, [cosines[k * int(c) % n] for c in z]) for k in range(n)]
    return mp.fsum(1 / (1 - (value if shifted else value**2)) for value in x) / n


@pytest.mark.parametrize(
    "beta",
    [
        [1e-9],
        [0.5],
        [0.9],
        [1 - 1e-6],
        [1 - 2.0**-50],
        [0.3, 0.2],
        [0.6, 0.399],
        [0.5, 0.5 - 1e-12],
        PAPER[:30].tolist(),
        [0.01] * 40,
    ],
    ids=lambda beta: f"{len(beta)}-{sum(beta):.3g}",
)
def test_the_integral_has_thirty_digits(beta):
    hi, lo = integral_excess(np.array(beta)).ravel().tolist()
    true = true_integral(beta) - 1
    assert abs(mp.mpf(hi) + lo - true) < 3e-31 * true / (1 - mp.fsum(beta))


def test_the_integral_of_many_equal_terms_near_the_limit():
    beta = np.full(2000, 0.999999 / 2000)
    second, fourth = 2000 * beta[0] ** 2 / 2, 2000 * beta[0] ** 4 * (3 * 1999 / 4 + 3 / 8)
    assert integral_excess(beta)[0, 0] == pytest.approx(second + fourth + 15 * second**3, rel=1e-8)


@pytest.mark.parametrize("shifted", [False, True])
@pytest.mark.parametrize(
    ("n", "beta"),
    [
        (67, PAPER[:20]),
        (1009, 0.02 * J[:12] ** -4),
        (251, PAPER[:3]),
        (127, [0.3, 0.2]),
        (512, [0.3, 0.2]),
        (1009, [0.6, 0.39999]),
        (47, [0.5]),
        (1009, [0.1, 0.1]),
    ],
)
def test_the_merit_is_an_upper_bound_with_six_digits(n, beta, shifted):
    beta = list(map(float, beta))
    z = analytic_cbc(n, beta, shifted=shifted)
    true = true_rule(z, n, beta, shifted) - true_integral(beta)
    value = analytic_merit(z, n, beta, shifted=shifted)
    assert true * (1 - 1e-15) <= value <= true * (1 + 1e-15) + 3e-31
    assert value > 0


@given(st.integers(1, 60), st.lists(st.integers(-(2**70), 2**70), min_size=2, max_size=2))
def test_any_vector_and_any_number_of_points(n, z):
    for shifted in (False, True):
        true = true_rule(z, n, [0.5, 0.3], shifted) - true_integral([0.5, 0.3])
        assert analytic_merit(z, n, [0.5, 0.3], shifted=shifted) == pytest.approx(float(true))


@pytest.mark.parametrize("shifted", [False, True])
@pytest.mark.parametrize("n", [2, 3, 4, 8, 9, 17, 25, 47, 64, 81, 107, 128])
@pytest.mark.parametrize(
    "beta",
    [PAPER[:6], 0.02 * J[:5] ** -4, [0.5, 0.3, 0.1, 0.1 - 1e-9], [0.01, 0.04, 0.9499]],
    ids=["paper", "tiny", "near-one", "rising"],
)
def test_each_component_is_the_best(n, beta, shifted):
    z = analytic_cbc(n, beta, shifted=shifted).tolist()
    for j in range(1, len(z)):
        merits = {
            c: analytic_merit([*z[:j], c], n, beta[: j + 1], shifted=shifted) for c in units(n)
        }
        assert merits[z[j]] <= min(merits.values()) * (1 + 1e-8) + 1e-31


def test_each_component_is_the_best_far_below_double_precision():
    n, beta = 509, 0.02 * J[:7] ** -4
    z = analytic_cbc(n, beta).tolist()
    merits = [analytic_merit([*z[:-1], c], n, beta) for c in units(n)]
    assert analytic_merit(z, n, beta) == min(merits) < 1e-21


def test_unresolved_components_still_suit_larger_weights():
    z = analytic_cbc(4001, [0.01, 0.005])
    assert analytic_merit(z, 4001, [0.01, 0.005]) < 1e-32
    assert analytic_merit(z, 4001, [0.5, 0.25]) < 1e-25


@pytest.mark.parametrize("shifted", [False, True])
def test_the_bound_holds_for_a_matrix_problem(shifted):
    random, n, beta = np.random.default_rng(3), 31, np.array([0.4, 0.25, 0.15])
    modes = [a + a.T for a in random.normal(size=(3, 4, 4))]
    modes = np.array([b * a / np.linalg.norm(a, 2) for b, a in zip(beta, modes, strict=True)])
    f, g = random.normal(size=(2, 4))

    def mean(y):
        matrices = np.eye(4) + np.tensordot(np.sin(2 * np.pi * y), modes, 1)
        return np.mean(np.linalg.inv(matrices) @ f @ g)

    true = mean(np.indices((28, 28, 28)).reshape(3, -1).T / 28)
    z = analytic_cbc(n, beta, shifted=shifted)
    bound = np.linalg.norm(f) * np.linalg.norm(g) * analytic_merit(z, n, beta, shifted=shifted)
    for shift in random.random((20, 3)) if shifted else [0, 0.5]:
        assert 1e-10 < abs(mean(np.outer(np.arange(n), z) / n + shift) - true) <= bound


def test_it_has_a_smaller_bound_than_the_spod_lattice():
    analytic, spod = analytic_cbc(1009, PAPER), cbc(1009, spod_weights(4 / 3 * PAPER, 2), 2)
    assert analytic_merit(analytic, 1009, PAPER) < analytic_merit(spod, 1009, PAPER) / 10


def test_a_start_is_continued_with_progress():
    calls, z = [], analytic_cbc(1009, PAPER).tolist()
    again = analytic_cbc(1009, PAPER, start=z[:7], threads=2, progress=lambda *c: calls.append(c))
    assert again.tolist() == z
    assert [done for _, done, _ in calls] == list(range(101))


def test_modes_of_size_zero():
    assert analytic_merit(analytic_cbc(17, [0, 0]), 17, [0, 0]) == 0
    assert analytic_cbc(107, [0.3, 0, 0.2])[2] == analytic_cbc(107, [0.3, 0.2])[1]


@pytest.mark.parametrize("beta", [[0.5, 0.5], [2.0], [1e308, 1e308]])
def test_the_sum_must_be_below_one(beta):
    with pytest.raises(InputError, match="Σβ_j < 1"):
        analytic_cbc(17, beta)
    with pytest.raises(InputError, match="Σβ_j < 1"):
        analytic_merit([1] * len(beta), 17, beta)
