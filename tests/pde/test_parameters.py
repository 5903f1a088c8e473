"""A sample of named parameters is the problem that has their values for constants."""

import numpy as np
import pytest
from launching import run_case
from solving import DIMENSIONS, SHAPES, model_of, points

from puq_hpc.case.load import load_case

PARAMETERS = {
    "k": {"law": "lognormal", "median": 2, "sigma": 0.7},
    "t": {"law": "periodic", "low": -0.5, "high": 0.5},
    "b": {"law": "uniform", "low": 1, "high": 3},
    "f": {"law": "normal", "mean": 0, "deviation": 2},
}
TENSORS = [
    ["b + x1"],
    [["b + x2", "t"], ["t", "1"]],
    [["b", "t", "0"], ["t", "1", "x1/5"], ["0", "x1/5", "1 + k"]],
]


def everywhere(cell, degree, model):
    d, centre = DIMENSIONS[cell], "median" if model.startswith("log") else "mean"
    return {
        "domain": {**SHAPES[cell], "cells": (10, 4, 2)[d - 1], "degree": degree, "quadrature": 12},
        "parameters": PARAMETERS,
        "field": {
            "model": model,
            centre: "2 + where(x1 < 0.5, k, b * x1)",
            "modes": "(t * cos(j*x1) + b**(1/j) * x1 / 4) / j**2",
            "terms": 2,
            "tensor": TENSORS[d - 1],
        },
        "pde": {
            "source": "f * sin(x1 + t) + k",
            "reaction": "b * x1 + k",
            "dirichlet": {"left": f"f + t * x{d}"} | ({"bottom": "f"} if d > 1 else {}),
            "robin": {"right": {"transfer": f"k + b * x{d}", "value": f"f - t * x{d}"}},
            "neumann": {"top": "f * x1"} if d > 1 else {},
        },
        "quantities": {
            "integral": {"integral": "exp(x1)"},
            "energy": {"energy": True},
            "left": {"flux": "left"},
            "right": {"flux": "right"},
            "all": {"flux": True},
        },
    }


def with_constants(case, y, *changes):
    """Return the quantities and u at one point y, from a case with no parameters but one unused."""
    parameters = load_case(case).parameters
    field, named = np.split(y, [len(y) - len(parameters)])
    constants = {
        p.name: float(p.value(p.law.theta(at))) for p, at in zip(parameters, named, strict=True)
    }
    fixed = {key: table for key, table in case.items() if key != "parameters"}
    if not len(field):
        fixed["field"] = fixed["field"] | {"modes": ["0"]}
    with model_of(fixed | {"constants": constants}, *changes, fields=True) as model:
        found = model.evaluate(field[None])
        return found.values[0], model.solver.centre + found.sums[0]


@pytest.mark.parametrize(
    ("cell", "degree", "model"),
    [
        ("interval", 2, "logperiodic"),
        ("triangle", 1, "periodic"),
        ("triangle", 1, "lognormal"),
        ("triangle", 2, "loguniform"),
        ("quadrilateral", 1, "affine"),
        ("tetrahedron", 1, "lognormal"),
    ],
)
def test_parameters_everywhere_at_once(cell, degree, model):
    case, y = everywhere(cell, degree, model), points(3, 6)
    expected, u = with_constants(case, y[2])
    for method in ("batched", "plain"):
        with model_of(case, f"solver.method={method}", fields=True) as opened:
            together, alone = opened.evaluate(y), opened.evaluate(y[2:])
            assert np.array_equal(together.values[2:], alone.values)
            assert alone.values[0] == pytest.approx(expected, rel=1e-9), method
            assert opened.solver.centre + alone.sums[0] == pytest.approx(u, abs=1e-9)


@pytest.mark.parametrize("method", ["batched", "plain"])
def test_a_narrow_well_pumps_its_random_rate_though_the_centre_is_at_rest(method):
    well = "exp(-((x1 - 0.43)**2 + (x2 - 0.56)**2) / 1e-8) / (pi * 1e-8)"
    case = {
        "domain": {"shape": "square", "cells": 24},
        "parameters": {
            "k": PARAMETERS["k"],
            "rate": {"law": "normal", "mean": 0, "deviation": 1e9},
        },
        "field": {"mean": "where(x1 < 0.5, k, 1)"},
        "pde": {"source": f"rate * {well}"},
        "quantities": {"all": {"flux": True}, "u": {"point": [0.25, 0.5]}, "E": {"energy": True}},
    }
    y = np.vstack([points(3, 2), [0.49, 1e-12], [0, 0]])
    changes = f"solver.method={method}", "solver.tolerance=1e-6", "solver.preconditioner=multigrid"
    with model_of(case, *changes) as model:
        found, rates = model.evaluate(y).values, 1e9 * model.inputs.theta(y)[:, 1]
        errors = model.solver_error
    with model_of(case, "solver.preconditioner=factor") as model:
        exact = model.evaluate(y).values
    assert found[:, 0] == pytest.approx(rates, rel=1e-6, abs=0)
    assert found == pytest.approx(exact, rel=1e-4, abs=0)
    assert (np.abs(found - exact) <= errors).all() and (errors < 1e-3 * exact.max(axis=0)).all()


def test_ranks_give_the_same_bits_and_a_group_the_same_values(tmp_path):
    (case := tmp_path / "case.toml").write_text(
        """
        domain = { shape = "square", cells = 9 }
        parameters.k = { law = "lognormal", median = 2, sigma = 0.5 }
        field = { mean = "1 + k*x2", modes = ["sin(x1)"], tensor = [[2, 1], [1, "k + 1"]] }
        quantities = { out = { flux = "right" }, held = { flux = "left" }, E = { energy = true } }
        rule = { kind = "montecarlo", points = 40 }
        [pde]
        reaction = "k * x1"
        dirichlet = { left = "k * x2", top = 1 }
        robin = { right = { transfer = "k + x2", value = "1 / k" } }
        """.replace("        ", "")
    )
    one, two, group = (
        run_case(case, tmp_path / f"{ranks}{size}", f"solver.group={size}", ranks=ranks)
        for ranks, size in ((1, 1), (2, 1), (2, 2))
    )
    assert one["quantities"] == two["quantities"]
    for name, found in group["quantities"].items():
        assert found["mean"] == pytest.approx(one["quantities"][name]["mean"], rel=1e-10)


def random_problem(random):
    """Return a case in arbitrary units, with any field model and perhaps no Dirichlet part."""
    a, u, sink = 10 ** random.uniform([-9, -5, -6], [9, 5, 5])
    model = random.choice(["periodic", "affine", "lognormal", "logperiodic", "loguniform"])

    def positive():
        return random.choice(["k", "b", "(k + x1)", "exp(t + x2)"])

    def given():
        return f"{u} * {random.choice(['0', '(300 + f)', 'f * sin(3*x1 + t)'])}"

    centre, logarithmic = f"{a} * {positive()}", model.startswith("log")
    return {
        "domain": {"shape": "square", "cells": 8},
        "parameters": PARAMETERS,
        "field": {
            "model": str(model),
            "median" if logarithmic else "mean": centre,
            "modes": [f"cos(3*x1) * {1 if logarithmic else centre}"],
            "tensor": [[f"1 + {positive()}", "t"], ["t", "1"]],
        },
        "pde": {
            "source": f"{a} * (f + {given()})",
            "reaction": f"{a * sink} * {positive()}",
            "robin": {"right": {"transfer": f"{a * sink} * b * k", "value": given()}},
            "dirichlet": {"left": given()} if random.random() < 0.5 else [],
        },
        "quantities": {"u": {"point": [0.3, 0.3]}, "E": {"energy": True}, "q": {"flux": "right"}},
    }


@pytest.mark.parametrize("seed", range(4))
def test_the_solvers_agree_within_their_errors_on_random_problems(seed):
    case, y = random_problem(np.random.default_rng(seed)), points(8, 5, seed)
    with model_of(case) as fast, model_of(case, "solver.method=plain") as plain:
        difference = np.abs(fast.evaluate(y).values - plain.evaluate(y).values)
        assert (difference <= fast.solver_error + plain.solver_error).all()


@pytest.mark.parametrize(
    ("source", "integral"),
    [
        ("(x1 + 5000 - c)^4", (0.75**5 + 0.25**5) / 5),
        ("exp(x1 + 5000 - c)", np.exp(-0.75) * (np.e - 1)),
    ],
)
def test_an_expression_whose_separated_terms_cancel_or_overflow_keeps_its_digits(source, integral):
    case = {
        "domain": {"shape": "interval", "cells": 10},
        "parameters": {"c": {"law": "uniform", "low": 5000, "high": 5001}},
        "field": {"mean": "1"},
        "pde": {"source": source},
        "quantities": {"all": {"flux": True}},
    }
    with model_of(case) as model:
        assert model.evaluate(np.array([[0.25]])).values[0, 0] == pytest.approx(integral, rel=1e-9)


@pytest.mark.parametrize(
    ("modes", "terms", "low"),
    [("(j - 1) * (x1 + 5000 - c)^4 / j^3", 3, 5000), ("exp(j * (x1 + 99 - c)) / j^2", 10, 100)],
)
def test_modes_that_cancel_or_overflow_only_after_the_first_keep_their_digits(modes, terms, low):
    case = {
        "domain": {"shape": "interval", "cells": 10, "quadrature": 12},
        "parameters": {"c": {"law": "uniform", "low": low, "high": low + 1}},
        "field": {"mean": "5", "modes": modes, "terms": terms},
        "pde": {"source": "1"},
        "quantities": {"integral": {"integral": "1"}},
    }
    y = np.full(terms + 1, 0.25)
    with model_of(case) as model:
        found = model.evaluate(y[None]).values[0]
    assert found == pytest.approx(with_constants(case, y)[0], rel=1e-10)
