"""Mapped domains and expressions that do not separate, which are assembled at quadrature points."""

import itertools
import math
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
from meshing import box, mapped
from solving import DIMENSIONS, SHAPES, model_of, points, values

from puq_hpc.case.load import load_case
from puq_hpc.parallel.communicators import make_communicators
from puq_hpc.pde.model import open_problem
from puq_hpc.pipeline.loading import load_inputs, problem_of

METHODS = ["solver.method=batched", "solver.method=plain"]
SIDES = [("left", "right"), ("bottom", "top"), ("front", "back")]
SINES = np.polynomial.chebyshev.chebgauss(8)[0] / 6**0.5  # a Gauss rule for the periodic Θ
PARAMETERS = {
    "k": {"law": "lognormal", "median": 2, "sigma": 0.5},
    "t": {"law": "uniform", "low": -0.5, "high": 0.5},
}


def solved(case, thetas, *changes, **replaced):
    """Return the quantities for rows of Θ, with some fields of the problem replaced."""
    with make_communicators(MPI.COMM_SELF) as comms:
        loaded = load_inputs(load_case(case, changes), comms)
        with open_problem(replace(problem_of(loaded), **replaced), loaded.case.solver, comms) as m:
            batches = np.array_split(
                np.atleast_2d(thetas), -(-len(np.atleast_2d(thetas)) // m.batch)
            )
            return np.vstack([m.solver.solve(part).values for part in batches])


def test_the_mapped_square_has_the_reference_moments():
    """They are from scikit-fem with the exact Jacobian, and from a spectral element."""
    case = {
        "domain": {
            "shape": "square",
            "cells": 16,
            "modes": [["0", "0.4 * x2 * cos(pi*x1)"], ["0", "0.1 * x2 * cos(2*pi*x1)"]],
        },
        "field": {"mean": 1},
        "pde": {"source": "x2"},
        "quantities": {"integral": {"integral": "1"}, "u": {"point": [0.5, 0.5]}},
    }
    thetas = list(itertools.product(SINES, SINES))
    found = solved(case, thetas)
    assert found.mean(axis=0) == pytest.approx([0.016974237744, 0.035950135954], abs=1e-12)
    assert found.var(axis=0) == pytest.approx([3.01339636e-07, 1.57392379e-06], rel=4e-9)
    found = solved(case, thetas, "domain.degree=3", "domain.cells=24")
    assert found.mean(axis=0) == pytest.approx([0.0171879286587, 0.0360583722997], abs=4e-8)
    assert found.var(axis=0) == pytest.approx([3.119205318e-07, 1.622160572e-06], abs=2e-11)


def disc(cells):
    def round_(x, y):
        x, y = 2 * x - 1, 2 * y - 1
        return x * np.sqrt(1 - y * y / 2), y * np.sqrt(1 - x * x / 2)

    return mapped(box("quadrilateral", cells, 2), round_)


def test_the_disc_has_the_reference_moments():
    """A mesh's error is like h⁴, so two meshes give the closed forms to many more digits."""
    case = {
        "domain": {"shape": "square", "cells": 2, "degree": 2, "modes": [["x1 / 2", "x2 / 2"]]},
        "field": {"mean": 1},
        "pde": {"source": 1},
        "quantities": {"u": {"point": [0, 0]}, "integral": {"integral": 1}, "area": {"flux": True}},
    }
    coarse, fine = (solved(case, SINES[:, None], mesh=disc(cells)) for cells in (16, 32))
    found = fine + (fine - coarse) / 15
    means = [0.255208333333, 0.442042130376, 3.20704250054]
    assert fine.mean(axis=0) == pytest.approx(means, rel=2e-6)
    assert found.mean(axis=0) == pytest.approx(means, rel=1e-7)
    assert found.var(axis=0) == pytest.approx(
        [0.005221896701, 0.05589430911, 0.8246088747], rel=2e-7
    )


def manufactured(cell, degree, cells):
    """Return a case with every term whose u is exp(k·x), below the graph of g(x1)."""
    d = DIMENSIONS[cell]
    k, K = np.array([1, 0.5, -0.25])[-d:], (np.eye(3) + 0.25)[:d, :d]
    flow, last = K @ k, f"x{d}"
    u = f"exp({' + '.join(f'{c} * x{i}' for i, c in enumerate(k, 1))})"
    a, slope = ("(1 + x1)", "(0.6 * t * cos(2*x1))") if d > 1 else ("2", "0")
    outward = f"{a} * {u} * ({flow[-1]} - {slope} * {flow[0]}) / sqrt(1 + {slope}**2)"
    height = "x1 + 0.3 * t * sin(2*x1)" if d == 1 else f"{last} * (1 + 0.3 * t * sin(2*x1))"
    low, high = SIDES[d - 1]
    return {
        "domain": {
            **SHAPES[cell],
            "cells": cells,
            "degree": degree,
            "map": [*(f"x{i}" for i in range(1, d)), height],
        },
        "parameters": {"t": {"law": "uniform", "low": -1, "high": 1}},
        "field": {"mean": a, "tensor": K.tolist()},
        "pde": {
            "source": f"(1 + {last} - {a} * {k @ flow} - {(d > 1) * flow[0]}) * {u}",
            "reaction": f"1 + {last}",
            "robin": {
                high: {"transfer": f"1 + {last}", "value": f"{u} + {outward} / (1 + {last})"}
            },
            "neumann": {low: f"-{a} * {u} * {flow[-1]}"},
            "dirichlet": {side: u for pair in SIDES[: d - 1] for side in pair},
        },
        "quantities": {
            "integral": {"integral": last},
            "flux": {"flux": high},
            "E": {"energy": True},
        },
    }


def exact(d, t):
    nodes, weights = np.polynomial.legendre.leggauss(20)
    x = np.array(np.meshgrid(*[(nodes + 1) / 2] * d, indexing="ij"))
    w = math.prod(np.meshgrid(*[weights / 2] * d, indexing="ij"))
    k, K = np.array([1, 0.5, -0.25])[-d:], (np.eye(3) + 0.25)[:d, :d]
    g = 1 + 0.3 * t * np.sin(2 * x[0] if d > 1 else 2)
    a, slope = (1 + x[0], 0.6 * t * np.cos(2 * x[0])) if d > 1 else (2, 0)
    top, x[-1] = np.exp(np.tensordot(k[:-1], x[:-1], 1) + k[-1] * g), x[-1] * g
    u = np.exp(np.tensordot(k, x, 1))
    outflow = -a * top * ((K @ k)[-1] - slope * (K @ k)[0])
    return np.array([(w * f).sum() for f in (g * x[-1] * u, outflow, g * a * (k @ K @ k) * u * u)])


@pytest.mark.parametrize(
    ("cell", "degree", "cells"),
    [
        ("interval", 1, 8),
        ("interval", 3, 2),
        ("triangle", 1, 8),
        ("triangle", 2, 4),
        ("quadrilateral", 2, 4),
        ("tetrahedron", 1, 4),
        ("hexahedron", 1, 3),
    ],
)
def test_manufactured_solutions_converge_at_twice_the_degree(cell, degree, cells):
    known = exact(DIMENSIONS[cell], 0.8)
    errors = [
        np.abs(solved(manufactured(cell, degree, n), [0.4])[0] / known - 1)
        for n in (cells, 2 * cells)
    ]
    assert np.log2(errors[0].max() / errors[1].max()) > 2 * degree - 0.4, errors


def everything(cell, degree=1, model="periodic"):
    d, centre = DIMENSIONS[cell], "median" if model.startswith("log") else "mean"
    conditions = {
        "dirichlet": {"left": f"t * x{d} + 5"} | ({"bottom": "5 + x1 * k"} if d > 1 else {}),
        "robin": {"right": {"transfer": f"k + x{d}**2", "value": f"4 - t * x{d}"}},
        "neumann": [{"where": "x2 > 0.999 and x1 < 0.6", "value": "t + x1"}] if d > 1 else [],
    }
    return {
        "domain": {**SHAPES[cell], "cells": (7, 3, 2)[d - 1], "degree": degree},
        "parameters": PARAMETERS,
        "field": {
            "model": model,
            centre: "3 + k",
            "modes": "t / j",
            "terms": 2,
            "tensor": (np.eye(d) + 0.25).tolist(),
        },
        "pde": {"source": f"k * x1 + t * x{d}", "reaction": "k + x1**2", **conditions},
        "quantities": {
            "integral": {"integral": "x1"},
            "energy": {"energy": True},
            "left": {"flux": "left"},
            "right": {"flux": "right"},
            "part": {"flux": True, "where": "x1 < 0.4"},
            "all": {"flux": True},
        },
    }


@pytest.mark.parametrize(
    ("cell", "degree", "model"),
    [
        ("interval", 2, "logperiodic"),
        ("triangle", 1, "periodic"),
        ("triangle", 2, "lognormal"),
        ("quadrilateral", 1, "affine"),
        ("tetrahedron", 1, "loguniform"),
    ],
)
def test_the_identity_gives_the_tabulated_values(cell, degree, model):
    case, y = everything(cell, degree, model), points(3, 4)
    case["field"] |= {"modes": "t * cos(j*x1) / j"}
    if "mean" in case["field"]:
        case["field"]["mean"] = "3 + where(x1 < 0.45, k, x1)"
    expected = values(case, y, *["domain.quadrature=16"] * ("median" in case["field"]))
    case["domain"]["map"] = [f"x{i + 1}" for i in range(DIMENSIONS[cell])]
    for method in METHODS:
        assert values(case, y, method) == pytest.approx(expected, rel=1e-8), method


@pytest.mark.parametrize(("cell", "sign"), [("interval", -1), ("triangle", -1), ("tetrahedron", 1)])
def test_an_affine_map_gives_the_values_of_the_moved_mesh(cell, sign):
    """One is a reflection, and all are in other units."""
    case, d, theta = everything(cell), DIMENSIONS[cell], [0.3, -0.2, 1.0, 0.4]
    case["pde"]["neumann"] = {"top": "t + x1"} if d > 1 else {}
    del case["quantities"]["part"]
    matrix = 0.01 * (np.eye(d) + 0.3 * np.tri(d, k=-1)) * [sign, 1, 1][:d]
    moved = mapped(box(cell, case["domain"]["cells"]), lambda *x: matrix @ x + 1)
    expected = solved(case, theta, mesh=moved)
    case["domain"]["map"] = [
        " + ".join(["1", *(f"{c} * x{i}" for i, c in enumerate(row, 1))]) for row in matrix
    ]
    assert solved(case, theta) == pytest.approx(expected, rel=1e-9)


def bent(cell, degree=1, model="periodic"):
    case, d = everything(cell, degree, model), DIMENSIONS[cell]
    case["domain"] |= {
        "map": [f"x{i} + 0.2 * sin(x{i % d + 1} + t) * x1" for i in range(1, d + 1)],
        "modes": [f"0.1 * j**-3 * cos(j * (x{i} + t*x1**2))" for i in range(d, 0, -1)],
        "terms": 2,
    }
    case["field"] |= {"modes": "0.5 * sin(j*x1*t) / j"}
    return case


@pytest.mark.parametrize(
    ("cell", "degree", "model"), [("triangle", 1, "lognormal"), ("hexahedron", 1, "affine")]
)
def test_the_solvers_agree_and_the_fluxes_balance(cell, degree, model):
    case, y, d = bent(cell, degree, model), points(3, 6), DIMENSIONS[cell]
    case["domain"]["quadrature"] = 4
    case["pde"] |= {"source": "3", "reaction": "2"}
    sides = {side: {"flux": side} for pair in SIDES[:d] for side in pair}
    case["quantities"] = {
        "u": {"integral": 1},
        "E": {"energy": True},
        "all": {"flux": True},
    } | sides
    found = {}
    for method in METHODS:
        with model_of(case, method, fields=True) as model:
            found[method], alone = model.evaluate(y), model.evaluate(y[2:])
            assert np.array_equal(found[method].values[2:], alone.values)
    batched, plain = found.values()
    assert batched.values == pytest.approx(plain.values, rel=1e-10, abs=1e-11)
    assert batched.sums == pytest.approx(plain.sums, abs=1e-9)
    assert batched.values[:, 3:].sum(axis=1) == pytest.approx(batched.values[:, 2], rel=1e-10)
