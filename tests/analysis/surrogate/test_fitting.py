"""Surrogates against closed forms, on every kind of rule."""

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

from puq_hpc.analysis.surrogate import designs, fit
from puq_hpc.fields.laws import AFFINE, LOGNORMAL, PERIODIC
from puq_hpc.rules.construction import design_rule
from puq_hpc.rules.points.lattice import Lattice
from puq_hpc.rules.points.montecarlo import MonteCarlo
from puq_hpc.rules.points.rule import Rule
from puq_hpc.rules.spec import RuleSpec

Z = np.array([1, 47, 35])


def uniform(n, dims, seed=0):
    return np.random.default_rng(seed).random((n, dims)) - 0.5


def fitted(function, points, law, sizes, **options):
    """Return the surrogate, and its root mean square error on fresh points."""
    y = points
    if isinstance(points, Rule):
        y = np.vstack([points.points(copy, range(points.n)) for copy in range(points.copies)])
    checks, fresh = uniform(32, len(sizes), 1), uniform(500, len(sizes), 2)
    laws = law if isinstance(law, list) else [law] * len(sizes)
    checked = checks, function(checks)[:, None]
    (found,) = fit(points, function(y)[:, None], laws, np.array(sizes), checked, **options)
    return found, np.sqrt(np.mean((found(fresh) - function(fresh)) ** 2))


def smooth(y):
    return 1 / (1 + np.sin(2 * np.pi * y) @ [0.1, 0.03, 0.01])


@pytest.mark.parametrize(
    ("law", "kind", "n"), [(PERIODIC, "analytic", 1009), (AFFINE, "interlaced", 1024)]
)
def test_the_reported_error_for_six_layers_is_near_the_true_one(law, kind, n):
    sizes = 0.5 / np.arange(1, 7)

    def outflow(y):
        return 1 / np.mean(1 / (1 + sizes * law.theta(y) / law.amplitude), axis=1)

    rule = design_rule(RuleSpec(kind, n), law, sizes, sizes).rule
    surrogate, error = fitted(outflow, rule, law, sizes)
    assert error / 3 < surrogate.error < 3 * error


@pytest.mark.parametrize(
    "points",
    [
        Rule(Lattice(Z, 127)),
        Rule(Lattice(Z, 128)),
        Rule(Lattice(Z, 127), fixed_shift=True),
        Rule(Lattice(Z, 127), shifts=1, tent=True),
        Rule(Lattice(Z, 31), shifts=4),
        Rule(MonteCarlo(127, 3)),
        np.tile(uniform(80, 3), (2, 1)),
        np.vstack([uniform(64, 3), -uniform(64, 3)]),
    ],
    ids=["odd", "even", "shifted", "tent", "copies", "random", "repeated", "antithetic"],
)
def test_any_points_will_do(points):
    assert fitted(smooth, points, PERIODIC, [0.1, 0.03, 0.01])[1] < 1e-5


def test_a_part_of_many_points_is_fitted(monkeypatch):
    monkeypatch.setattr(designs, "MOST_EQUATIONS", 100)
    rule = Rule(Lattice(Z, 1009), shifts=2)
    assert fitted(smooth, rule, PERIODIC, [0.1, 0.03, 0.01])[1] < 2e-6


@pytest.mark.parametrize("dims", [1, 2])
@pytest.mark.parametrize("law", [PERIODIC, AFFINE, LOGNORMAL], ids=lambda law: law.name)
def test_few_parameters(law, dims):
    def function(y):
        return np.exp(0.05 * law.theta(y).sum(axis=1))

    assert fitted(function, uniform(64, dims), law, [0.05] * dims)[1] < 1e-8


@pytest.mark.parametrize("n", [1, 2, 3, 5])
@pytest.mark.parametrize("shifts", [0, 1])
def test_very_few_points_give_a_true_error(n, shifts):
    surrogate, error = fitted(smooth, Rule(Lattice(Z, n), shifts), PERIODIC, [0.1, 0.03, 0])
    assert error / 2 < surrogate.error < 2 * error < 0.4


@pytest.mark.parametrize(("level", "noise"), [(0, 0), (3, 0), (3, 4e-16), (3, 1e-14), (3, 1e-6)])
def test_a_constant_with_noise(level, noise):
    def function(y):
        return level + noise * np.sin(1e6 * y.sum(axis=1))

    assert fitted(function, uniform(50, 3), PERIODIC, [0.1, 0.03, 0.01])[1] <= 3 * noise


@pytest.mark.parametrize("unit", [1e-200, -1e200])
def test_units_do_not_matter(unit):
    y = uniform(64, 3)
    (found,) = fit(y, unit * smooth(y)[:, None], [PERIODIC] * 3, np.array([0.1, 0.03, 0.01]))
    assert found(-y) / unit == pytest.approx(smooth(-y), abs=1e-4)
    assert found.error is None


@pytest.mark.parametrize(("phase", "family"), [(0, "chebyshev"), (0.01, "trigonometric")])
def test_the_data_choose_the_family_of_a_function(phase, family):
    def function(y):
        return smooth(y + phase)

    surrogate, error = fitted(function, Rule(Lattice(Z, 127)), PERIODIC, [1] * 3, of_theta=False)
    assert surrogate.families == (family,) * 3
    assert error < 2e-4


def test_checks_that_choose_do_not_measure():
    y, checks = uniform(64, 3), uniform(32, 3, 1)
    true = smooth(checks) + (np.arange(32) < 8)
    arguments = y, smooth(y)[:, None], [PERIODIC] * 3, np.ones(3), (checks, true[:, None])
    assert fit(*arguments, of_theta=False)[0].error < 1e-2
    assert fit(*arguments)[0].error == pytest.approx(0.5, abs=1e-3)


@pytest.mark.parametrize("power", [0, 2, None])
def test_wrong_sizes_cost_little(power):
    j = np.arange(1.0, 21)

    def function(y):
        return 1 / (1 + y @ (0.2 / j**2))

    sizes = 0 * j if power is None else j**power
    right = fitted(function, uniform(128, 20), AFFINE, 0.1 / j**2)[1]
    assert fitted(function, uniform(128, 20), AFFINE, sizes)[1] < 4 * right < 1e-3


def test_a_skewed_quantity_is_fitted_by_its_logarithm():
    sizes = 1.4 / np.arange(1, 9) ** 2  # a coefficient of variation of 2.7

    def function(y):
        return np.exp(LOGNORMAL.theta(y) @ sizes)

    surrogate, error = fitted(function, uniform(128, 8), LOGNORMAL, sizes)
    assert surrogate.logarithmic
    assert error < 1e-8


def test_each_parameter_has_its_own_law():
    laws = [PERIODIC, AFFINE, LOGNORMAL]

    def function(y):
        a, b, c = (law.theta(column) for law, column in zip(laws, y.T, strict=True))
        return a * b + c**2

    surrogate, error = fitted(function, uniform(100, 3), laws, [0.3] * 3)
    assert surrogate.families == ("chebyshev", "legendre", "hermite")
    assert error < 1e-8


def test_the_bits_depend_on_neither_threads_nor_other_quantities():
    y = uniform(100, 3)
    values, rest = np.c_[smooth(y), smooth(-y)], ([PERIODIC] * 3, np.array([0.1, 0.03, 0.01]))
    with threadpool_limits(2):
        together = fit(y, values, *rest)[1]
    assert np.array_equal(together.coefficients, fit(y, values[:, 1:], *rest)[0].coefficients)
