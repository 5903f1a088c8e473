"""Mapped domains and expressions that do not separate, which are assembled at quadrature points."""

import itertools
import math
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
from launching import ROOT, python
from meshing import box, mapped
from solving import DIMENSIONS, SHAPES, model_of, points, values

from puq_hpc.case.load import load_case
from puq_hpc.parallel.communicators import make_communicators
from puq_hpc.pde.model import open_problem
from puq_hpc.pipeline.loading import load_inputs, open_model, problem_of
from puq_hpc.support.errors import InputError, SolveError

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
        ("interval", 3, 2),
        ("triangle", 1, 8),
        ("quadrilateral", 2, 3),
        ("tetrahedron", 1, 3),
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
    ],
)
def test_the_identity_gives_the_tabulated_values(cell, degree, model):
    case, y = everything(cell, degree, model), points(3, 4)
    case["field"] |= {"modes": "t * cos(j*x1) / j"}
    if "mean" in case["field"]:
        case["field"]["mean"] = "3 + where(x1 < 0.45, k, x1)"
    expected = values(case, y, *["domain.quadrature=16"] * ("median" in case["field"]))
    case["domain"]["map"] = [f"x{i + 1}" for i in range(DIMENSIONS[cell])]
    assert values(case, y) == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize(("cell", "sign"), [("triangle", -1), ("hexahedron", 1)])
def test_an_affine_map_gives_the_values_of_the_moved_mesh(cell, sign):
    """One is a reflection, and both are in other units."""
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
    ("cell", "degree", "model"), [("triangle", 1, "lognormal"), ("tetrahedron", 1, "affine")]
)
def test_the_solvers_agree_and_the_fluxes_balance(cell, degree, model):
    case, y = bent(cell, degree, model), points(3, 6)
    case["domain"]["quadrature"] = 4
    case["pde"]["neumann"] = {"top": "t + x1"}
    sides = {side: {"flux": side} for side in ("left", "right", "bottom", "top")}
    case["quantities"] = {
        "u": {"integral": 1},
        "E": {"energy": True},
        "all": {"flux": True},
    } | sides
    found = {}
    for method in METHODS:
        with model_of(case, method, fields=True) as opened:
            found[method], alone = opened.evaluate(y), opened.evaluate(y[2:])
            assert np.array_equal(found[method].values[2:], alone.values)
    batched, plain = found.values()
    assert batched.values == pytest.approx(plain.values, rel=1e-10, abs=1e-11)
    assert batched.sums == pytest.approx(plain.sums, abs=1e-9)
    assert batched.values[:, 3:].sum(axis=1) == pytest.approx(batched.values[:, 2], rel=1e-10)


def square(domain=None, cells=8, **tables):
    return {
        "domain": {"shape": "square", "cells": cells, **(domain or {})},
        "parameters": {"t": {"law": "uniform", "low": -1, "high": 2}},
        "field": {"mean": "2 + t"},
        "pde": {"source": 1},
        "quantities": {"integral": {"integral": 1}},
    } | tables


NORMAL = {
    "parameters": {"t": {"law": "normal", "mean": 1, "deviation": 0.01}},
    "field": {"mean": 1},
}


@pytest.mark.parametrize(
    ("case", "message"),
    [
        (
            square({"map": ["x1", "x2 * (1 - 0.6*t*x1)"]}),
            r"folds the mesh near \(1, .* for t = 2:",
        ),
        (
            square({"map": ["t * x1", "t * x2"]}),
            "folds the mesh near .* for t = .*determinant is 0 ",
        ),
        (square({"map": ["(x1 - 0.3)**2", "x2"]}), r"folds the mesh near \(0, "),
        (square({"map": ["x1", "t * x2"]}, **NORMAL), "(?s)folds .* for t = -.* has no bounds"),
        (
            square({"modes": ["0", "1.7 * j**-2 * x2 * cos(j*pi*x1)"], "terms": 9}),
            r"folds the mesh near \([01], .* for Θ = \(-?0.408, -0.408, ",
        ),
        (square({"map": ["x1", "x2 + 0.01 * (x1 > 0.3)"]}), r"jumps by 0.01 near \(0.3, "),
        (square({"modes": [["0.1 * (x1 < 0.5)", "0"]]}), r"jumps by .* near \(0.5, "),
        (square({"map": ["x1"]}), r"domain.map: has 1 coordinate\(s\), and the mesh has 2"),
        (square({"map": ["x1", "x2 + sqrt(x1 - t)"]}), r"map\[2\]: is not finite near"),
        (
            square({"map": ["x1 + t", "x2"]}, pde={"source": 1, "reaction": "x1"}),
            r"reaction: is negative near \(-0.99.* for t = -1",
        ),
    ],
)
def test_what_has_no_meaning_is_refused_with_the_place_and_the_inputs(case, message):
    with pytest.raises(InputError, match=message):
        values(case, [0.0])


@pytest.mark.parametrize("method", METHODS)
def test_a_sample_that_folds_fails(method):
    case = square({"modes": [["0", "x2"]]}, cells=3)
    with pytest.raises(SolveError, match="folds the mesh") as failure:
        solved(case, [[0.1, 0], [-1.5, 0]], method)
    assert failure.value.row == 1


def test_a_turn_and_python_functions_change_nothing():
    """The data are taken at the images, and the coefficient and the probe move with the mesh."""
    case = square(field={"mean": "1 + x1", "modes": ["x2"]}, pde={"source": "exp(x1)"})
    case["quantities"] |= {
        "u": {"point": [0.25, 0.5]},
        "half": {"integral": 1, "where": "x1 < 0.5"},
    }
    expected = values(case, [0.2, 0.1])
    case["domain"]["map"] = [lambda x: 5 - x[1], "x1 + t"]
    case["pde"]["source"] = lambda x: np.exp(x[1] - 0.8)
    case["quantities"]["half"]["where"] = "x2 < 1.3"
    assert values(case, [0.2, 0.1]) == pytest.approx(expected, rel=1e-9)


def test_a_conditioned_field_moves_with_the_mesh(tmp_path):
    (path := tmp_path / "wells.csv").write_text("0.25, 0.5, 5\n")
    field = {
        "model": "lognormal",
        "median": 2,
        "covariance": "matern",
        "variance": 1,
        "length": 0.5,
    }
    field |= {"terms": 3, "measurements": str(path)}
    case, y = square(field=field, cells=4), points(2, 4)
    doubled = values(case, y, "domain.map=['2*x1', '2*x2']")
    assert doubled == pytest.approx(16 * values(case, y, "domain.quadrature=14"), rel=1e-9)


def measured(case, y):
    """Return the quantities at one point, their hidden errors, and the warnings."""
    with make_communicators(MPI.COMM_SELF) as comms:
        loaded = load_inputs(load_case(case), comms)
        problem = replace(problem_of(loaded), measured=True)
        with open_problem(problem, loaded.case.solver, comms) as model:
            return (
                model.evaluate(np.array([y])).values[0],
                model.hidden_error,
                model.omissions.warnings,
            )


def test_smooth_expressions_that_do_not_separate_are_resolved():
    source = "exp(-((x1 - 0.5 - {}/10)**2 + (x2 - 0.5)**2) / 0.1)"
    case = square(field={"mean": "exp(-t * x1)"}, pde={"source": source.format("t")})
    found, hidden, warnings = measured(case, [0.25])
    fixed = square(field={"mean": "exp(-1.25 * x1)"}, pde={"source": source.format(1.25)})
    assert found == pytest.approx(values(fixed, [0.0])[0], rel=1e-9)
    assert not warnings and not hidden.any()


def test_a_moving_interface_is_warned_of_and_counted():
    case = {
        "domain": {"shape": "interval", "cells": 32},
        "parameters": {"depth": {"law": "uniform", "low": 0.25, "high": 0.75}},
        "field": {"mean": "where(x1 < depth, 1, 4)"},
        "pde": {"dirichlet": {"left": 1, "right": 0}},
        "quantities": {"flow": {"flux": "right"}},
    }
    found, hidden, warnings = measured(case, [0.1])
    error = abs(found[0] - 1 / (0.55 + 0.45 / 4))
    assert error < hidden[0] < 10 * error
    assert "field.mean: has a jump or a narrow feature that moves" in warnings[-1]


def test_a_narrow_well_that_few_samples_have_is_warned_of():
    case = {
        "domain": {"shape": "interval", "cells": 16},
        "parameters": {"place": {"law": "uniform", "low": -9, "high": 0.5}},
        "field": {"mean": 1},
        "pde": {"source": "1 + where(abs(x1 - place) < 1e-5, 5e4, 0)"},
        "quantities": {"flow": {"flux": True}},
    }
    _, hidden, warnings = measured(case, [0.0])
    assert np.isinf(hidden[0]) and "only sampled" in warnings[-1]


@pytest.mark.parametrize(
    "mean", ["where(p > 0.95 and {}, 1e-5, 1)", "1 - 0.99999 * (p > 0.95) * ({})"]
)
def test_a_thin_seal_that_few_samples_have_is_warned_of_and_counted(mean):
    case = {
        "domain": {"shape": "interval", "cells": 16},
        "parameters": {"p": {"law": "uniform", "low": 0, "high": 1}},
        "field": {"mean": mean.format("0.43 < x1 < 0.4301")},
        "pde": {"dirichlet": {"left": 1, "right": 0}},
        "quantities": {"flow": {"flux": "right"}},
    }
    found, hidden, warnings = measured(case, [0.49])
    assert 0.05 * abs(found[0] - 1 / 11) < hidden[0]
    assert any(text.startswith("case: field.mean: has a") for text in warnings)


@pytest.mark.parametrize(("width", "lost"), [(0.02, False), (1e-5, True)])
def test_a_well_on_a_mapped_domain_is_resolved_or_has_an_unknown_error(width, lost):
    well = f"exp(-((x1 - 0.43)**2 + (x2 - 0.56)**2) / {width**2}) / {np.pi * width**2}"
    case = square(
        {"modes": [["0", "x2 / 4"]]}, pde={"source": well}, quantities={"Q": {"flux": True}}
    )
    found, hidden, warnings = measured(case, [0.1, 0.0])
    assert abs(found[0] - 1) < (2 if lost else 1e-6) and abs(found[0] - 1) <= hidden[0]
    assert np.isinf(hidden[0]) == lost == any("only sampled" in text for text in warnings)
    assert not (lost and any("integral is kept" in text for text in warnings))


def test_the_tails_of_a_well_are_not_taken_for_unresolved_data():
    source = "exp(-((x1 - 0.43)**2 + (x2 - 0.56)**2) / 1e-4)"
    case = square({"modes": [["0", "x2 / 4"]]}, 40, pde={"source": source})
    found, hidden, warnings = measured(case, [0.1, 0.0])
    assert hidden[0] < 0.2 * found[0] and not any("vary so fast" in text for text in warnings)


def test_data_on_a_side_are_not_taken_just_outside_it():
    conditions = {"robin": {"transfer": "x1 * x2", "value": "sqrt(x2) + sqrt(1 - x1)"}}
    case = square({"map": ["x1", "x2"], "degree": 2}, 3, pde=conditions)
    assert 0.5 < values(case, [0.0])[0, 0] < 2


def test_a_kink_of_the_map_is_followed_and_a_narrow_notch_is_not_lost_silently():
    kinked = square(
        {"map": ["where(x1 < 0.3, 8 * x1, 2.1 + x1)", "x2"]}, quantities={"A": {"flux": True}}
    )
    found, _, warnings = measured(kinked, [0.0])
    assert found == pytest.approx([3.1], rel=1e-10) and not warnings
    notched = square({"map": ["x1", "x2 * (1 - exp(-((x1 - 0.3) / 1e-4)**2) / 2)"]})
    _, hidden, warnings = measured(notched, [0.0])
    assert np.isinf(hidden).all() and "narrower than a cell near (0.3," in warnings[-1]


def test_ranks_and_groups_agree():
    done = python("-m", "mpi4py", __file__, ranks=2, env={"PYTHONPATH": f"{ROOT}/tests:{ROOT}"})
    assert done.returncode == 0, done.stderr


if __name__ == "__main__":
    given, at = bent("triangle", 1, "lognormal"), points(2, 6)
    given["domain"]["quadrature"], given["pde"]["neumann"] = 4, {"top": "t + x1"}
    given["quantities"] = {name: given["quantities"][name] for name in ("integral", "left")}
    single = values(given, at)
    for group in (1, 2):
        with make_communicators(MPI.COMM_WORLD, group) as ranks:
            inputs = load_inputs(load_case(given, [f"solver.group={group}"]), ranks)
            with open_model(inputs) as shared:
                assert shared.evaluate(at).values == pytest.approx(
                    single, rel=(group - 1) * 1e-9, abs=0
                )
