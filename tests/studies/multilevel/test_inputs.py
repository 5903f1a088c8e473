"""Tolerances and errors with parameters, reaction, tensors and random domains."""

import json
import math

import numpy as np
import pytest
from launching import puq

import puq_hpc

FED = {"source": "0", "dirichlet": {"left": "0"}, "neumann": {"right": "1"}}  # so a u′ = 1
END, SINE = {"point": [1.0]}, {"law": "periodic", "low": -1, "high": 1}
INVERSE = np.mean((1 - np.sin(np.pi * np.arange(64) / 64) ** 2 / 6) ** -0.5)  # of 1 + Θ sin x


def uniform(low, high):
    return {"law": "uniform", "low": low, "high": high}


def line(parameters, field, pde, quantity, **domain):
    return {
        "domain": {"shape": "interval", "cells": 8, **domain},
        "parameters": parameters,
        "field": field if isinstance(field, dict) else {"mean": field},
        "pde": pde,
        "quantities": {"q": quantity},
    }


def check(case, answer, tol):
    result = puq_hpc.run(case, tol=tol)
    found = result.quantities["q"]
    assert abs(found.mean - answer) <= found.total_error <= tol * abs(answer)
    return result


def test_reaction_and_robin_meet_a_tolerance_and_are_analysed_later(tmp_path):
    parameters = {"k": uniform(0.5, 1.5), "c": uniform(3, 5), "b": uniform(1.5, 2.5)}
    pde = {"source": "1", "reaction": "c", "dirichlet": {"left": "0"}}
    pde["robin"] = [{"tags": "right", "transfer": "b", "value": "0.5"}]
    case = line(parameters, "k", pde, END)
    result = puq_hpc.run(case | {"analysis": {"sobol": True}}, tol=1e-4, out=tmp_path)
    found = result.quantities["q"]
    assert abs(found.mean - 0.340535410784) <= found.total_error <= 1e-4 * found.mean
    assert puq_hpc.run(case, tol=1e-4, out=tmp_path).solves == 0
    assert puq("analyse", tmp_path, "--sobol").returncode == 0
    sobol = json.loads((tmp_path / "result.json").read_text())["quantities"]["q"]["sobol"]
    assert sobol["parameters"] == ["k", "c", "b"]
    assert sobol["first"] == list(result.analyses["q"].sobol.first)


def test_modes_count_where_the_central_problem_has_no_load():
    field = {"mean": "1", "modes": ["1e-3"] * 5 + ["sin(64*pi*x1)"]}
    case = line({"p": SINE}, field, FED | {"neumann": {"right": "p"}}, {"energy": True})
    result = check(case, INVERSE / 2, 1e-2)
    assert {level["terms"] for level in result.details["levels"]} == {6}


def test_ripples_that_vanish_at_the_centre_are_resolved():
    check(line({"p": SINE}, "1 + p * sin(200*pi*x1) / sqrt(6)", FED, END), INVERSE, 1e-2)


def test_a_wall_that_vanishes_at_the_centre_is_resolved():
    parameters, wall = {"p": SINE}, "where(abs(x1 - 0.3) < 0.002, exp(4 * p), 1)"
    check(line(parameters, wall, FED, END), 0.996 + 0.004 * np.i0(4), 2e-2)


def test_a_map_that_is_finer_than_the_mesh_is_resolved():
    check(line({}, "1", FED, END, modes=[["sin(64*pi*x1) / (64*pi)"]]), 1.0, 1e-2)


def test_shifts_that_agree_by_chance_do_not_hide_the_error_of_a_jump():
    threshold = math.cos(math.pi * 8.02 / 31)  # so 8 of 31 points are nearly always beyond it
    case = line({"p": SINE}, f"where(p > {threshold}, 2, 1)", FED, END)
    check(case, 1 - 8.02 / 31 / 2, 1e-2)


def test_a_layer_is_not_extrapolated_away():
    pde = {"source": "1", "reaction": "1e6"}
    case = line({"p": SINE}, "1", pde | {"source": "1 + p"}, {"flux": "right"}, cells=64)
    result = puq_hpc.run(case, {"rule.points": 7}, errors=True)
    found = result.quantities["q"]
    assert abs(found.mean - 1e-3) <= found.total_error
    result = check(case | {"quantities": {"q": {"integral": 1}}}, 0.998e-6, 3e-3)
    assert not result.details["errors"]["q"]["extrapolated"]


@pytest.mark.parametrize("listed", [False, True])
def test_the_rest_of_a_domains_series_is_measured(listed):
    """The interval is L = 1 + Σ Θ_j/(2j) long, and u is L²/8 in its middle."""
    modes = [[f"x1 / {2 * j}"] for j in range(1, 7)] if listed else ["x1 / (2 * j^2)"]
    squares = 1 / np.arange(3, 7) ** 2 if listed else 1 / np.arange(3, 1000) ** 4
    case = line({}, "1", {"source": "1"}, {"point": [0.5]}, modes=modes, terms=2)
    errors = puq_hpc.run(case, {"rule.points": 31}, errors=True).details["errors"]["q"]
    assert 1 <= errors["truncation"]["value"] / (squares.sum() / 48 / 8) < 1.5


def test_a_domains_series_that_does_not_decay_meets_no_tolerance():
    case = line({}, "1", {"source": "1"}, {"point": [0.5]}, modes=["0.01 * sin(j*x1)"], terms=2)
    with pytest.raises(puq_hpc.ToleranceError, match=r"domain\.modes is a series that does not"):
        puq_hpc.run(case, tol=1e-2)


def test_the_rest_of_a_fields_series_counts_where_it_vanishes_at_the_centre():
    field = {"mean": "1", "modes": "0.5 * p * sin(j*pi*x1) / j^1.5", "terms": 8}
    case = line({"p": SINE}, field, FED, END, cells=64)
    errors = puq_hpc.run(case, {"rule.points": 31}, errors=True).details["errors"]["q"]
    rest = 0.25 / 2 / 2 / 12 * np.sum(np.arange(9.0, 1e4) ** -3)
    assert rest <= errors["truncation"]["value"] < 10 * rest
