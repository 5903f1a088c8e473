"""The default rule, and the trial functions by which it is chosen."""

from dataclasses import replace

import numpy as np
import pytest

from puq_hpc.fields.laws import LAWS, PERIODIC
from puq_hpc.rules.construction import bound_factor, design_rule
from puq_hpc.rules.points.montecarlo import MonteCarlo
from puq_hpc.rules.points.rule import Rule
from puq_hpc.rules.spec import RuleSpec
from puq_hpc.rules.trial_functions import relative_errors
from puq_hpc.support.errors import InputError

MODELS = ["periodic", "affine"]
PAPER = np.arange(1.0, 101) ** -2 / (2 * np.sqrt(6))
EQUAL = np.full(50, 0.4)


def design(model, sizes, n, kind="auto", **keys):
    return design_rule(RuleSpec(kind, n, **keys), LAWS[model], sizes, sizes)


@pytest.mark.parametrize("model", MODELS)
def test_random_points_are_rated_as_monte_carlo(model):
    """This holds only if the exact moments, up to the eighth, are right."""
    rules = [Rule(MonteCarlo(n, 30), shifts=4) for n in (3000, 40_000)]
    for rule in rules:
        errors = relative_errors(rule, LAWS[model], np.arange(1.0, 31) ** -0.5)
        assert np.all((errors > 0.6) & (errors < 1.9))


def test_a_rule_that_is_exact_is_rated_so():
    rule = design("periodic", np.array([0.3, 0.2]), 1009, "analytic").rule
    assert relative_errors(rule, PERIODIC, np.array([0.3, 0.2])).max() < 1e-8


@pytest.mark.parametrize("n", [31, 257, 4001])
def test_the_papers_problem_gets_the_analytic_lattice(n):
    chosen, analytic = (design("periodic", PAPER, n, kind) for kind in ("auto", "analytic"))
    assert chosen.rule.digest == analytic.rule.digest
    assert chosen.details.chosen.startswith("analytic") and analytic.details.chosen is None


@pytest.mark.parametrize("n", [1009, 1024])
@pytest.mark.parametrize("model", MODELS)
def test_a_sum_of_equal_terms_gets_its_moments(model, n):
    found = design(model, EQUAL, n)
    y = found.rule.points(0, range(n))
    theta = np.sin(2 * np.pi * y) / np.sqrt(6) if model == "periodic" else y
    total = theta.sum(axis=1) * np.sqrt(12 / 50)
    kurtosis = 3 - (1.5 if model == "periodic" else 1.2) / 50
    assert abs(total.mean()) < 1e-12  # each coordinate is integrated exactly
    assert np.mean(total**2) == pytest.approx(1, abs=0.3 * np.sqrt(2 / n))
    assert np.mean(total**4) == pytest.approx(kurtosis, abs=2 * np.sqrt(24 / n))
    assert len(np.unique(theta.round(12), axis=0)) == n
    assert not found.details.stalled and not found.warnings


@pytest.mark.parametrize("n", [1009, 1024])
@pytest.mark.parametrize("model", MODELS)
def test_a_sum_of_even_terms_gets_its_moments(model, n):
    """A point at which all the Θ vanish would lie 8 to 10 deviations out."""
    law = LAWS[model]
    terms = law.theta(design(model, EQUAL, n).rule.points(0, range(n))) ** 2 - 1 / 12
    total = terms.sum(axis=1) / np.sqrt(50 * (law.moment(4) - 1 / 144))
    assert np.mean(total**2) == pytest.approx(1, abs=np.sqrt(2 / n))
    assert np.mean(total**4) == pytest.approx(2.97, abs=2 * np.sqrt(96 / n))  # Var Z⁴ = 96


def test_the_point_where_all_sines_vanish_counts_against_a_rule():
    """Mirrored components align no sines, so only the even trial functions can show it."""
    lattice = design("periodic", EQUAL, 1009).rule.point_set
    mirrored = replace(lattice, z=lattice.z * np.random.default_rng(0).choice([-1, 1], 50))
    assert relative_errors(Rule(mirrored), PERIODIC, EQUAL)[2] > 10
    assert relative_errors(Rule(mirrored, fixed_shift=True), PERIODIC, EQUAL)[2] < 2


def test_each_coordinate_of_a_balanced_tent_rule_is_a_gauss_rule():
    y = design("affine", EQUAL[:5], 7, "spod", balanced=True).rule.points(0, range(7))
    assert np.sort(y.T) == pytest.approx(np.tile(np.arange(-3, 4) / 7, (5, 1)), abs=1e-15)
    y = design("affine", EQUAL[:5], 8, "spod", balanced=True).rule.points(0, range(8))
    for power, exact in enumerate([1, 0, 1 / 12, 0]):
        assert np.mean(y**power, axis=0) == pytest.approx(exact, abs=1e-15)


@pytest.mark.parametrize(
    ("model", "kind", "n", "sizes", "stalled"),
    [
        ("periodic", "spod", 1009, EQUAL, True),  # it repeats components
        ("periodic", "analytic", 1009, EQUAL, True),  # the sines align
        ("affine", "interlaced", 1024, EQUAL, True),  # the corner is a point
        ("periodic", "spod", 4001, PAPER, False),
        ("periodic", "montecarlo", 64, EQUAL, False),
    ],
)
def test_a_rule_that_may_be_worse_than_monte_carlo_says_so(model, kind, n, sizes, stalled):
    assert design(model, sizes, n, kind).details.stalled is stalled


@pytest.mark.parametrize("model", MODELS)
def test_a_given_alpha_or_scale_is_kept(model):
    sizes = 0.1 * PAPER[:8]
    assert design(model, sizes, 64, alpha=3).details.alpha == 3
    assert design(model, sizes, 61, alpha=2.5).details.alpha == 2.5
    assert design(model, sizes, 64, scale=0.3).details.scale == 0.3
    with pytest.raises(InputError, match="61 and 64"):
        design(model, sizes, 62)


@pytest.mark.parametrize("model", MODELS)
def test_more_shifts_and_another_seed_keep_the_choice(model):
    few, more = (design(model, EQUAL[:12], 128, shifts=k, seed=k).rule for k in (2, 9))
    assert few.digest == replace(more, seed=2).digest


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(
    ("sizes", "n"),
    [([0.0], 2), ([0, 1e-200, 0], 9), ([1e6, 1], 3), ([1.0] * 300, 16), ([0.2, 0.1], 2**13)],
)
def test_any_sizes_get_a_rule(model, sizes, n):
    rule = design(model, np.array(sizes, float), n).rule
    assert (rule.n, rule.dims) == (n, len(sizes))


@pytest.mark.parametrize("n", [16, 17])
def test_the_bound_holds_for_a_balanced_lattice(n):
    beta = np.array([0.3, 0.2, 0.2, 0.1])
    rule = design("periodic", beta, n, "analytic", balanced=True).rule
    fine = design("periodic", beta, 4001, "analytic").rule
    own, exact = (
        np.mean(1 / (1 + np.sin(2 * np.pi * r.points(0, range(r.n))) @ beta)) for r in (rule, fine)
    )
    assert 0 < abs(own - exact) <= bound_factor(rule, PERIODIC, beta)[0]
