"""Ill-posed data are refused with their place and their parameters."""

import numpy as np
import pytest
from solving import model_of, points

from puq_hpc import InputError, SolveError

LAWS = {
    "n": {"law": "normal", "mean": 100, "deviation": 0.1},
    "l": {"law": "lognormal", "median": 1, "sigma": 0.1},
    "p": {"law": "uniform", "low": 0, "high": 1},
    "q": {"law": "periodic", "low": 0, "high": 1},
    "k": {"law": "uniform", "low": -1, "high": 2},
}
NO_DIRICHLET = {"dirichlet": []}


def case_with(names, field=(), pde=()):
    return {
        "domain": {"shape": "square", "cells": 4},
        "field": {"mean": 1, "modes": ["0.1"]} | dict(field),
        "pde": {"source": 1} | dict(pde),
        "quantities": {"u": {"integral": "1"}},
    } | ({"parameters": {name: LAWS[name] for name in names}} if names else {})


def robin(transfer, value=0):
    return {"robin": {"left": {"transfer": transfer, "value": value}}}


@pytest.mark.parametrize(
    ("names", "field", "pde", "message"),
    [
        ("", {"tensor": [["1", "2*x1"], ["2*x1", "1"]]}, {}, r"not positive definite near \(1,"),
        ("", {"tensor": [["1", "1"], ["1", "1"]]}, {}, "field.tensor: is not positive definite"),
        ("", {"tensor": ["1", "1", "1"]}, {}, "tensor.*dimension"),
        ("p", {"tensor": [["1", "1.1*p"], ["1.1*p", "1"]]}, {}, "definite near .* for p = 1"),
        ("n", {"tensor": ["n", "1"]}, {}, "for n = -.*give n the law lognormal or uniform"),
        ("n", {"mean": "n"}, {}, "can fall to -.* for n = .*give n the law lognormal or uniform"),
        ("l", {"mean": "l"}, {}, "can fall to -.*lognormal parameter takes every positive"),
        ("p", {"modes": ["2.5 * p * x1"]}, {}, r"can fall to -0.021 near \(1, .* for p = 1"),
        ("pq", {"mean": "1 - p * (1 - q)"}, {}, "for p = 1, q = 0"),
        ("p", {"mean": "1 + sin(9 * p * x1 * x2)"}, {}, "must stay positive"),
        ("", {}, {"reaction": "where(abs(x1 - 0.37) < 1e-5, -1, 1)"}, r"is -1 near \(0.37"),
        ("p", {}, {"reaction": "p - x1 / 4"}, r"pde.reaction: must not be negative.* for p = 0"),
        ("", {}, robin("x2 - 0.5"), r"transfer: must not be negative, and is -0.5 near \(0, 0\)"),
        ("n", {}, robin("n"), "transfer: must not be negative.*lognormal or uniform"),
        ("p", {}, {"source": "log(p)"}, "pde.source: is not finite near .* for p = 0"),
        ("k", {"mean": "k^2", "modes": ["k^2"]}, {}, "can fall to 0 near .* for k = 0"),
        ("k", {}, {"source": "1 / k"}, "pde.source: is not finite near .* for k = 0"),
        ("k", {}, NO_DIRICHLET | {"reaction": "k^2"}, "positive for k = 0"),
        ("p", {}, robin(1, "sqrt(p - x2 / 4)"), "value: is not finite near"),
        (
            "",
            {},
            NO_DIRICHLET | {"reaction": 0},
            "no reaction or transfer is positive, so u is not",
        ),
        ("pq", {}, NO_DIRICHLET | robin("p") | {"reaction": "1 - q"}, "positive for q = 1, p = 0"),
    ],
)
def test_refusals(names, field, pde, message):
    with pytest.raises(InputError, match=message), model_of(case_with(names, field, pde)):
        pass


def test_what_stays_positive_is_accepted():
    turned = [["l + 1", "l - 1"], ["l - 1", "l + 1"]]
    field = {"mean": "exp(n - 100)", "modes": ["exp(n - 100) * x1"], "tensor": turned}
    pde = NO_DIRICHLET | robin("l") | {"reaction": "p * sin(pi*x1)"}
    with model_of(case_with("nlp", field, pde)) as model:
        assert (model.evaluate(points(4, 4)).values > 0).all()


@pytest.mark.parametrize("method", ["batched", "plain"])
def test_what_no_trial_shows_fails_at_its_sample(method):
    case = case_with("p", pde={"reaction": "where(abs(p - 0.3) < 1e-6, -1, 1)"})
    message = "pde.reaction: must not be negative, and is -1 near .* for p = 0.3"
    with model_of(case, f"solver.method={method}") as model:
        with pytest.raises(SolveError, match=message) as failure:
            model.evaluate(np.array([[0, 0.1], [0, -0.2]]))
        assert failure.value.row == 1
