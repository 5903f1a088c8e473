"""No result depends on units, or on a constant added to the boundary values."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
from solving import DIMENSIONS, SHAPES, model_of, points

import puq_hpc
from puq_hpc.case.load import load_case
from puq_hpc.parallel.communicators import make_communicators
from puq_hpc.pipeline.loading import load_inputs, open_model

PRECONDITIONERS = ["mean", "scaled", "factor", "multigrid"]
SOLVERS = [
    *(f"solver.preconditioner={name}" for name in PRECONDITIONERS),
    "solver.method=plain",
    "solver.petsc.pc_type=gamg",
]
SPACES = [("interval", 2, 450), ("triangle", 1, 24), ("tetrahedron", 1, 3)]  # two with coarse grids
EPS = np.finfo(float).eps


def scaled_case(cell, degree, cells, a=1.0, u=1.0, length=1.0, level=0.0):
    """Return one problem in other units, and the factors by which its quantities change."""
    d = DIMENSIONS[cell]
    beside = {"bottom": "level"} if d > 1 else {"right": "level"}
    case = {
        "constants": {"A": a, "U": u, "L": length, "level": level},
        "domain": {**SHAPES[cell], "cells": cells, "degree": degree},
        "field": {"mean": "A * (2 + x1/L)", "modes": "A * cos(3*j*x1/L + j) / j", "terms": 3},
        "pde": {
            "source": "A * U / L^2 * (1 + x1/L)",
            "dirichlet": {"left": "level + U", **beside},
            "neumann": {"right": "A * U / L"} if d > 1 else {},
        },
        "quantities": {
            "mean": {"integral": f"1 / L^{d}"},
            "point": {"point": [length * x for x in (0.3, 0.7, 0.4)[:d]]},
            "flux": {"flux": "left"},
            "energy": {"energy": True},
        },
    }
    flux = a * u * length ** (d - 2)
    return case, np.array([u, u, flux, flux * u])


def outcome(case, solver):
    """Return the values at two points, the solver's error and the constants of the bound."""
    with make_communicators(MPI.COMM_SELF) as comms:
        setting = load_inputs(load_case(case, [solver]), comms)
        mesh = replace(setting.mesh, nodes=case["constants"]["L"] * setting.mesh.nodes)
        with open_model(replace(setting, mesh=mesh)) as model:
            found = model.evaluate(points(2, 3)).values
            return found, model.solver_error, np.array(model.solver.constants)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("space", SPACES, ids=lambda space: space[0])
def test_units_and_levels_do_not_matter(space, solver):
    random = np.random.default_rng([SOLVERS.index(solver), space[2]])
    expected, error, constants = outcome(scaled_case(*space)[0], solver)
    signs = random.choice([-1, 1], 3)
    for exponents in (signs * [80, 30, 20], -signs * random.uniform(0, [80, 30, 20])):
        case, factors = scaled_case(*space, *(10.0**exponents).tolist())
        found = [part / factors for part in outcome(case, solver)]
        assert (np.abs(found[0] - expected) <= 2 * error).all(), exponents
        assert found[1] == pytest.approx(error, rel=1e-3, abs=0), exponents
        assert found[2] == pytest.approx(constants, rel=1e-9, abs=0), exponents

    level = float(random.integers(-(10**12), 10**12))
    shift = np.array([level, level, 0, 0])
    last_place = 8 * EPS * np.abs(shift)
    found = outcome(scaled_case(*space, level=level)[0], solver)
    assert (np.abs(found[0] - shift - expected) <= found[1]).all()
    assert (np.abs(found[1] - error) <= 1e-9 * error + last_place).all()
    assert found[2] == pytest.approx(constants, rel=1e-12, abs=0)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(("seal", "level"), [(1e-18, 1e7), (1e-21, 1e7), (1e-21, 0), (1e-27, -1e9)])
def test_the_flow_through_a_seal(solver, seal, level):
    """Three strips in series, between pressures that differ by 1000."""
    inside = "(x1 > 1/3) * (x1 < 2/3) > 0"
    case = {
        "domain": {"shape": "square", "cells": 24},
        "field": {
            "mean": f"where({inside}, {seal}, 1e-9)",
            "modes": [f"where({inside}, {seal}, 0)"],
        },
        "pde": {"source": 0, "dirichlet": {"left": level + 1000, "right": level}},
        "quantities": {"out": {"flux": "right"}, "in": {"flux": "left"}, "e": {"energy": True}},
    }
    y = points(3, 1)
    flux = 3000 / (2e9 + 1 / (seal * (1 + np.sin(2 * np.pi * y) / np.sqrt(6))))
    truth = flux * [1, -1, 1000]
    with model_of(case, solver) as model:
        assert (np.abs(model.evaluate(y).values - truth) <= model.solver_error).all()
        assert (model.solver_error < 1e-9 * np.abs(truth)).all()


def test_fluxes_that_the_first_release_stored_keep_its_rounding_error():
    """It rounded u to 2e-9 beside the outlet, where this flow changes u by 2.5e-10 a cell."""
    case = {
        "domain": {"shape": "interval", "cells": 4},
        "field": {"mean": "where(x1 < 0.5, 5e-22, 1e-9)", "modes": [0]},
        "pde": {"source": 0, "dirichlet": {"left": 1e7 + 1000, "right": 1e7}},
        "quantities": {"out": {"flux": "right"}},
    }
    with make_communicators(MPI.COMM_SELF) as comms:
        setting = replace(load_inputs(load_case(case, []), comms), legacy=True)
        with open_model(setting) as model:
            assert 1 < model.solver_error / (4e-9 * np.spacing(1e7)) < 10


@pytest.mark.parametrize("solver", ["solver.preconditioner=auto", "solver.method=plain"])
def test_the_pressure_between_two_seals(solver):
    """No row of the matrix can hold both materials, so the plain solver must refine."""
    inside = "(x1 > 0.2) * (x1 < 0.3) + (x1 > 0.5) * (x1 < 0.8) > 0"
    case = {
        "domain": {"shape": "square", "cells": 20},
        "field": {"mean": f"where({inside}, 1e-13, 1)", "modes": ["1e-13 * (x1 < 0.3)"]},
        "pde": {"source": 0, "dirichlet": {"left": 1, "right": 0}},
        "quantities": {"between": {"point": [0.4, 0.5]}},
    }
    y = points(4, 1)
    truth = 3 / (3 + 1 / (1 + np.sin(2 * np.pi * y) / np.sqrt(6)))
    with model_of(case, solver) as model:
        assert (np.abs(model.evaluate(y).values - truth) <= model.solver_error).all()
        assert model.solver_error < 1e-10


@pytest.mark.parametrize("method", ["batched", "plain"])
def test_a_run_with_a_small_coefficient(method):
    case = {
        "domain": {"shape": "square", "cells": 4},
        "field": {"mean": 2e-15, "modes": [1e-15]},
        "pde": {"source": 1e-15},
        "quantities": {"total": {"integral": 1}, "flux": {"flux": True}},
        "rule": {"points": 31},
        "solver": {"method": method},
    }
    total, flux = puq_hpc.run(case).quantities.values()
    five_points = 59 / 2048 / np.sqrt(4 - 1 / 6)
    assert total.mean == pytest.approx(five_points, rel=1e-12, abs=0)
    assert flux.mean == pytest.approx(1e-15, rel=1e-14, abs=0)
    assert (flux.skewness, flux.kurtosis, flux.cubature_bound) == (None, None, 0)
