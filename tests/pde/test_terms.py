"""Tensors, reaction and Robin conditions, against independent values and manufactured solutions."""

import itertools

import numpy as np
import pytest
from solving import DIMENSIONS, SHAPES, model_of, points, values

METHODS = ["solver.method=batched", "solver.method=plain"]
SIDES = [("left", "right"), ("bottom", "top"), ("front", "back")]
PERIODIC = np.polynomial.chebyshev.chebgauss(8)[0] / 6**0.5, np.full(8, 1 / 8)
UNIFORM = tuple(array / 2 for array in np.polynomial.legendre.leggauss(8))


def normal(count):
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes, weights / weights.sum()


def moments(case, rules, *changes):
    """Return the means, then the variances, by a product of rules in Θ."""
    thetas, weights = (
        np.array(list(itertools.product(*part))) for part in zip(*rules, strict=True)
    )
    with model_of(case, *changes) as model:
        batches = np.array_split(thetas, len(thetas) // model.batch + 1)
        found = np.vstack([model.solver.solve(part).values for part in batches])
    mean = weights.prod(axis=1) @ found
    return mean, weights.prod(axis=1) @ (found - mean) ** 2


# These three have values from a spectral element, from scikit-fem and from closed forms.
def test_a_full_tensor_has_the_reference_moments():
    case = {
        "domain": {"shape": "square", "cells": 16},
        "field": {
            "mean": 1,
            "modes": ["0.8 * sin(pi*x1) * sin(pi*x2)", "0.5 * (x1 - x2)"],
            "tensor": [["2", "0.5"], ["0.5", "1"]],
        },
        "pde": {"source": 1},
        "quantities": {"integral": {"integral": "1"}, "u": {"point": [0.25, 0.25]}},
    }
    mean, variance = moments(case, [PERIODIC] * 2)
    assert mean == pytest.approx([0.023770757844, 0.033193582318], abs=1e-12)
    assert variance == pytest.approx([2.16723795e-06, 3.44885611e-06], abs=1e-14)
    mean, variance = moments(case, [PERIODIC] * 2, "domain.degree=3", "domain.cells=32")
    # The spectral values move by 7e-8 from degree 12 to 16, as the corners are singular.
    assert mean == pytest.approx([0.0240140301382, 0.0332238742314], abs=2 * 7e-8)
    assert variance == pytest.approx([2.136517702e-06, 3.398136796e-06], abs=1e-11)


def test_random_reaction_and_transfer_have_the_reference_moments():
    ranges = {"a": (0.5, 1.5), "c": (3, 5), "b": (1.5, 2.5)}
    case = {
        "domain": {"shape": "interval", "cells": 64, "degree": 3},
        "parameters": {k: {"law": "uniform", "low": a, "high": b} for k, (a, b) in ranges.items()},
        "field": {"mean": "a"},
        "pde": {"source": 1, "reaction": "c", "robin": {"right": {"transfer": "b", "value": 0.5}}},
        "quantities": {"end": {"point": [1]}, "integral": {"integral": "1"}},
    }
    finer = tuple(array / 2 for array in np.polynomial.legendre.leggauss(12))
    mean, variance = moments(case, [finer, UNIFORM, UNIFORM])
    assert mean == pytest.approx([0.340535410784, 0.190036657358], abs=1e-12)
    assert variance == pytest.approx([0.0008472518824, 0.0003406923982], abs=1e-13)


def test_random_data_have_the_reference_moments():
    standard = {"law": "normal", "mean": 0, "deviation": 1}
    case = {
        "domain": {"shape": "interval", "cells": 16, "degree": 2},
        "parameters": {"a": {"law": "lognormal", "median": 1, "sigma": 0.5}}
        | dict.fromkeys(["f", "g", "h"], standard),
        "field": {"mean": "a"},
        "pde": {
            "source": "1 + 0.5*f + 2*g*sin(pi*x1)",
            "dirichlet": {"left": 0, "right": "1 + 0.2*h"},
        },
        "quantities": {"middle": {"point": [0.5]}, "outflow": {"flux": "right"}},
    }
    mean, variance = moments(case, [normal(14), *[normal(2)] * 3])
    assert mean == pytest.approx([0.641643556633, -0.633148453067], abs=1e-12)
    assert variance == pytest.approx([0.08984166341, 0.8984294394], abs=1e-10)


K = np.array([1.3, -0.9, 0.7])
M = np.array([0.5, 0.8, -0.6])
TENSOR = np.array([[2, 0.5, -0.3], [0.5, 1, 0.2], [-0.3, 0.2, 1.5]])


def manufactured(cell, degree, cells, terms):
    """Return a case with u = exp(k·x) and a K = exp(m·x) TENSOR, and its quantities."""
    d = DIMENSIONS[cell]
    k, m, tensor = K[:d], M[:d], TENSOR[:d, :d] if "tensor" in terms else np.eye(d)
    flow = tensor @ k

    def exp(c, factor=1):
        return f"({factor}) * exp({' + '.join(f'({c[i]})*x{i + 1}' for i in range(d))})"

    def integral(c):
        return np.prod(np.expm1(c) / c)

    # At y = 1/4 the coefficient is the mean plus a quarter of the mode.
    share = 0.4 if "tensor" in terms else 0
    field = {"model": "affine", "mean": f"{exp(m - share * m)} - x1/8", "modes": ["x1/2"]}
    pde = {"source": exp(k + m, -flow @ (k + m)), "dirichlet": exp(k)}
    if "tensor" in terms:
        field["tensor"] = [[exp(share * m, entry) for entry in row] for row in tensor]
    if "reaction" in terms:
        pde["reaction"] = "3 + x1*x1"
        pde["source"] += f" + (3 + x1*x1) * {exp(k)}"
    if "robin" in terms:
        pde["dirichlet"], transfer = [], f"(2 + x{d})"
        pde["robin"] = {
            side: {
                "transfer": transfer,
                "value": f"{exp(k)} + {exp(k + m, s * flow[i])}/{transfer}",
            }
            for i in range(d)
            for side, s in zip(SIDES[i], (-1, 1), strict=True)
        }
    case = {
        "domain": {**SHAPES[cell], "cells": cells, "degree": degree},
        "field": field,
        "pde": pde,
        "quantities": {
            "u": {"integral": "1"},
            "energy": {"energy": True},
            "left": {"flux": "left"},
        },
    }
    return case, [integral(k), k @ flow * integral(2 * k + m), flow[0] * integral((k + m)[1:])]


@pytest.mark.parametrize(
    ("cell", "degree", "cells", "terms"),
    [
        *[("triangle", 1, 12, terms) for terms in ("tensor", "reaction", "robin")],
        ("interval", 2, 4, "tensor reaction robin"),
        ("triangle", 2, 6, "tensor reaction robin"),
        ("quadrilateral", 1, 8, "tensor reaction robin"),
        ("tetrahedron", 1, 5, "tensor reaction robin"),
        ("hexahedron", 1, 3, "tensor reaction robin"),
    ],
)
def test_manufactured_solutions_converge_at_twice_the_degree(cell, degree, cells, terms):
    errors = []
    for count in (cells, 2 * cells):
        case, exact = manufactured(cell, degree, count, terms)
        errors.append(np.abs(values(case, [0.25])[0] / exact - 1))
    assert (np.log2(errors[0] / errors[1]) > 2 * degree - 0.35).all(), errors


def mixed(**tables):
    return {
        "domain": {"shape": "square", "cells": 7},
        "field": {
            "mean": "2 + x1",
            "modes": "cos(3*j*x1 + j) / j",
            "terms": 3,
            "tensor": [["2", "0.5"], ["0.5", "1"]],
        },
        "pde": {
            "source": "6 * x1",
            "reaction": "1 + x2",
            "dirichlet": {"left": "300 + x2", "bottom": 300},
            "robin": [{"where": "x1 > 0.999 and x2 < 0.6", "transfer": "3 + x2", "value": 290}],
            "neumann": {"top": "x1"},
        },
        "quantities": {side: {"flux": side} for pair in SIDES[:2] for side in pair}
        | {"all": {"flux": True}, "absorbed": {"integral": "1 + x2"}, "energy": {"energy": True}},
    } | tables


@pytest.mark.parametrize("method", METHODS)
def test_fluxes_and_the_reaction_balance_the_source(method):
    for *parts, whole, absorbed, _ in values(mixed(), points(2, 3), method):
        assert [sum(parts), whole] == pytest.approx([3 - absorbed] * 2, rel=1e-11)


@pytest.mark.parametrize("dirichlet", [[], {"left": "300 + x2"}])
def test_every_preconditioner_agrees_with_the_plain_solver(dirichlet):
    case, y = mixed(domain={"shape": "square", "cells": 25}), points(3, 3)
    case["pde"]["dirichlet"] = dirichlet
    plain = values(case, y, METHODS[1])
    for name in ["mean", "scaled", "factor", "multigrid"]:
        found = values(case, y, f"solver.preconditioner={name}")
        assert found == pytest.approx(plain, rel=1e-9, abs=1e-9), name


@pytest.mark.parametrize("change", [*METHODS, "solver.preconditioner=scaled"])
def test_a_nearly_singular_problem_keeps_its_digits(change):
    """All that is put in leaves through a transfer of 1e-9: u is 1e9 + (1 − x²)/2a."""
    case = {
        "domain": {"shape": "interval", "cells": 40},
        "field": {"model": "affine", "mean": 1, "modes": ["1"]},
        "pde": {"source": 1, "dirichlet": [], "robin": {"right": {"transfer": 1e-9, "value": 0}}},
        "quantities": {"u": {"point": [0]}, "out": {"flux": "right"}, "energy": {"energy": True}},
    }
    u, outflow, energy = values(case, [0.25], change)[0]
    assert u - 1e9 == pytest.approx(0.4, abs=1e-5)
    assert [outflow, energy] == pytest.approx([1, (1 - 1 / 6400) / 3.75], rel=1e-11)
