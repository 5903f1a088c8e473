"""Tolerances and errors in the logarithmic models, where a u′ = 1 gives E u(1) = ∫E[1/a]."""

import json
import math

import numpy as np
import pytest
from launching import run_case
from scipy.special import i0

import puq_hpc
from puq_hpc.fields.laws import LOGNORMAL
from puq_hpc.rules.spec import ParameterSizes, RuleSpec
from puq_hpc.studies.multilevel.antithetic import antithetic_rule
from puq_hpc.studies.multilevel.heavy_tails import least_standard_error
from puq_hpc.support.types import silent

X = (np.arange(4096) + 0.5) / 4096
EXPECTED_EXP = {  # E exp(tΘ)
    "lognormal": lambda t: np.exp(t * t / 2),
    "logperiodic": lambda t: i0(2**0.5 * t),
    "loguniform": lambda t: np.sinc(3**0.5 * 1j * t / np.pi).real,
}
ROUGH = {"covariance": "exponential", "length": 0.3, "variance": 1.0, "terms": 20}
TWENTY_TERMS = 1.62048029676  # from the closed form of those modes; all of them give √e


def fed(field, model="lognormal", cells=8):
    return {
        "domain": {"shape": "interval", "cells": cells},
        "field": {"model": model, "median": "1", **field},
        "pde": {"source": "0", "dirichlet": {"left": "0"}, "neumann": {"right": "1"}},
        "quantities": {"q": {"point": [1.0]}},
    }


def series(terms, power, model="lognormal"):
    j = np.arange(1, terms + 1)[:, None]
    return EXPECTED_EXP[model](0.5 * np.sin(j * np.pi * X) / j**power).prod(axis=0).mean()


def check(result, answer, tol):
    found = result.quantities["q"]
    assert abs(found.mean - answer) <= found.total_error <= tol * answer
    return result.details["errors"]["q"]


def test_the_rule_for_normal_parameters_holds_its_own_pairs():
    sizes = 1 / np.arange(1, 41)
    rule = antithetic_rule(RuleSpec("auto", 8), ParameterSizes(LOGNORMAL, sizes, sizes), 4, silent)
    y = rule.points(3, range(rule.n))
    assert y[:16] == pytest.approx(-y[16:], abs=1e-14)


@pytest.mark.parametrize("model", list(EXPECTED_EXP))
def test_terms_grow_with_the_mesh_and_the_truncation_error_covers_the_rest(model):
    case = fed({"modes": "0.5 * j**-1.5 * sin(j*pi*x1)", "terms": 100}, model, cells=4)
    result = puq_hpc.run(case, tol=5e-3)
    errors = check(result, whole := series(100, 1.5, model), 5e-3)
    terms = [level["terms"] for level in result.details["levels"]]
    assert terms == sorted(terms) and terms[0] < terms[-1] < 100
    assert whole - series(terms[-1], 1.5, model) < errors["truncation"]["value"]
    assert errors["truncation"]["kind"] == "estimated"


def test_a_mode_that_the_first_meshes_do_not_see():
    result = puq_hpc.run(fed({"modes": ["0.5 * sin(32*pi*x1)"]}, cells=2), tol=1e-2)
    check(result, math.exp(1 / 16) * i0(1 / 16), 1e-2)


def test_the_variance_that_is_left_out():
    result = puq_hpc.run(fed(ROUGH, cells=32), tol=1e-2)
    rest = math.exp(0.5) - TWENTY_TERMS
    assert rest < check(result, TWENTY_TERMS, 1e-2)["beyond_terms"] < 1.6 * rest
    assert "the rest would move the mean of 'q'" in result.details["warnings"][-1]


def test_the_errors_of_a_plain_run_cover_the_whole_field():
    result = puq_hpc.run(fed(ROUGH, cells=64), {"rule.points": 256}, errors=True)
    errors, rest = check(result, math.exp(0.5), 0.1), math.exp(0.5) - TWENTY_TERMS
    assert rest < errors["truncation"]["value"] < 1.6 * rest
    assert errors["truncation"]["kind"] == errors["cubature"]["kind"] == "estimated"


def test_a_spent_time_budget_is_resumed_on_two_ranks_to_the_same_bits(tmp_path):
    (path := tmp_path / "case.toml").write_text(
        'domain = { shape = "interval", cells = 8 }\n'
        'field = { model = "lognormal", median = "1", modes = "sin(j*pi*x1)/2/j^2", terms = 30 }\n'
        'pde = { source = "1" }\n'
        "quantities = { q = { integral = '1' } }\n"
    )
    whole = puq_hpc.run(path, tol=5e-3)
    with pytest.raises(puq_hpc.ToleranceError) as caught:
        puq_hpc.run(path, tol=5e-3, max_time=1e-6, out=tmp_path / "out")
    assert caught.value.result.details["tolerance"]["obstacle"] == "time"
    resumed = run_case(path, tmp_path / "out", flags=["--tol", "5e-3"], ranks=2)
    assert resumed["quantities"]["q"]["mean"] == whole.quantities["q"].mean
    assert resumed["errors"] == json.loads(json.dumps(whole.details["errors"]))
    assert resumed["solves"] == whole.solves - caught.value.result.solves


def test_the_fields_have_every_mode():
    case = fed({"modes": "0.5 * j**-1 * sin(j*pi*x1)", "terms": 12}, "logperiodic", cells=4)
    result = puq_hpc.run(case, {"output.fields": True}, tol=3e-2)
    plain = puq_hpc.run(case, {"output.fields": True, "rule.points": 1021})
    assert result.fields.mean == pytest.approx(plain.fields.mean, rel=1e-3)
    assert result.details["levels"][0]["terms"] == 12


def test_three_standard_errors_cover_a_heavy_tail_only_with_their_floor():
    shifts = np.random.default_rng(0).random((400, 16, 1))
    y = 0.5 - np.abs(2 * (np.arange(64) + shifts) / 64 - 1)
    runs = np.exp(3**0.5 * LOGNORMAL.theta(y) - 1.5)  # of mean 1
    misses = np.abs(runs.mean(axis=(1, 2)) - 1)
    scatter = runs.mean(axis=2).std(axis=1, ddof=1) / 4
    floored = np.maximum(scatter, [least_standard_error(run) for run in runs])
    assert np.mean(misses < 3 * scatter) < 0.9 < 0.95 < np.mean(misses < 3 * floored)
    assert np.median(floored) < 1.5 * np.median(scatter)


def test_a_conditioned_field_against_kriging(tmp_path):
    (path := tmp_path / "data.csv").write_text("0.3,2.0\n")
    correlation = np.exp(-np.abs(X - 0.3) / 0.3)
    whole = np.mean(2**-correlation * np.exp((1 - correlation**2) / 2))
    result = puq_hpc.run(fed(ROUGH | {"measurements": str(path)}, cells=32), tol=1e-2)
    found, rest = result.quantities["q"], result.details["errors"]["q"]["beyond_terms"]
    assert rest / 3 - found.total_error < whole - found.mean < rest + found.total_error
    assert 0.01 < rest / whole < 0.03  # the terms leave out about 3% of the prior variance


def test_a_conditioned_series_meets_its_tolerance_and_its_rest_is_unknown(tmp_path):
    (path := tmp_path / "data.csv").write_text("0.3,1.2\n")
    field = {"modes": "0.5 * j**-2 * sin(j*pi*x1)", "terms": 4, "measurements": str(path)}
    assert puq_hpc.run(fed(field), tol=3e-2).details["errors"]["q"]["beyond_terms"] == "unknown"


def test_the_variance_left_out_counts_where_it_is_largest():
    # u(1/8) = ∫ 1/a over [0, 1/8], where nearly all of the variance lies.
    covariance = "3 * exp(-(x1/0.15)^2 - (y1/0.15)^2 - abs(x1 - y1)/0.01)"
    case = {
        "domain": {"shape": "interval", "cells": 128},
        "field": {"model": "lognormal", "median": 1, "covariance": covariance, "terms": 2},
        "pde": {"dirichlet": {"left": 0}, "neumann": {"right": 1}},
        "quantities": {"u": {"point": [0.125]}},
        "rule": {"points": 31},
    }
    x = np.arange(0.5, 1000) / 8000
    exact = np.exp(1.5 * np.exp(-2 * (x / 0.15) ** 2)).mean() / 8
    found = puq_hpc.run(case, errors=True).quantities["u"]
    assert abs(found.mean - exact) < found.total_error < 10 * abs(found.mean - exact)


def test_so_does_that_of_a_series():
    modes = "2 * exp(-(x1/0.15)^2) * sin(8*j*pi*x1) / j"
    case = {
        "domain": {"shape": "interval", "cells": 128},
        "field": {"model": "lognormal", "median": 1, "modes": modes, "terms": 2},
        "pde": {"dirichlet": {"left": 0}, "neumann": {"right": 1}},
        "quantities": {"u": {"point": [0.125]}},
        "rule": {"points": 256},
    }
    x = np.arange(0.5, 1000) / 8000
    series = 4 * np.pi**2 * x * (1 - 8 * x)  # Σ sin²(8jπx)/j²
    exact = np.exp(2 * np.exp(-2 * (x / 0.15) ** 2) * series).mean() / 8
    found = puq_hpc.run(case, errors=True).quantities["u"]
    assert abs(found.mean - exact) < found.total_error < 10 * abs(found.mean - exact)
