"""The batched solver against the plain one, and both against independent values."""

import numpy as np
import pytest
from solving import DIMENSIONS, SHAPES, model_of, paper, points, values

from puq_hpc import InputError, SolveError

DIRECT = ("solver.method=plain", "solver.petsc.pc_type=cholesky")
PRECONDITIONERS = ["auto", "mean", "scaled", "factor", "multigrid"]


def general(cell, degree, cells):
    return {
        "domain": {**SHAPES[cell], "cells": cells, "degree": degree},
        "field": {"mean": "2 + x1", "modes": "cos(3*j*x1 + j) / j", "terms": 3},
        "pde": {"source": "1 + x1", "dirichlet": {"left": "1"}, "neumann": {"right": "x1"}},
        "quantities": {
            "integral": {"integral": "exp(x1)"},
            "point": {"point": [0.3, 0.7, 0.4][: DIMENSIONS[cell]]},
            "flux": {"flux": "left"},
            "energy": {"energy": True},
        },
    }


@pytest.mark.parametrize("method", ["batched", "plain"])
def test_one_sample_of_the_papers_problem(method):
    # From a separate five-point-stencil program.
    found = values(paper(32, 8), np.arange(1, 9) / 11 - 0.5, f"solver.method={method}")
    assert found[0] == pytest.approx([0.00901215760983256, 0.00527499461034298], rel=2e-12, abs=0)


@pytest.mark.parametrize(
    ("cell", "degree", "cells"),
    [("interval", 3, 300), ("triangle", 1, 40), ("triangle", 2, 14), ("tetrahedron", 1, 9)],
)
def test_every_preconditioner_agrees_with_a_direct_solve(cell, degree, cells):
    case, y = general(cell, degree, cells), points(5, 3)
    direct = values(case, y, *DIRECT)
    for name in PRECONDITIONERS:
        found = values(case, y, f"solver.preconditioner={name}")
        assert found == pytest.approx(direct, rel=1e-11, abs=0), name


@pytest.mark.parametrize("method", ["batched", "plain"])
def test_problems_with_nothing_to_solve(method):
    assert not values(paper(1), points(2, 6), f"solver.method={method}").any()
    still = paper(4, pde={"source": 0, "dirichlet": 7})
    assert values(still, points(2, 6), f"solver.method={method}") == pytest.approx(
        7, rel=1e-14, abs=0
    )
    assert values(paper(2), points(1, 6), f"solver.method={method}").all()  # one unknown


def test_a_samples_bits_do_not_depend_on_its_batch():
    y = points(16, 6)
    with model_of(paper(12)) as model:
        together = model.evaluate(y).values
        assert np.array_equal(model.evaluate(y[5:6]).values, together[5:6])
        short, padded = y[:, :2], y * (np.arange(6) < 2)
        assert np.array_equal(model.evaluate(short).values, model.evaluate(padded).values)


def test_many_quantities_get_their_own_constants():
    weights = {f"q{i}": {"integral": f"{i}"} for i in range(1, 35)}
    with model_of(paper(quantities=weights)) as fast, model_of(paper(), *DIRECT) as plain:
        expected = np.arange(1, 35) * plain.solver.constants[0]
        assert fast.solver.constants == pytest.approx(expected, rel=1e-10)


def test_the_solvers_error_estimate_covers_its_error():
    y = points(16, 6)
    with model_of(paper(24), "solver.tolerance=1e-5") as model:
        error = np.abs(model.evaluate(y).values - values(paper(24), y, *DIRECT)).max(axis=0)
        assert np.all((error > 1e-14) & (error < model.solver_error))


def checkerboard(cells):
    """Sixteen squares, each from 0.02 to 1.98."""
    inside = "floor(4*x1) + 4*floor(4*x2) == j - 1"
    field = {"mean": 1, "modes": f"where({inside}, 0.98*sqrt(6), 0)", "terms": 16}
    return paper(cells, field=field, constants={})


def test_high_contrast_gets_another_preconditioner():
    with model_of(checkerboard(32)) as model:
        assert model.solver_details.settings["preconditioner"] in ("factor", "multigrid")
        found = model.evaluate(points(4, 16)).values
    assert found == pytest.approx(values(checkerboard(32), points(4, 16), *DIRECT), 1e-11, 0)


def test_a_memory_budget_changes_the_preconditioner_and_then_refuses():
    with model_of(checkerboard(128), "solver.memory=270 MB") as model:
        assert model.solver_details.settings["preconditioner"] != "factor"
    with pytest.raises(InputError, match=r"needs about \d+ MB a rank.*budget is 205 MB"):
        values(checkerboard(128), points(1, 16), "solver.memory=205 MB")


def test_a_solve_that_does_not_converge_names_its_row():
    y = points(4, 6)
    y[:2] = 0
    with pytest.raises(SolveError, match="did not converge in 2 iterations") as caught:
        values(paper(), y, "solver.max_iterations=2", "solver.preconditioner=mean")
    assert caught.value.row == 2


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"pc_type": "choleski"}, InputError, "PETSc refuses"),
        ({"pc_typo": "lu"}, InputError, "pc_typo: PETSc has no use"),
        ({"ksp_type": "preonly", "pc_type": "jacobi"}, SolveError, "relative residual"),
        ({"pc_type": "none", "ksp_max_it": 2}, SolveError, "DIVERGED"),
    ],
)
def test_bad_petsc_options_never_give_a_number(options, error, words):
    with pytest.raises(error, match=words):
        values(paper(solver={"petsc": options}), points(1, 6))


def test_petsc_options_are_used():
    case = paper(solver={"petsc": {"ksp_type": "gmres", "pc_type": "ilu", "ksp_rtol": 1e-4}})
    error = np.abs(values(case, points(2, 6)) / values(paper(), points(2, 6)) - 1).max()
    assert 1e-10 < error < 1e-3
    with model_of(case) as model:
        errors = np.abs(model.evaluate(points(8, 6)).values - values(paper(), points(8, 6)))
        assert (errors < model.solver_error).all()


def test_a_table_that_cannot_fit_is_refused_before_any_mode_is_evaluated():
    def mode(x, j):
        raise AssertionError("evaluated")

    case = paper(200, field={"mean": 2, "modes": mode, "terms": 5000}, constants={})
    with pytest.raises(InputError, match=r"budget is 1\.0 GB"):
        values(case, points(1, 1), "solver.memory=1 GB")


@pytest.mark.parametrize("name", ["scaled", "factor", "multigrid"])
def test_a_mesh_without_unknowns(name):
    case = paper(1, 1, pde={"dirichlet": "x1"}, quantities={"q": {"integral": 1}})
    assert values(case, [0.1], f"solver.preconditioner={name}")[0] == pytest.approx([0.5])
