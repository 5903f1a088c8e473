"""What a run prints: the digits, and what it says of their errors."""

import math
from dataclasses import replace

from mpi4py import MPI

import pytest
from hypothesis import given
from hypothesis import strategies as st

from puq_hpc.api import run_and_write
from puq_hpc.case.load import load_case
from puq_hpc.report.digits import rounded
from puq_hpc.report.error_budget import report
from puq_hpc.studies.multilevel.goal import Goal

LAYERS = {  # the flux is the harmonic mean of 50 independent layers
    "domain": {"shape": "interval", "cells": 100},
    "field": {"mean": 1, "modes": "where(floor(50*x1) == j - 1, 1, 0)", "terms": 50},
    "pde": {"source": 0, "dirichlet": {"left": 1, "right": 0}},
    "quantities": {"flux": {"flux": "right"}, "net": {"flux": True}},
    "rule": {"kind": "analytic", "points": 251},
}
TRUTH = {"variance": 1.6058e-3, "skewness": 0.1937, "kurtosis": 3.0396}


def recorded(case, changes=(), **goal):
    return run_and_write(load_case(case, changes), None, False, MPI.COMM_SELF, goal=Goal(**goal))


@pytest.fixture(scope="module")
def plain():
    return recorded(LAYERS)


@pytest.fixture(scope="module", params=[{"errors": True}, {"tol": 1e-3}], ids=["errors", "tol"])
def measured(request):
    case = {
        "domain": {"shape": "interval", "cells": 16},
        "field": {"mean": 2, "modes": "sin(j*pi*x1) / j^3", "terms": 4},
        "pde": {"source": 1},
        "quantities": {"total": {"integral": 1}},
        "rule": {"points": 31},
    }
    return recorded(case, **request.param)


def with_rule(record, doubtful=(), **details):
    details = replace(record.design.details, stalled=bool(doubtful), **details)
    return replace(record, design=replace(record.design, details=details, doubtful=doubtful))


def row(text, name):
    return next(line for line in text.splitlines() if line.startswith(f"{name} ")).split()[1:]


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.008780071037308, 5.8e-8, "0.00878007"),
        (0.008780071037308, 2.4e-8, "0.008780071"),
        (1518.586, 0.26, "1518.59"),
        (1518.586, 70, "1.52e+03"),
        (9.99999998e-16, 5e-23, "1.00000000e-15"),
        (-0.0004, 0.05, "0.00"),
        (1.2e-17, 3e-12, "0"),
        (1 / 3, 0, "0.333333333333333"),
    ],
)
def test_a_value_ends_where_its_error_begins(value, error, text):
    assert rounded(value, error) == text


@given(st.floats(-10, 10), st.floats(1e-12, 100), st.integers(-200, 200))
def test_rounding_adds_little_to_an_error(value, error, exponent):
    value, error = value * 10.0**exponent, error * 10.0**exponent
    assert abs(float(rounded(value, error)) - value) <= 0.13 * error


def test_without_shifts_the_higher_moments_are_qualified(plain):
    text, found = report(plain), plain.quantities["flux"]
    assert "The errors of the standard deviation, variance, skewness and kurtosis are unkn" in text
    assert "rule.shifts = 8 estimates them" in text
    mean, deviation = row(text, "flux")[:2]
    assert len(mean) <= 6 and float(mean) == pytest.approx(found.mean, abs=1e-3)
    assert deviation == f"{found.variance**0.5:.4f}"
    assert row(text, "net")[:5] == ["0", "0", "0", "-", "-"]


def test_with_shifts_their_errors_cover_the_truth():
    result = recorded(LAYERS, {"rule.shifts": 8})
    text, found = report(result), result.quantities["flux"]
    printed = row(text[text.index("standard error of") :], "flux")
    for (key, truth), shown in zip(TRUTH.items(), printed, strict=True):
        error = getattr(found, f"{key}_error")
        assert abs(getattr(found, key) - truth) < 3 * error < 1.5 * truth
        assert float(shown) == pytest.approx(error, rel=0.05)
    assert "are unknown" not in text


def test_the_summary_tells_of_a_chosen_or_stalled_rule(plain):
    assert "Monte Carlo" not in report(with_rule(plain, chosen=None))
    text = report(with_rule(plain, ("mean", "variance"), chosen="this, for that"))
    assert "chosen  this, for that" in text
    assert "stalled, and the mean and variance may be worse than Monte Carlo's. Raise" in text
    given = report(with_rule(plain, ("kurtosis",), chosen=None))
    assert "the skewness and kurtosis may be worse than Monte Carlo's. Remove rule.kind" in given


def test_a_mean_with_a_small_bound_is_not_in_doubt():
    field = {"mean": 1, "modes": "0.01*j^-0.7*sin(j*pi*x1)", "terms": 20}
    case = {**LAYERS, "field": field, "quantities": {"flux": {"flux": "right"}}}
    result = recorded(case, {"rule.points": 127})
    assert result.design.doubtful == ("kurtosis",)
    for record in (result, with_rule(result, ("mean", "kurtosis"))):
        text = report(record)
        assert "With this rule the skewness and kurtosis may be worse" in text
        assert "the bound shows that the mean is not" in text and "stalled" not in text


def test_notes_stand_under_the_table(plain, measured):
    for result in (plain, measured):
        text = report(replace(result, notes=["One note.", "Another\x1b."]))
        assert text.index("kurtosis") < text.index("\nOne note.\nAnother\\x1b.")
        assert text.count("One note.") == 1


def test_a_total_error_sets_the_digits_and_covers_the_mean_alone(measured):
    text, found = report(measured), measured.quantities["total"]
    decimals = len(row(text, "total")[0].partition(".")[2])
    assert found.total_error / 40 < 10.0**-decimals <= found.total_error / 4
    assert "the mean alone" in text


@pytest.mark.parametrize("part", ["truncation", "mesh", "cubature", "solver"])
def test_an_unknown_error_is_called_unknown_and_given_no_cause(measured, part):
    found = measured.errors["total"]
    errors = {"total": replace(found, parts={**found.parts, part: math.inf}, beyond_terms=math.inf)}
    quantities = {"total": replace(measured.quantities["total"], total_error=None)}
    text = report(replace(measured, errors=errors, quantities=quantities))
    assert row(text[text.rindex("\nerror of") :], "total").count("unknown") == 3
    assert f"The {part} error of total is unknown, and so is the total." in text
    assert "rest of the series would move total is unknown" in text
    assert "memory" not in text and "dominates" not in text
