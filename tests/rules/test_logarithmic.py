"""The rules of the logarithmic models, on exp(Σ b_j Θ_j), whose moments are known."""

import numpy as np
import pytest
from launching import EXAMPLES

from puq_hpc.case.load import load_case
from puq_hpc.fields.laws import LOGNORMAL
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
