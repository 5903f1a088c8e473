import json
import math
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from puq_hpc.fields.laws import AFFINE, LAWS, PERIODIC
from puq_hpc.rules.construction import bound_factor, check_rule, design_rule
from puq_hpc.rules.io.writing import save_rule, write_points
from puq_hpc.rules.points.lattice import Lattice
from puq_hpc.rules.points.rule import Rule
from puq_hpc.rules.searches import by_size
from puq_hpc.rules.spec import RuleSpec
from puq_hpc.support.errors import InputError

B = 0.25 * np.arange(1.0, 13) ** -2
SHUFFLE = np.random.default_rng(0).permutation(len(B))
SEARCHES = [
    (RuleSpec("spod", 127), "periodic"),
    (RuleSpec("analytic", 125, shifts=2), "periodic"),
    (RuleSpec("interlaced", 128, shifts=2, seed=5), "affine"),
    (RuleSpec("spod", 128, shifts=2), "affine"),
]
every_search = pytest.mark.parametrize(("spec", "model"), SEARCHES)


def means(rule, function):
    return np.array([function(rule.points(c, range(rule.n))).mean() for c in range(rule.copies)])


@every_search
def test_modes_in_any_order_get_the_same_points(spec, model):
    spec = replace(spec, shifts=0)
    plain, mixed = (design_rule(spec, LAWS[model], b, b) for b in (B, B[SHUFFLE]))
    block = range(plain.rule.n)
    assert np.array_equal(mixed.rule.points(0, block), plain.rule.points(0, block)[:, SHUFFLE])
    assert mixed.details.merit == plain.details.merit > 0


def test_rounding_noise_does_not_reorder_modes():
    sizes = np.array([0.1, 0.5, 0.1 + 1e-15, 0, 0.5 + 1e-12, 0.1 - 1e-15, 0, 0.11])
    assert by_size(sizes).tolist() == [1, 4, 7, 0, 2, 5, 3, 6]


@every_search
@pytest.mark.parametrize(
    "b", [[0.3], [0.0], [0, 0, 0], [0, 0.2, 0, 0.3], [0.01] * 5, [0.2, 1e-200]]
)
def test_odd_sizes_give_a_rule_and_plain_json(spec, model, b):
    design = design_rule(spec, LAWS[model], np.array(b), np.array(b))
    assert (design.rule.dims, design.warnings) == (len(b), ())
    assert (
        json.loads(json.dumps(design.details.to_json(), allow_nan=False))
        == design.details.to_json()
    )


@every_search
def test_the_saved_file_repeats_the_run(spec, model, tmp_path):
    rule = design_rule(spec, LAWS[model], B[SHUFFLE], B[SHUFFLE]).rule
    again = replace(spec, kind="file", points=None, file=save_rule(tmp_path, rule))
    assert design_rule(again, LAWS[model], B[SHUFFLE], B[SHUFFLE]).rule.digest == rule.digest


def test_another_file_gives_its_first_component_to_the_largest_mode(tmp_path):
    write_points(tmp_path / "z.txt", Lattice(np.array([1, 390, 265, 180]), 1009))
    b = np.array([0.01, 0.3, 0.1])
    design = design_rule(RuleSpec("file", None, file=tmp_path / "z.txt"), PERIODIC, b, b)
    assert design.rule.point_set.z.tolist() == [265, 1, 390]


@pytest.mark.parametrize(
    ("z", "flaw"), [([1, 0, 265], "mode 2 shares"), ([1, 390, 619], "repeats")]
)
def test_a_poor_lattice_from_a_file_is_reported(tmp_path, z, flaw):
    write_points(tmp_path / "z.txt", Lattice(np.array(z), 1009))
    design = design_rule(RuleSpec("file", None, file=tmp_path / "z.txt"), PERIODIC, B[:3], B[:3])
    assert flaw in design.warnings[0]


def test_a_default_rule_has_the_keys_of_the_papers_theory_but_not_its_bound():
    default, spod = (
        design_rule(RuleSpec(kind, 127), PERIODIC, B, B).details.to_json()["theory"]
        for kind in ("auto", "spod")
    )
    assert default.keys() == spod.keys() and default["p_one"] == spod["p_one"]
    assert default["cbc_bound"] is default["lambda"] is None


def test_the_papers_theory_is_reported_for_the_papers_rule_only():
    details = design_rule(RuleSpec("spod", 1009), PERIODIC, B, B).details.to_json()
    facts = details["theory"]
    assert details["alpha"] == 2 and details["merit"] < facts["cbc_bound"]
    assert [facts[key] for key in ("p", "cubature_rate", "truncation_rate")] == pytest.approx(
        [0.5, 2, 3]
    )
    for spec, model in [*SEARCHES[1:], (RuleSpec("spod", 127, scale=0.5), "periodic")]:
        assert "cbc_bound" not in design_rule(spec, LAWS[model], B, B).details.to_json()["theory"]


@pytest.mark.parametrize("kind", ["interlaced", "spod"])
def test_the_affine_model_converges_at_second_order_however_small_a_min_is(kind):
    degrees, errors = range(6, 13), []
    exact = np.prod(np.sinh(2 * B) / (2 * B))
    for m in degrees:
        design = design_rule(RuleSpec(kind, 2**m, shifts=8), AFFINE, 100 * B, B)
        errors.append(np.linalg.norm(means(design.rule, lambda y: np.exp(y @ (4 * B))) - exact))
        assert not design.warnings
    assert -np.polyfit(degrees, np.log2(errors), 1)[0] > 1.7


@given(
    n=st.integers(1, 60),
    z=st.lists(st.integers(0, 59), min_size=2, max_size=2),
    beta=st.lists(st.floats(0, 0.45), min_size=2, max_size=2),
    shifts=st.sampled_from([0, 3]),
)
def test_the_bound_holds_for_any_lattice(n, z, beta, shifts):
    """1/(1 + Σ β_j sin 2πy_j) solves a problem with one unknown, whose C is 1."""

    def solution(y):
        return 1 / (1 + np.sin(2 * np.pi * y) @ beta)

    grid = np.stack(np.meshgrid(*[np.arange(128) / 128] * 2), axis=-1)
    rule = Rule(Lattice(np.array(z), n), shifts)
    factor, reason = bound_factor(rule, PERIODIC, np.array(beta))
    assert reason is None
    assert np.abs(means(rule, solution) - solution(grid).mean()).max() <= factor + 1e-14


def test_the_bound_takes_its_shifted_form_and_leaves_out_truncated_modes():
    lattice, beta = Lattice(np.array([1]), 3), np.array([0.5, 0.9])
    x, integral = 0.5 * np.cos(2 * np.pi * np.arange(3) / 3), 1 / math.sqrt(0.75)
    for shifts, terms in ((0, 1 / (1 - x**2)), (2, 1 / (1 - x))):
        factor, _ = bound_factor(Rule(lattice, shifts), PERIODIC, beta)
        assert factor == pytest.approx(terms.mean() - integral, rel=1e-9)


@pytest.mark.parametrize(
    ("kind", "model", "beta", "reason"),
    [
        ("spod", "affine", B, "periodic model"),
        ("interlaced", "periodic", B, "rank-1"),
        ("montecarlo", "periodic", B, "rank-1"),
        ("spod", "periodic", 4 * B, "that sum is 1.56"),
    ],
)
def test_a_missing_bound_has_a_reason(kind, model, beta, reason):
    factor, why = bound_factor(
        design_rule(RuleSpec(kind, 64), LAWS[model], B, beta).rule, LAWS[model], beta
    )
    assert factor is None and reason in why


def test_an_analytic_search_goes_on_where_there_is_no_bound():
    beta = np.full(6, 0.4)
    design = design_rule(RuleSpec("analytic", 509), PERIODIC, beta, beta)
    assert "no bound" in design.warnings[0] and design.details.merit is None
    mean = means(design.rule, lambda y: np.exp(np.sin(2 * np.pi * y) @ beta))[0]
    assert mean == pytest.approx(np.i0(0.4) ** 6, rel=1e-3)


@pytest.mark.parametrize(
    ("spec", "model", "message"),
    [
        (RuleSpec("spod", 1000), "periodic", "rule.points: .* 997 and 1009"),
        (RuleSpec("interlaced", 1009), "affine", "rule.points: .* 512 and 1024"),
        (RuleSpec("interlaced", 64, alpha=5), "affine", "rule.alpha: .* 2, 3 or 4"),
        (RuleSpec("spod", 67, alpha=1), "periodic", "rule.alpha"),
        (RuleSpec("analytic", 67), "affine", "rule.kind"),
        (RuleSpec("montecarlo", None), "affine", "rule.points"),
        (RuleSpec("montecarlo", 2**40), "affine", "rule.points"),
        (RuleSpec("file", None), "affine", "rule.file"),
    ],
)
def test_a_bad_rule_is_refused_by_its_key(spec, model, message):
    with pytest.raises(InputError, match=message):
        check_rule(spec, LAWS[model], None)


def test_designing_the_default_rule_loads_nothing_heavy():
    script = """
import sys
import numpy as np
from puq_hpc.rules.construction import RuleSpec, bound_factor, design_rule
b = 0.25 * np.arange(1.0, 101) ** -2
from puq_hpc.fields.laws import PERIODIC
bound_factor(design_rule(RuleSpec("spod", 67), PERIODIC, b, b).rule, PERIODIC, b)
print(sorted({"scipy.special", "scipy.optimize", "mpmath", "mpi4py"} & set(sys.modules)))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "[]\n"
