from fractions import Fraction

import numpy as np
import pytest

from puq_hpc.rules.cbc import double_double
from puq_hpc.rules.cbc.merit import merit
from puq_hpc.rules.cbc.order_truncation import schedule
from puq_hpc.rules.cbc.recursion import Recursion
from puq_hpc.rules.cbc.spod import cbc
from puq_hpc.rules.weights import general_weights, pod_weights, product_weights, spod_weights

J = np.arange(1.0, 61)


def papers_recursion(weights, omegas):
    """Yield x for each component by the recursion over orders, with none of them cut."""
    p = np.zeros((weights.gamma.size + 1, omegas.shape[1]))
    p[0] = 1
    for gamma, omega in zip(weights.gamma, omegas, strict=True):
        sums, ratio = np.zeros_like(p), np.ones(len(p))
        for w, factor in enumerate(gamma, 1):
            ratio = ratio[:-1] * weights.ratios[w - 1 :]
            sums[w:] += factor * ratio[:, None] * p[:-w]
        yield sums[1:][weights.present].sum(axis=0)
        p += omega * sums


@pytest.mark.parametrize(
    "weights",
    [
        product_weights(1 / J),
        pod_weights(0.3 * J**-1.2),
        spod_weights(0.3 * J**-2, 2),
        spod_weights(0.3 * J[::-1] ** -3, 3),
        spod_weights(0.1 * J**-4, 6),
        general_weights(0.01 / J, ratios=np.where(J == 40, 1e120, 1.0)),
    ],
    ids=["product", "pod", "spod", "rising", "smooth", "late-order"],
)
def test_the_cut_recursion_equals_the_papers(weights):
    n, z = 211, cbc(211, weights, 2)
    points = np.outer(z, np.arange(n)) % n / n
    omegas = 2 * np.pi**2 * (points**2 - points + 1 / 6)
    recursion, total = Recursion(weights, np.ones(n), np.pi**2 / 3, n**-2.0, threads=2), 0
    for omega, x in zip(omegas, papers_recursion(weights, omegas), strict=True):
        np.testing.assert_allclose(recursion.x[0], x, rtol=0, atol=1e-12 * x[0])
        recursion.advance(np.stack([omega, 0 * omega]))
        total += x @ omega / n
    assert merit(z, n, weights, 2) == pytest.approx(total, rel=1e-9, abs=0)


def test_scores_over_their_bracket_never_fall():
    n, weights = 211, spod_weights(np.random.default_rng(0).permutation(0.3 * J**-2), 3)
    points = np.outer(np.arange(n), np.arange(n)) % n / n
    omegas = 2 * np.pi**2 * (points**2 - points + 1 / 6)
    recursion, bounds = Recursion(weights, np.ones(n), np.pi**2 / 3, n**-2.0), 0
    for z in cbc(n, weights, 2):
        (low, high), scores = recursion.bracket, omegas @ recursion.x[0]
        assert (scores >= low * bounds * (1 - 1e-9)).all()
        bounds = np.maximum(bounds, scores / high)
        recursion.advance(np.stack([omegas[z], 0 * omegas[z]]))


def test_the_rows_for_each_component_do_not_grow_with_the_dimension():
    def rows(dims):
        weights = spod_weights(0.27 * np.arange(1.0, dims + 1) ** -2, 2)
        return schedule(weights, 10**6, np.pi**2 / 3, 1e-12).kept

    few, many = rows(100), rows(5000)
    assert many.mean() < few.mean() < 20
    assert many.max() < 60


def test_rows_that_do_not_matter_may_overflow():
    # With one point, Γ_ℓ = ∫ e^−t t^ℓ dt turns the merit into one integral.
    b, t = 4e-4, np.arange(0.0, 4000)
    true = np.exp(1000 * np.log1p(np.pi**2 / 3 * (b * t + (b * t) ** 2)) - t).sum()
    assert merit([0] * 1000, 1, spod_weights([b] * 1000, 2), 2) == pytest.approx(true, rel=1e-9)


def test_pairs_add_and_multiply_to_31_digits():
    a, b = [Fraction(1, k) for k in range(3, 40)], [Fraction(k, 7) for k in range(3, 40)]
    for result, true in [
        (double_double.add(double_double.rounded(a), double_double.rounded(b)), np.add(a, b)),
        (
            double_double.multiply(double_double.rounded(a), double_double.rounded(b)),
            np.multiply(a, b),
        ),
    ]:
        values = np.array([Fraction(hi) + Fraction(lo) for hi, lo in result.T])
        assert np.abs(values / true - 1).max() < 1e-31
