"""a = median · exp(Σ Θ_j ψ_j) on both solvers, against closed forms and independent values."""

import numpy as np
import pytest
from launching import run_case
from solving import DIMENSIONS, SHAPES, model_of

from puq_hpc import InputError, SolveError
from puq_hpc.pde.fem.logarithmic import pointwise, rule

PLAIN = "solver.method=plain"
L2A = ["0.5*cos(pi*x1)", "0.5*cos(pi*x2)", "0.4*cos(pi*x1)*cos(pi*x2)"]


def flow_cell(cells=16, modes=L2A, model="lognormal", **domain):
    return {
        "domain": {"shape": "square", "cells": cells} | domain,
        "field": {"model": model, "median": 1, "modes": modes},
        "pde": {"source": 0, "dirichlet": {"left": 1, "right": 0}},
        "quantities": {
            "K": {"flux": "right"},
            "head": {"point": [0.25, 0.25]},
            "energy": {"energy": True},
        },
    }


def solved(model, thetas):
    parts = np.split(thetas, range(model.batch, len(thetas), model.batch))
    return np.vstack([model.solver.solve(part).values for part in parts])


def gauss_hermite(order, terms):
    nodes, weights = np.polynomial.hermite_e.hermegauss(order)
    grid = np.indices([order] * terms).reshape(terms, -1).T
    return nodes[grid], (weights / weights.sum())[grid].prod(axis=1)


def at(case, thetas, *changes):
    with model_of(case, *changes) as model:
        return solved(model, np.array(thetas, float))


def rod(cells, modes, median=1, model="lognormal", **domain):
    """u(0) = 0 and a u′(1) = 1, so u(1) = ∫1/a."""
    return {
        "domain": {"shape": "interval", "cells": cells} | domain,
        "field": {"model": model, "median": median, "modes": modes},
        "pde": {"source": 0, "dirichlet": {"left": 0}, "neumann": {"right": 1}},
        "quantities": {"end": {"point": [1.0]}},
    }


def test_the_flow_cell_has_the_values_of_scikit_fem():
    """They are of P1 on 16 × 16 squares; the rule in the parameters limits their digits."""
    thetas, weights = gauss_hermite(9, 3)
    K, head, energy = at(flow_cell(), thetas).T
    found = np.column_stack([K, np.log(K), head])
    means = weights @ found
    assert means == pytest.approx([1.0070707995, 0.00052766621476, 0.74118226121], abs=1e-7)
    variances = weights @ (found - means) ** 2
    assert variances == pytest.approx([0.0137288565, 0.0129649231, 0.011820983], abs=1e-6)
    assert energy == pytest.approx(K, rel=1e-11)


def test_matherons_law_holds_as_the_square_of_the_mesh_size():
    thetas, weights = gauss_hermite(3, 3)  # it has the law's symmetries, so its limit is 0 too
    means = [weights @ np.log(at(flow_cell(cells), thetas)[:, 0]) for cells in (8, 16, 32)]
    assert np.divide(means[:-1], means[1:]) == pytest.approx(4, rel=0.04)


def test_the_exponential_is_not_taken_of_a_cells_average():
    thetas, edges = np.array([[1.5], [-3.0]]), np.linspace(0, 1, 5)
    averages = np.diff(np.exp(2 * thetas * edges)) / (2 * thetas / 4)
    found = at(rod(4, ["2*x1"]), thetas)[:, 0]
    assert found == pytest.approx((1 / averages).mean(axis=1), rel=1e-7)
    two = np.exp(2 * thetas[..., None] * (edges[:-1, None] + (1 + np.r_[-1, 1] / 3**0.5) / 8))
    found = at(rod(4, ["2*x1"], quadrature=3), thetas)[:, 0]
    assert found == pytest.approx((1 / two.mean(axis=2)).mean(axis=1), rel=1e-13)


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_the_rule_keeps_the_elements_order(degree):
    exact = (1 - np.exp(-3)) / 3
    errors = [at(rod(n, ["x1"], degree=degree), [[3]])[0, 0] - exact for n in (4, 8)]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2 * degree, abs=0.1)


@pytest.mark.parametrize(
    ("cell", "degree"),
    [*((cell, 1) for cell in SHAPES), ("triangle", 3), ("quadrilateral", 2), ("tetrahedron", 3)],
)
def test_the_solvers_agree(cell, degree):
    d = DIMENSIONS[cell]
    case = flow_cell(2 if d == 3 else 3, ["x1*x1", f"sin(2*x{d})"], degree=degree, **SHAPES[cell])
    case["field"]["median"] = "2 + x1"
    case["pde"] = {"source": 1}  # so the flux's part meets another
    case["quantities"]["head"]["point"] = [0.3] * d
    thetas = [[1.0, -2.0], [-0.5, 0.7]]
    assert at(case, thetas) == pytest.approx(at(case, thetas, PLAIN), rel=1e-11)


@pytest.mark.parametrize("method", ["batched", "plain"])
@pytest.mark.parametrize("place", ["nodes", "cells"])
def test_modes_from_a_file_equal_their_formulas(tmp_path, place, method):
    x = np.linspace(0, 1, 5)
    arrays = {"nodes": [x, 1 - 2 * x], "cells": [[1, 1, 0, 0], [0, 1, 1, 1]]}
    formulas = {
        "nodes": ["x1", "1 - 2*x1"],
        "cells": ["where(x1 < 0.5, 1, 0)", "where(x1 > 0.25, 1, 0)"],
    }
    np.save(tmp_path / "modes.npy", np.array(arrays[place], float))
    case, thetas = rod(4, formulas[place], degree=2), [[1.0, -2.0]]
    expected = at(case, thetas)
    case["field"] = {"model": "lognormal", "median": 1, "modes_file": str(tmp_path / "modes.npy")}
    assert at(case, thetas, f"solver.method={method}") == pytest.approx(expected, rel=1e-11)


@pytest.mark.parametrize("setting", ["auto", "mean", "scaled", "factor", "multigrid", None])
def test_a_sample_far_from_the_median_keeps_its_digits(setting):
    """A constant c in a multiplies the Dirichlet values' flow by c, and the load's u by 1/c."""
    change = f"solver.preconditioner={setting}" if setting else PLAIN
    shifts = np.array([0.0, 10, -10, 150, -150])
    case, thetas = flow_cell(10, ["1", L2A[2]]), np.column_stack([shifts, [3] * 5])
    found = at(case, thetas, change) * np.exp(np.outer(shifts, [-1, 0, -1]))
    assert found == pytest.approx(np.tile(found[0], (5, 1)), rel=3e-12)
    case["pde"] = {"source": 1}
    found = at(case, thetas, change) * np.exp(np.outer(shifts, [0, 1, 1]))
    assert found == pytest.approx(np.tile(found[0], (5, 1)), rel=3e-12)


def test_a_sample_that_the_preconditioner_fails_on_is_handed_on_alone():
    case = flow_cell(60, "0.02 * sin(7*j*x1 + j) * sin(9*j*x2)")
    case["field"]["terms"] = 4
    thetas = np.array([[1, 1, 1, 1], [250, -250, 250, 250], [-1, 2, 0, 1]], float)
    with model_of(case) as model:
        assert model.solver_details.settings["preconditioner"] == "scaled"
        together = solved(model, thetas)
        assert np.array_equal(together, np.vstack([solved(model, row[None]) for row in thetas]))
    assert together == pytest.approx(at(case, thetas, PLAIN), rel=1e-10)
    with pytest.raises(SolveError, match="did not converge"):
        at(case, thetas, "solver.preconditioner=scaled", "solver.max_iterations=50")


@pytest.mark.parametrize("method", ["batched", "plain"])
def test_overflow_is_named(method):
    with pytest.raises(SolveError, match="beyond the range of double precision"):
        at(rod(4, ["x1"]), [[1], [900]], f"solver.method={method}")


def test_modes_that_have_no_room_are_sampled_again_to_the_same_bits(monkeypatch):
    monkeypatch.setattr(pointwise, "BLOCK_POINTS", 500)
    case, thetas = flow_cell(8) | {"pde": {"source": 1}}, [[1.0, -2.0, 0.5]]
    held = at(case, thetas)
    assert held == pytest.approx(at(case, thetas, PLAIN), rel=1e-11)
    monkeypatch.setattr("puq_hpc.pde.solvers.batched.system.table_bytes", lambda *_: 0)
    assert np.array_equal(at(case, thetas), held)


def test_many_fast_formulas_get_an_affordable_rule_and_a_warning(monkeypatch):
    monkeypatch.setattr(rule, "_POINTS", 400)
    case = rod(16, "sin(j*pi*x1) / j")
    for terms, warned in (40, False), (400, True):
        with model_of(case, f"field.terms={terms}") as model:
            assert any("varies so fast" in text for text in model.omissions.warnings) == warned


def test_a_wall_within_a_cell_is_averaged_and_reported():
    wall = "abs(x1 - 0.3) < 0.001"
    with model_of(rod(4, ["1"], f"where({wall}, 1000, 1)")) as model:
        assert solved(model, np.zeros((1, 1))) == pytest.approx(0.75 + 0.25 / 8.992, rel=1e-9)
        assert "narrower than a cell" in model.omissions.warnings[0]
    with model_of(rod(4, [f"where({wall}, 5, 0)"])) as model:
        assert solved(model, np.ones((1, 1))) == pytest.approx(0.75 + 0.25 / np.exp(0.04), rel=1e-9)
        assert "narrower than a cell" in model.omissions.warnings[0]
        assert model.bounds.b == pytest.approx([5 * 0.002**0.5])


def test_the_sizes_of_the_field():
    with model_of(rod(8, ["x1", "2"], "1 + x1", "loguniform")) as model:
        bounds, root = model.bounds, 3**0.5
        assert (bounds.a_min, bounds.a_max) == pytest.approx(2 * np.exp([-3 * root, 3 * root]))
        assert bounds.b == pytest.approx([root, 2 * root])
    with model_of(rod(8, ["x1", "2"])) as model:
        assert (model.bounds.a_min, model.bounds.a_max) == (0, np.inf)
        assert model.bounds.b == pytest.approx([1 / root, 2])
    with pytest.raises(InputError, match=r"field\.median: is -0\.5 near \(0\)"):
        at(rod(8, ["x1"], "x1 - 0.5"), [[0]])


def test_a_mode_that_jumps_far_within_a_cell_is_reported():
    with model_of(rod(16, ["where(x1 < 0.3, 4, 0)"])) as model:
        assert "log a has a variance of 2.6 within a cell" in model.omissions.warnings[0]


def test_ranks_give_the_same_bits_and_a_group_the_same_values(tmp_path):
    (case := tmp_path / "case.toml").write_text(
        """
        domain = { shape = "square", cells = 40 }
        field = { model = "lognormal", median = "1 + x2", modes = "sin(j*x1 + x2)/j", terms = 3 }
        pde = { source = 1 }
        quantities = { K = { flux = "left" } }
        rule = { points = 16, shifts = 2 }
        """.replace("        ", "")
    )
    one, two, group = (
        run_case(case, tmp_path / f"{ranks}{size}", f"solver.group={size}", ranks=ranks)
        for ranks, size in ((1, 1), (2, 1), (2, 2))
    )
    assert one["quantities"] == two["quantities"]
    assert group["quantities"]["K"]["mean"] == pytest.approx(one["quantities"]["K"]["mean"], 1e-11)
    assert (one["field"]["a_min"], one["field"]["a_max"]) == (0, None)
    assert "linear in Θ" in one["no_bound"]["K"]
