"""The tables and keys that pose random inputs, tensors, Robin conditions and mapped domains."""

import json
import re

import numpy as np
import pytest
from scipy import stats

from puq_hpc.case.load import load_case
from puq_hpc.pipeline.identity import case_identity
from puq_hpc.support.errors import InputError

PARAMETERS = {
    "rain": {"law": "normal", "mean": 0.2, "deviation": 0.05},
    "pump": {"law": "uniform", "low": 1000, "high": "2 * c"},
    "tilt": {"law": "periodic", "low": -1, "high": 3},
    "clay": {"law": "lognormal", "median": 1e-9, "sigma": 0.7},
}
CASE = {
    "constants": {"c": 1000, "wet": "rain * x1"},
    "parameters": PARAMETERS,
    "domain": {
        "shape": "square",
        "cells": 2,
        "map": ["x1", "x2 * (1 + 0.2 * tilt)"],
        "modes": ["0", "0.1 * j^-3 * x2 * cos(j*pi*x1)"],
        "terms": 5,
    },
    "field": {"mean": "clay", "tensor": {"rock": [["2", 0.5], ["0.50", 1]], "rest": [3, "pump"]}},
    "pde": {
        "source": "wet - pump",
        "reaction": "1 + x2",
        "robin": [{"tags": "left", "transfer": "3", "value": "tilt"}],
    },
    "quantities": {"q": {"integral": 1}},
}


def test_parameters_have_the_laws_that_they_name():
    y = np.linspace(-0.45, 0.45, 7)
    rain, pump, tilt, clay = (p.value(p.law.theta(y)) for p in load_case(CASE).parameters)
    assert rain == pytest.approx(stats.norm(0.2, 0.05).ppf(y + 0.5))
    assert pump == pytest.approx(1500 + 1000 * y)
    assert tilt == pytest.approx(1 + 2 * np.sin(2 * np.pi * y))
    assert clay == pytest.approx(stats.lognorm(0.7, scale=1e-9).ppf(y + 0.5), rel=1e-12, abs=0)


def test_a_formula_holds_its_parameters_at_their_centres():
    source = load_case(CASE).equation.source.rest
    assert source.bind(np.ones((3, 1)))(0) == pytest.approx(0.2 - 1500)
    assert source.random[-1].parameters == ["pump", "rain"]


def test_the_resolved_case_is_the_same_case_and_the_order_counts():
    case = load_case(CASE)
    assert case_identity(load_case(json.loads(json.dumps(case.resolved)))) == case_identity(case)
    turned = load_case(CASE | {"parameters": dict(reversed(PARAMETERS.items()))})
    assert case_identity(turned) != case_identity(case)
    by_tag = load_case(CASE, {"pde.robin": {"left": {"transfer": 3, "value": "tilt"}}})
    assert case_identity(by_tag) == case_identity(case)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (
            {"parameters.rain.low": 1},
            "rain.low: has no meaning here. The normal law takes mean and",
        ),
        ({"parameters.pump.high": 10}, "pump.high: must be above low"),
        ({"parameters.pump.high": "rain"}, "uses the random parameter rain"),
        ({"parameters.clay.sigma": None}, "clay.sigma: is missing"),
        ({"parameters.c": PARAMETERS["rain"]}, "parameters.c: is a constant too"),
        ({"parameters.x1": PARAMETERS["rain"]}, "expressions use x1 already"),
        ({"parameters.rain": 3}, "A fixed number belongs under [constants]"),
        ({"quantities.q.integral": "wet"}, "uses the random parameter rain"),
        ({"pde.neumann": [{"where": "x1 < tilt", "value": 1}]}, "uses the random parameter tilt"),
        ({"pde.dirichlet": {"left": 0}}, "'left' has a condition already"),
        ({"pde.robin": [{"tags": "left", "value": 1}]}, "robin[1].transfer: is missing"),
        ({"field.tensor": [[1, 2], [3, 4]]}, "must be symmetric"),
        ({"field.tensor": [[1, "tilt"], [1, 4]]}, "must be symmetric"),
        ({"field.tensor": [[1, 2], [3]]}, "must be a square matrix"),
        ({"field.tensor.rock": [1]}, "all of one size"),
        ({"domain.terms": None}, "domain.terms: is missing"),
        ({"domain.map": "x1"}, "an expression for each dimension"),
        ({"domain.map": ["x1", "x3"]}, "uses x3"),
    ],
)
def test_what_cannot_be_meant_is_refused(change, words):
    with pytest.raises(InputError, match=re.escape(words)):
        load_case(CASE, change)


@pytest.mark.parametrize("key", ["mean", "modes"])
def test_measurements_cannot_condition_what_holds_parameters(key):
    field = {"mean": "9", "modes": "x1", "measurements": __file__} | {key: "9 + tilt * x1"}
    with pytest.raises(InputError, match=rf"field\.{key}: has random parameters"):
        load_case(CASE | {"field": field})


def test_a_case_needs_some_randomness():
    fixed = {"domain": {"shape": "square", "cells": 2}, "field": {"mean": 1}, "pde": {"source": 1}}
    with pytest.raises(InputError, match="needs one of the keys modes"):
        load_case(CASE | fixed | {"parameters": {}, "constants": {}})
