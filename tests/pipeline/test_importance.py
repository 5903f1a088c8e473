"""Parameters and random domains in a plain run: their sizes, their rule, and what is stored."""

import json
import math

import numpy as np
import pytest
from launching import puq, run_case
from studying import column, study

import puq_hpc
from puq_hpc.case.load import load_case
from puq_hpc.support.errors import InputError

SINE, UNIFORM = ({"law": law, "low": -1, "high": 1} for law in ("periodic", "uniform"))
NORMAL = {"law": "normal", "mean": 0, "deviation": 1}


def line(source, parameters, field=None, domain=None, **tables):
    """Return a case whose quantity is source/8 if a = 1, on any mesh."""
    return {
        "domain": {"shape": "interval", "cells": 2, **(domain or {})},
        "parameters": parameters,
        "field": field or {"mean": 1},
        "pde": {"source": source},
        "quantities": {"q": {"point": [0.5]}},
        **tables,
    }


def sizes_of(result):
    found = result.details["parameters"]
    return dict(zip(found["names"], found["sizes"], strict=True))


def test_inputs_without_an_effect_at_the_centre_are_sized_and_integrated():
    case = line("p * q + s^2 + 1e-6 * t", dict.fromkeys(["t", "idle", "p", "q", "s"], SINE))
    result = puq_hpc.run(case, {"rule.points": 61})
    sizes = sizes_of(result)
    assert min(sizes[name] for name in "pqs") > 10 * max(sizes["t"], sizes["idle"]) > 0
    assert result.quantities["q"].mean == pytest.approx(1 / 16, rel=1e-11)
    assert result.quantities["q"].variance == pytest.approx((1 / 4 + 1 / 8) / 64, rel=1e-6)
    assert result.details["sizing_solves"] == 24 and result.solves == 24 + 61
    assert [text for text in result.details["warnings"] if "does not use idle," in text]
    assert "all that is random" in result.details["no_bound"]["q"]


def test_a_tiny_quantity_counts_like_a_huge_one_and_a_constant_not_at_all():
    case = line("0", {"p": UNIFORM, "q": UNIFORM, "k": UNIFORM}, {"mean": "2 + k"})
    case["pde"]["dirichlet"] = {"left": "p", "right": "q"}
    weights = {"huge": "1e30 * (2 - 3*x1)", "tiny": "1e-30 * (3*x1 - 1)"}  # they give p and q
    case["quantities"] = {name: {"integral": weight} for name, weight in weights.items()}
    case["quantities"]["zero"] = {"flux": ["left", "right"]}
    sizes = sizes_of(puq_hpc.run(case, {"rule.points": 8}))
    assert sizes["p"] == sizes["q"] > 10 * sizes["k"]


@pytest.mark.parametrize(
    ("laws", "field", "points", "shifts"),
    [
        ([SINE], {"model": "lognormal", "median": 1}, 1009, 0),  # that model has no modes
        ([SINE], {"model": "affine", "mean": 1, "modes": ["0.1"]}, 1024, 0),
        ([SINE, UNIFORM], {"mean": 1, "modes": ["0.1"]}, 1024, 0),
        ([UNIFORM, NORMAL], {"mean": 1, "modes": ["0.1"]}, 1024, 8),
    ],
)
def test_the_default_rule_suits_the_law_that_asks_most(laws, field, points, shifts):
    rule = load_case(line("p0", {f"p{i}": law for i, law in enumerate(laws)}, field)).rule
    assert (rule.points, rule.shifts) == (points, shifts)


def test_a_rule_that_does_not_suit_some_parameter_is_refused():
    with pytest.raises(InputError, match="Some of this case's are not"):
        load_case(line("p", {"p": UNIFORM}, rule={"kind": "analytic"}))
    with pytest.raises(InputError, match="normal parameters need at least 2"):
        load_case(line("p", {"p": NORMAL}, rule={"shifts": 0}))


def test_a_kink_is_not_taken_for_analytic():
    case = line("8 * abs(p) * abs(q)", {"p": SINE, "q": SINE}, rule={"points": 251})
    result = puq_hpc.run(case)
    assert result.details["rule"]["alpha"] == 2
    assert result.quantities["q"].mean == pytest.approx(4 / math.pi**2, rel=3e-4)


def test_every_law_has_its_column_and_its_index():
    """8 u = (1 + d/2)² (n + v + s) / a, where the domain is 1 + d/2 long."""
    parameters = {"n": NORMAL | {"mean": 1, "deviation": 0.3}, "v": UNIFORM, "s": SINE}
    field = {"model": "lognormal", "median": 1, "modes": ["0.2"]}
    case = line("n + v + s", parameters, field, {"modes": [["x1 / 2"]]})
    result = puq_hpc.run(case | {"rule": {"points": 128}, "analysis": {"sobol": True}})
    assert result.details["rule"]["tent"] and result.details["rule"]["shifts"] == 8
    y = result.points[3, 5]
    assert puq_hpc.solve(case, y)["q"] == pytest.approx(result.samples["q"][3, 5], rel=1e-10)
    # The means and mean squares of the three factors.
    first = np.array([math.exp(0.02), 1 + 1 / 48, 1])
    second = np.array([math.exp(0.08), 1 + 6 / 48 + 1 / 96 / 16, 1.09 + 1 / 3 + 1 / 2])
    found = result.quantities["q"]
    assert abs(8 * found.mean - first.prod()) < 3 * 8 * found.standard_error < 0.02
    parts = np.array([*(second / first**2 - 1)[:2], 0.09, 1 / 3, 1 / 2])
    sobol = result.analyses["q"].sobol
    assert sobol.parameters == ("field.1", "domain.1", "n", "v", "s")
    assert sobol.first == pytest.approx(parts / ((second / first**2).prod() - 1), abs=1e-4)
    families = ("hermite", "chebyshev", "hermite", "legendre", "chebyshev")
    assert result.surrogates["q"].families == families


def test_the_sizes_are_stored_and_alike_on_any_ranks(tmp_path):
    (case := tmp_path / "case.toml").write_text(
        """
        parameters.f = { law = "normal", mean = 1, deviation = 0.5 }
        parameters.k = { law = "uniform", low = 1, high = 2 }
        domain = { shape = "interval", cells = 4 }
        field = { mean = "k", modes = ["0.3 * x1"] }
        pde.source = "f"
        quantities.q.integral = 1
        rule.points = 32
        """
    )
    one, two = (run_case(case, tmp_path / str(ranks), ranks=ranks) for ranks in (1, 2))
    assert one["solves"] == two["solves"] == 16 + 8 * 32
    assert (one["quantities"], one["parameters"]) == (two["quantities"], two["parameters"])
    again = run_case(case, tmp_path / "2")
    assert again["solves"] == 0 and again["quantities"] == one["quantities"]
    done = puq("analyse", tmp_path / "2", "--sobol")
    assert done.returncode == 0, done.stderr
    sobol = json.loads((tmp_path / "2/result.json").read_text())["quantities"]["q"]["sobol"]
    assert sobol["parameters"] == ["field.1", "f", "k"] and sobol["first"][1] > 0.75


def rough(terms):
    modes = ["0", "0.4 * j^-3 * x2 * cos(j*pi*x1)"]
    domain = {"shape": "square", "cells": 4, "modes": modes, "terms": terms}
    return line("x2", {}, domain=domain, quantities={"q": {"integral": 1}})


def test_a_periodic_random_domain_converges_at_order_two_or_better(tmp_path):
    record = study(tmp_path, "points", rough(20), values=[7, 17, 31, 67, 127], reference=1009)
    (series,) = record["curves"][0]["series"]
    errors = column(series, "error")
    assert -np.polyfit(np.log(column(series, "value")), np.log(errors), 1)[0] >= 2


def test_a_study_truncates_modes_and_never_parameters(tmp_path):
    modes = {"modes": ["0.5 * j^-1 * x1"], "terms": 4}
    case = line("8 + 8 * p^2", {"p": SINE}, domain=modes, rule={"points": 127})
    (series,) = study(tmp_path / "a", "terms", case)["curves"][0]["series"]
    means = 1.5 * (1 + np.cumsum(0.25 / np.array([1, 4])) / 12)
    assert column(series, "mean") == pytest.approx(means, rel=1e-9)
    assert study(tmp_path / "a", "terms", case)["solves"] == 0
    with pytest.raises(InputError, match="parameters are never truncated"):
        study(tmp_path / "b", "terms", line("p", {"p": SINE}))
