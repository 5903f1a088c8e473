"""The rules of the logarithmic models, on exp(Σ b_j Θ_j), whose moments are known."""

import numpy as np
import pytest
from launching import EXAMPLES
from scipy.special import i0

from puq_hpc import estimate
from puq_hpc.case.load import load_case
from puq_hpc.fields.laws import LAWS, LOGNORMAL, LOGPERIODIC
from puq_hpc.rules.construction import design_rule
from puq_hpc.rules.spec import RuleSpec
from puq_hpc.support.errors import InputError

SIZES = 0.5 / np.arange(1.0, 51) ** 1.5
NORMAL = {"field.model": "lognormal", "field.median": 1}


def means(rule, law, sizes):
    copies = (law.theta(rule.points(copy, range(rule.n))) for copy in range(rule.copies))
    return np.array([np.exp(theta @ sizes).mean() for theta in copies])


@pytest.mark.parametrize("kind", ["auto", "product", "spod", "interlaced"])
def test_normal_parameters_are_integrated_without_bias_and_beat_monte_carlo(kind):
    found = design_rule(RuleSpec(kind, 1024, shifts=128), LOGNORMAL, SIZES, SIZES)
    errors = means(found.rule, LOGNORMAL, SIZES) / np.exp(SIZES @ SIZES / 2) - 1
    assert abs(errors.mean()) < 3 * errors.std() / np.sqrt(128)
    assert errors.std() < np.sqrt(np.expm1(SIZES @ SIZES) / 1024) / 8
    assert not found.details.stalled and not found.warnings
    theory = found.details.theory
    assert theory.cubature_rate is theory.truncation_rate is theory.cbc_bound is None


@pytest.mark.parametrize(("kind", "n"), [("auto", 256), ("product", 251), ("interlaced", 256)])
def test_no_point_lies_where_a_normal_parameter_is_infinite(kind, n):
    rule = design_rule(RuleSpec(kind, n), LOGNORMAL, SIZES, SIZES).rule
    assert np.abs(LOGNORMAL.theta(rule.points(0, range(n)))).max() < 5


def test_a_lognormal_case_always_has_a_standard_error():
    paper = EXAMPLES / "paper.toml"
    assert load_case(paper, NORMAL).rule.shifts == 8
    assert load_case(paper, NORMAL | {"rule.kind": "montecarlo"}).rule.shifts == 0
    with pytest.raises(InputError, match=r"rule\.shifts: is 0, and normal parameters need"):
        load_case(paper, NORMAL | {"rule.shifts": 0})
    with pytest.raises(InputError, match="In the lognormal model leave the kind out"):
        load_case(paper, NORMAL | {"rule.kind": "analytic"})


def test_logperiodic_converges_at_order_two_or_better():
    sizes = np.arange(1.0, 101) ** -2
    points = np.array([67, 127, 257, 503, 1009, 2003, 4001, 8009])
    b, exact, errors = 2**0.5 * sizes, i0(2**0.5 * sizes).prod(), []
    for n in points.tolist():
        found = design_rule(RuleSpec("auto", n), LOGPERIODIC, b, b)
        errors.append(abs(means(found.rule, LOGPERIODIC, sizes)[0] / exact - 1))
        assert not found.warnings and found.details.theory.cubature_rate is None
    assert np.polyfit(np.log(points), np.log(errors), 1)[0] < -2


@pytest.mark.parametrize("model", ["logperiodic", "loguniform"])
def test_the_default_rule_holds_for_sizes_that_sum_to_far_more_than_one(model):
    law, sizes = LAWS[model], np.arange(10.0, 210) ** -0.75
    sizes /= np.linalg.norm(sizes)
    t = law.amplitude * sizes
    first, second = ((i0(x) if law.periodic else np.sinh(x) / x).prod() for x in (t, 2 * t))
    rule = design_rule(RuleSpec("auto", 1024, shifts=8), law, t, t).rule
    error = np.sqrt(np.mean((means(rule, law, sizes) - first) ** 2))
    assert t.sum() > 15 and error < 0.7 * np.sqrt((second - first**2) / 1024)


@pytest.mark.parametrize(
    ("model", "kurtosis"),
    [("normal", 3), ("lognormal", 3), ("logperiodic", 1.5), ("loguniform", 1.8)],
)
def test_estimate_gives_the_function_parameters_of_variance_one(model, kurtosis):
    result = estimate(lambda theta: theta[1], [1, 0.5], model=model)
    found = result.quantities["value"]
    assert found.mean == pytest.approx(0, abs=1e-9)
    assert found.variance == pytest.approx(1, abs=3e-3)
    assert found.kurtosis == pytest.approx(kurtosis, rel=0.02)
    assert (found.variance_error is not None) == (kurtosis == 3)
    assert not result.details["warnings"]
