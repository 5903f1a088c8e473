"""Indices, quantiles, probabilities and densities against closed forms, and their errors too."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy.sparse import csr_array
from scipy.special import ndtr, ndtri

from puq_hpc.analysis.analyse import _falling, analyse
from puq_hpc.analysis.records import Checks, Exceedance, Parameters
from puq_hpc.analysis.surrogate import Surrogate
from puq_hpc.fields.laws import AFFINE, LOGNORMAL, PERIODIC
from puq_hpc.problem import AnalysisSpec
from puq_hpc.rules.points.lattice import Lattice
from puq_hpc.rules.points.montecarlo import MonteCarlo
from puq_hpc.rules.points.rule import Rule
from puq_hpc.rules.searches import construct
from puq_hpc.rules.spec import RuleSpec

LEVELS = (0.01, 0.5, 0.99)


def analysed(function, laws, sizes, rule, spec, *, checked=True, noise=0.0, through_theta=True):
    names = tuple(f"y{j}" for j in range(len(laws)))
    parameters = Parameters(names, tuple(laws), np.array(sizes), through_theta)
    values = np.array([function(rule.points(copy, range(rule.n))) for copy in range(rule.copies)])
    points = np.random.default_rng(1).random((spec.checks, rule.dims)) - 0.5
    checks = Checks(points, {"g": function(points)}) if checked else None
    return analyse(spec, parameters, rule, {"g": values}, checks, {"g": noise})["g"]


def random_rule(n, dims):
    return Rule(MonteCarlo(n, dims))


def assert_covered(values, errors, exact, most):
    """The true error is within three times the reported one, and that within `most`."""
    assert np.all(np.abs(np.subtract(values, exact)) <= 3 * np.array(errors))
    assert np.all(np.array(errors) <= most)


def assert_indices(sobol, first, total, most):
    assert_covered(sobol.first, sobol.first_error, first, most)
    assert_covered(sobol.total, sobol.total_error, total, most)


def assert_quantiles(found, exact, most):
    assert_covered(*np.transpose([(q.value, q.error) for q in found.quantiles]), exact, most)


def test_the_flux_through_six_layers():
    """The reference values are from a Laplace integral, and the Fourier series of 1/G's law."""
    sizes = 0.5 / np.arange(1, 7)
    rule = Rule(construct(RuleSpec("analytic", 1009), PERIODIC, sizes, sizes).point_set)
    found = analysed(
        lambda y: 1 / np.mean(1 / (1 + sizes * np.sin(2 * np.pi * y)), axis=1),
        [PERIODIC] * 6,
        sizes,
        rule,
        AnalysisSpec(True, LEVELS, {"g": (1.15, 2.0, 0.0)}),
    )
    first = [0.7370817068, 0.1351611322, 0.0569871423, 0.0314790134, 0.0199791743, 0.0138118780]
    total = [0.7419968916, 0.1381863301, 0.0583947247, 0.0322809035, 0.0204951486, 0.0141711946]
    assert found.sobol.first + found.sobol.total == pytest.approx(first + total, abs=1e-6)
    assert_indices(found.sobol, first, total, 1e-3)
    quantiles = [0.80957252, 0.97803711, 1.12985279]
    assert [q.value for q in found.quantiles] == pytest.approx(quantiles, abs=5e-5)
    assert_quantiles(found, quantiles, 5e-4)
    rare, never, always = found.exceedance
    assert_covered(rare.probability, rare.error, 0.00242147, 2.4e-4)
    assert (rare.limit, never.limit, always.limit) == (None, "upper", "lower")
    assert 0 < never.probability < 1e-3 and 0 < 1 - always.probability < 1e-3
    assert (found.method, found.warnings) == ("surrogate", ())


def test_a_lognormal_quantity():
    a = np.array([0.6, 0.3, 0.2])
    sigma, x = np.linalg.norm(a), np.array([-3.0, 1.0, 4.0])
    spec = AnalysisSpec(True, LEVELS, {"g": (*np.exp(sigma * x), -1.0)}, density=True)
    found = analysed(
        lambda y: np.exp(LOGNORMAL.theta(y) @ a), [LOGNORMAL] * 3, a, random_rule(128, 3), spec
    )
    first, total = np.expm1(a**2) / np.expm1(sigma**2), np.expm1(-(a**2)) / np.expm1(-(sigma**2))
    assert_indices(found.sobol, first, total, 1e-5)
    assert_quantiles(found, np.exp(sigma * ndtri(LEVELS)), 0.01)
    for p, exact in zip(found.exceedance, ndtr(-x), strict=False):
        assert_covered(p.probability, p.error, exact, 1.5 * exact)
    assert found.exceedance[-1].limit == "lower"
    edges = np.array(found.density.edges)
    exact = np.diff(ndtr(np.log(edges.clip(1e-300)) / sigma)) / np.diff(edges)
    assert_covered(found.density.values, found.density.errors, exact, 5e-3)


def test_a_negative_lognormal_quantity(tmp_path):
    a, x = np.array([1.2, 0.5]), np.array([-2.0, 1.0])
    spec = AnalysisSpec(True, LEVELS, {"g": (*-np.exp(1.3 * x), 1.0)}, density=True)
    found = analysed(
        lambda y: -np.exp(LOGNORMAL.theta(y) @ a), [LOGNORMAL] * 2, a, random_rule(64, 2), spec
    )
    first, total = np.expm1(a**2) / np.expm1(1.69), np.expm1(-(a**2)) / np.expm1(-1.69)
    assert_indices(found.sobol, first, total, 1e-5)
    assert_quantiles(found, -np.exp(-1.3 * ndtri(LEVELS)), 0.03)
    assert [p.probability for p in found.exceedance[:2]] == pytest.approx(ndtr(x), rel=1e-3)
    assert found.exceedance[2].limit == "upper"
    edges = np.array(found.density.edges)
    assert np.ptp(np.diff(np.log(-edges))) < 1e-12
    exact = -np.diff(ndtr(np.log(-edges) / 1.3)) / np.diff(edges)
    assert_covered(found.density.values, found.density.errors, exact, 0.1 * exact)
    found.surrogate.save(tmp_path / "g.npz")
    assert Surrogate.load(tmp_path / "g.npz")([0, 0]) == pytest.approx(-1)


@pytest.mark.parametrize(
    "of_resistances",
    [lambda r: r[:, 0] / r.sum(axis=1), lambda r: 1 / r.mean(axis=1)],
    ids=["head", "flux"],
)
def test_the_surrogates_error_holds_the_normal_tails(of_resistances):
    """Two lognormal layers. The reference is the trapezoidal rule, out to 4.4 deviations."""

    def g(y):
        return of_resistances(np.exp(LOGNORMAL.theta(y) @ [[1, 1], [0.5, -0.5]]))

    found = analysed(g, [LOGNORMAL] * 2, [1, 0.5], random_rule(128, 2), AnalysisSpec())
    x = np.stack(np.meshgrid(*[np.linspace(-4.4, 4.4, 45)] * 2), axis=-1).reshape(-1, 2)
    squares = (x * x).sum(axis=1)
    y, weights = ndtr(x) - 0.5, np.exp(-squares / 2) * (squares < 4.4**2)
    true = np.average((found.surrogate(y) - g(y)) ** 2, weights=weights) ** 0.5
    assert true / 3 < found.surrogate_error == found.surrogate.error < 30 * true


def test_the_errors_cover_a_heavy_tail_that_no_logarithm_fits():
    spec = AnalysisSpec(quantiles=(1 - 1e-6,))
    found = analysed(
        lambda y: np.expm1(1.5 * LOGNORMAL.theta(y[:, 0])),
        [LOGNORMAL],
        [1.5],
        random_rule(128, 1),
        spec,
    )
    assert_quantiles(found, np.expm1(-1.5 * ndtri(1e-6)), 1e4)


def test_a_variance_that_underflows_has_no_indices():
    spec = AnalysisSpec(True, (0.5,))
    found = analysed(lambda y: 1e-200 * y[:, 0], [AFFINE], [0.5], random_rule(32, 1), spec)
    assert "smaller units" in found.no_sobol
    assert_quantiles(found, [0], 1e-200)


def test_a_limit_agrees_with_the_other_probabilities():
    found = (
        Exceedance(3, 0.02, 0.02, "upper"),
        Exceedance(2, 0.004, 0.001),
        Exceedance(1, 0.996, 0.001),
        Exceedance(0, 0.98, 0.02, "lower"),
    )
    assert [p.probability for p in _falling(found)] == pytest.approx([0.005, 0.004, 0.996, 0.995])


def test_an_exponential_with_an_interaction_and_mixed_laws():
    """The reference is a tensor Gauss rule."""

    def g(normal, uniform, y):
        return np.exp(0.5 * normal + uniform + 0.4 * normal * uniform + 0.3 * np.cos(2 * np.pi * y))

    (x, v), (t, w) = np.polynomial.hermite_e.hermegauss(30), np.polynomial.legendre.leggauss(30)
    table, rules = g(*np.ix_(x, t / 2, t / 2)), [v / v.sum(), w / 2, w / 2]

    def explained(*averaged):
        given = table
        for axis in averaged:
            given = np.average(given, axis, rules[axis], keepdims=True) + 0 * table
        return np.einsum("ijk,i,j,k", given**2, *rules) - np.einsum("ijk,i,j,k", table, *rules) ** 2

    first = np.array([explained(1, 2), explained(0, 2), explained(0, 1)]) / explained()
    total = 1 - np.array([explained(0), explained(1), explained(2)]) / explained()
    found = analysed(
        lambda y: g(LOGNORMAL.theta(y[:, 0]), y[:, 1], y[:, 2]),
        [LOGNORMAL, AFFINE, PERIODIC],
        [0.5, 0.3, 0.2],
        random_rule(128, 3),
        AnalysisSpec(True),
        through_theta=False,
    )
    assert found.surrogate.logarithmic
    assert_indices(found.sobol, first, total, 0.01)


def test_quantiles_beside_a_maximum_that_lies_between_the_nodes():
    levels = np.array([1e-3, 0.1])
    spec = AnalysisSpec(quantiles=tuple(1 - levels))
    found = analysed(
        lambda y: 0.1 - (y[:, 0] - 0.11) ** 2, [AFFINE], [0.1], random_rule(128, 1), spec
    )
    assert_quantiles(found, 0.1 - (levels / 2) ** 2, 1e-7)


def jump(y):
    return (y[:, 0] > 0.2) + 0.5 * y[:, 1]


def test_a_jump_is_counted_from_the_samples():
    spec = AnalysisSpec(False, (0.35, 0.85, 1e-4), {"g": (0.5, 2.0)}, density=True)
    found = analysed(jump, [AFFINE] * 2, [0.5, 0.2], random_rule(256, 2), spec)
    assert found.method == "samples" and "is poor" in found.warnings[0]
    assert found.quantiles[2].error is None and "too far out" in found.warnings[1]
    assert_quantiles(replace(found, quantiles=found.quantiles[:2]), [0, 1], 0.15)
    half, never = found.exceedance
    assert_covered(half.probability, half.error, 0.3, 0.07)
    assert never.limit == "upper" and 3 / 256 < never.probability < 5 / 256
    assert np.dot(found.density.values, np.diff(found.density.edges)) == pytest.approx(1)


def test_a_kink_has_indices_with_wide_errors():
    found = analysed(
        lambda y: np.abs(y[:, 0]) + y[:, 1],
        [AFFINE] * 2,
        [0.2] * 2,
        random_rule(128, 2),
        AnalysisSpec(True),
    )
    assert_indices(found.sobol, [0.2, 0.8], [0.2, 0.8], 0.1)


def test_a_polynomial_that_is_huge_beyond_the_samples_has_no_indices(monkeypatch):
    """The term of degree 8 in each of three parameters is small at these points, but not in L²."""
    degrees = csr_array([[0, 0, 0], [1, 0, 0], [8, 8, 8]])
    wild = Surrogate(("hermite",) * 3, degrees, np.array([0, 1, 3.0]))
    monkeypatch.setattr("puq_hpc.analysis.fits.fit", lambda *_, **__: [wild])
    found = analysed(
        lambda y: LOGNORMAL.theta(y[:, 0]),
        [LOGNORMAL] * 3,
        [0.2] * 3,
        random_rule(32, 3),
        AnalysisSpec(True),
    )
    assert found.sobol is None


def test_noise_has_no_indices():
    found = analysed(
        lambda y: np.sin(1e6 * y[:, 0]), [AFFINE], [0.2], random_rule(32, 1), AnalysisSpec(True)
    )
    assert found.sobol is None and "the surrogate errs by" in found.no_sobol


def test_the_errors_cover_a_normal_tail_beyond_the_samples():
    """There a polynomial of a bounded function is wrong by far more than at the checks."""
    spec = AnalysisSpec(quantiles=(0.9999,), exceed={"g": (np.tanh(0.4 * 3.7),)})
    found = analysed(
        lambda y: np.tanh(0.4 * LOGNORMAL.theta(y[:, 0])),
        [LOGNORMAL],
        [0.2],
        random_rule(128, 1),
        spec,
    )
    (far,) = found.quantiles
    assert_covered(far.value, far.error, np.tanh(0.4 * ndtri(0.9999)), 0.1)
    assert_covered(found.exceedance[0].probability, found.exceedance[0].error, ndtr(-3.7), 0.04)


@pytest.mark.parametrize("wobble", [0, 1e-13])
def test_a_constant_has_no_indices_and_no_density(wobble):
    spec = AnalysisSpec(True, (0.5,), {"g": (0.5,)}, density=True)
    found = analysed(
        lambda y: 1 + wobble * np.sin(1e4 * y[:, 0]),
        [AFFINE],
        [0.5],
        random_rule(32, 1),
        spec,
        noise=1e-12,
    )
    assert (found.sobol, found.density, found.warnings) == (None, None, ())
    assert "constant" in found.no_sobol and found.exceedance[0].limit == "lower"
    assert_quantiles(found, [1], 2e-12)


def plane(y):
    return y @ [0.2, 0.1]


def test_the_errors_hold_the_solvers():
    spec = AnalysisSpec(True, (0.5,), {"g": (0.0,)})
    found = analysed(plane, [AFFINE] * 2, [0.2, 0.1], random_rule(32, 2), spec, noise=1e-3)
    assert found.quantiles[0].error == pytest.approx(1e-3, rel=0.1)
    assert found.exceedance[0].error == pytest.approx(1e-3 / 0.2, rel=0.1)
    assert found.sobol.first_error[0] == pytest.approx(0.8e-3 / (0.05 / 12) ** 0.5, rel=0.1)


@pytest.mark.parametrize(
    "rule", [random_rule(64, 2), Rule(Lattice(np.array([1, 12]), 31), shifts=2, tent=True)]
)
def test_without_checks_independent_samples_are_held_out(rule):
    found = analysed(plane, [AFFINE] * 2, [0.2, 0.1], rule, AnalysisSpec(True), checked=False)
    assert_indices(found.sobol, [0.8, 0.2], [0.8, 0.2], 1e-4)


def test_without_checks_one_lattice_is_only_counted():
    rule, spec = Rule(Lattice(np.array([1, 12]), 31), tent=True), AnalysisSpec(True, (0.5,))
    found = analysed(plane, [AFFINE] * 2, [0.2, 0.1], rule, spec, checked=False)
    assert (found.method, found.surrogate_error, found.sobol) == ("samples", None, None)
    assert "is unknown" in found.warnings[0]
    assert_quantiles(found, [0], 0.1)


def test_counts_on_a_lattice_that_repeats_a_component_have_wide_errors():
    rule, spec = Rule(Lattice(np.array([1, 1]), 251), tent=True), AnalysisSpec(exceed={"g": (0.1,)})
    (found,) = analysed(plane, [AFFINE] * 2, [0.2, 0.1], rule, spec, checked=False).exceedance
    assert_covered(found.probability, found.error, 1 / 16, 1)


def test_the_same_bits_each_time_under_the_published_names():
    spec = AnalysisSpec(True, (0.5,), {"g": (0.1,)})
    one, other = (
        analysed(plane, [AFFINE] * 2, [0.2, 0.1], random_rule(32, 2), spec).to_json() for _ in "12"
    )
    assert one == other == json.loads(json.dumps(one, allow_nan=False))
    assert one["surrogate_error"] > 0
    assert {"parameters", "first", "total"} <= set(one["sobol"])
    assert {"level", "value", "error"} <= set(one["quantiles"][0])
    assert {"threshold", "probability", "error", "limit"} <= set(one["exceedance"][0])
