"""The fit, and the rates that it finds in small versions of the paper's experiments."""

import numpy as np
import pytest
from solving import paper
from studying import column, study

from puq_hpc.studies.convergence.rates import fitted_rate

TIGHT = "solver.tolerance=1e-14"


@pytest.mark.parametrize("rate", [-0.7, 0.01, 0.5, 2, 4 / 3, 7, 15])
def test_a_power_law_is_recovered_whatever_the_reference(rate):
    sizes = np.array([4.0, 8, 16, 32])
    assert fitted_rate(sizes, 3 * sizes**-rate) == pytest.approx(rate)
    against_64 = 3 * np.abs(sizes**-rate - 64.0**-rate)
    assert fitted_rate(sizes, against_64, 64) == pytest.approx(rate, abs=1e-5)
    assert fitted_rate(sizes[:1], [1.0]) is fitted_rate([], [], 64) is None


@pytest.mark.parametrize("beta", [2, 4])
def test_lattices_converge_at_the_papers_rate_until_rounding(tmp_path, beta):
    changes = f"constants.beta={beta}", "rule.points=1009", "output.fields=true", TIGHT
    record = study(tmp_path, "points", paper(8, 30), *changes, vary=["rule.kind=spod,analytic"])
    spod, analytic = (curve["series"] for curve in record["curves"])
    assert column(spod[0], "value") == [17, 31, 67, 127, 257, 503, 1009]
    for series in (*spod, *analytic):
        assert series["theory"] == pytest.approx(beta, abs=0.02)
        assert series["rate"] > 0.9 * beta
    gains = np.divide(column(spod[2], "error")[:4], column(analytic[2], "error")[:4])
    assert np.exp(np.log(gains).mean()) > 100
    if beta == 4:
        assert column(analytic[0], "left_out")[-3:] == ["solver"] * 3


@pytest.mark.parametrize(("beta", "least"), [(2, 1.8), (4, 3.6)])
def test_interlaced_rules_converge_at_the_papers_rate(tmp_path, beta, least):
    case = paper(8, 30, rule={"kind": "interlaced", "points": 1024})
    changes = f"constants.beta={beta}", "constants.c=0.1", "field.model=affine", TIGHT
    (curve,) = study(tmp_path, "points", case, *changes)["curves"]
    assert (curve["rule"]["alpha"], curve["reference"]["points"]) == (beta, 4096)
    assert curve["series"][0]["rate"] > least


def test_monte_carlo_has_the_error_that_its_variance_gives(tmp_path):
    changes = "rule.kind=montecarlo", "rule.shifts=32", "rule.points=512"
    (curve,) = study(tmp_path, "points", paper(4, 3), *changes, reference=127)["curves"]
    series = curve["series"][0]
    assert (series["rate"], series["theory"]) == (pytest.approx(0.5, abs=0.12), 0.5)
    of_one_copy = np.sqrt(32) * np.array(column(series, "standard_error"))
    assert column(series, "error") == pytest.approx(of_one_copy, rel=0.35)


@pytest.mark.parametrize(("beta", "values"), [(2, [4, 8, 16]), (4, [4, 6, 8, 12])])
def test_truncation_converges_at_least_as_the_theory_says(tmp_path, beta, values):
    changes = f"constants.beta={beta}", "rule.kind=analytic", "rule.points=257", TIGHT
    (curve,) = study(tmp_path, "terms", paper(32, 40), *changes, values=values)["curves"]
    series = curve["series"][0]
    assert series["theory"] == pytest.approx(2 * beta - 1, abs=0.02)
    assert column(series, "left_out") == [None] * len(values)
    assert series["rate"] >= 2 * beta - 1


def test_the_mesh_error_falls_as_h_squared(tmp_path):
    changes = "rule.kind=analytic", "output.fields=true"
    (curve,) = study(tmp_path, "mesh", paper(64, 6), *changes, values=[16, 32, 64])["curves"]
    for series in curve["series"]:
        assert (series["rate"], series["theory"]) == (pytest.approx(2, abs=0.05), 2)


def test_quadratic_elements_gain_h_to_the_fourth_in_an_integral(tmp_path):
    case = paper(terms=2, pde={"source": "1"}, quantities={"integral": {"integral": "1"}})
    case["domain"] = {"shape": "interval", "cells": 64, "degree": 2}
    case["field"]["modes"] = "c * j**-beta * sin(j*pi*x1)"
    (curve,) = study(tmp_path, "mesh", case, "output.fields=true")["curves"]
    integral, field = curve["series"]
    assert column(integral, "value") == [4, 8, 16, 32]
    assert (integral["rate"], integral["theory"]) == (pytest.approx(4, abs=0.1), 4)
    assert (field["rate"], field["theory"]) == (pytest.approx(2, abs=0.1), 2)


LOGNORMAL = {
    "domain": {"shape": "interval", "cells": 64},
    "field": {"model": "lognormal", "median": 1, "modes": "j^-2 * cos(j*pi*x1)", "terms": 16},
    "pde": {"source": 1},
    "quantities": {"all": {"integral": 1}},
    "rule": {"points": 256},
}


def test_a_lognormal_study_has_a_shifted_reference_and_order_one(tmp_path):
    record = study(tmp_path, "points", LOGNORMAL, "rule.shifts=32", values=[16, 64, 256])
    ((series,),) = (curve["series"] for curve in record["curves"])
    assert record["solves"] == 32 * (16 + 64 + 256) + 8 * (512 + 1024)
    assert series["theory"] is None and 0.8 < series["rate"] < 1.4


def test_a_lognormal_truncation_has_its_rate_until_the_rules_error_hides_it(tmp_path):
    (curve,) = study(tmp_path, "terms", LOGNORMAL, values=[2, 4, 8])["curves"]
    (series,) = curve["series"]
    assert series["theory"] == pytest.approx(3, abs=0.02)
    assert series["rate"] == pytest.approx(3, abs=0.4)
    (curve,) = study(tmp_path, "terms", LOGNORMAL, "rule.points=3", values=[15])["curves"]
    assert column(curve["series"][0], "left_out") == ["cubature"]


def test_errors_that_do_not_fall_have_no_rate_against_their_own_limit():
    assert fitted_rate([2, 4, 8], [1e-3, 1e-3, 1.1e-3], 12) is None
