"""Sources, weights and coefficients keep their integrals and extremes, however narrow."""

import math
from dataclasses import replace

import numpy as np
import pytest
from solving import DIMENSIONS, SHAPES, model_of, values

from puq_hpc import InputError
from puq_hpc.expressions.formulas import formula
from puq_hpc.mesh.geometry import determinants
from puq_hpc.mesh.shapes import unit_mesh
from puq_hpc.pde.fem.cell_functions import cell_function
from puq_hpc.pde.fem.subcell.cuts import cut_cells
from puq_hpc.pde.fem.subcell.search import CellSearch
from puq_hpc.problem import Piecewise

PI = math.pi
DISC = "((x1 - 0.312)^2 + (x2 - 0.637)^2)"
BALL = f"({DISC} + (x3 - 0.41)^2)"


def case(cell, cells=3, mean="1", modes=("0.1",), quantities=None, **pde):
    return {
        "domain": SHAPES[cell] | {"cells": cells},
        "field": {"mean": mean, "modes": list(modes)},
        "pde": pde or {"source": "1"},
        "quantities": quantities or {"q": {"flux": True}},
    }


@pytest.mark.parametrize(
    ("cell", "source", "integral", "accuracy"),
    [
        *((cell, "0.3 < x1 < 0.3001", 1e-4, 1e-10) for cell in SHAPES),
        *((cell, "exp(-((x1 - 0.3)/1e-4)^2)", 1e-4 * PI**0.5, 1e-10) for cell in SHAPES),
        ("interval", "(x1 - 0.3)^2 < 1e-8", 2e-4, 1e-10),
        ("interval", "1 + cos(2048*pi*x1)", 1.0, 1e-10),
        ("interval", "((((((1 - (x1 - 0.3)^2)^8)^8)^8)^8)^8)^8", PI**0.5 / 512, 2e-6),
        ("interval", "10^where(0.3 < x1 < 0.3001, -17, -26)", 1e-21 + 0.9999e-26, 1e-10),
        ("interval", "1/sqrt(abs(x1 - 0.36))", 2.8, 1e-6),
        ("triangle", f"{DISC} < 1e-8", PI * 1e-8, 1e-7),
        ("triangle", "abs(x1 + x2 - 0.93) < 5e-5", 0.93e-4, 1e-10),
        ("triangle", f"abs(sqrt({DISC}) - 0.3) < 5e-5", 0.6e-4 * PI, 1e-7),
        ("quadrilateral", f"exp(-{DISC}/1e-8)", PI * 1e-8, 1e-10),
        ("tetrahedron", f"{BALL} < 1e-8", 4e-12 / 3 * PI, 1e-4),
        ("tetrahedron", f"exp(-{DISC}/1e-8)", PI * 1e-8, 1e-8),
        ("hexahedron", "max(abs(x1 - 0.3), abs(x2 - 0.4), abs(x3 - 0.7)) < 1e-4", 8e-12, 1e-10),
    ],
)
def test_the_outflow_is_the_integral_of_a_narrow_source(cell, source, integral, accuracy):
    found = values(case(cell, 2, source=f"({source}) / {integral!r}"), [0.2])
    assert found.item() == pytest.approx(1, abs=accuracy)


def test_a_narrow_weight_gives_the_point_value():
    weight = {"integral": "1e8", "where": "max(abs(x1 - 0.31), abs(x2 - 0.52)) < 5e-5"}
    quantities = {"weight": weight, "point": {"point": [0.31, 0.52]}}
    found = values(case("triangle", 4, quantities=quantities), [0.2])[0]
    assert found[0] == pytest.approx(found[1], rel=1e-10)


@pytest.mark.parametrize("order", [1, 2])
def test_a_disc_keeps_its_area_in_bent_cells(order):
    mesh = unit_mesh(2, 3, True)
    if order == 2:
        corners = mesh.nodes[mesh.cells]
        middles = [
            corners[:, list(map(int, ends))].mean(axis=1)
            for ends in ("01", "02", "13", "23", "0123")
        ]
        nodes = np.concatenate([corners, np.stack(middles, axis=1)], axis=1).reshape(-1, 2)
        mesh = replace(mesh, order=2, nodes=nodes, cells=np.arange(len(nodes)).reshape(-1, 9))
    mesh = replace(mesh, nodes=mesh.nodes + 0.08 * np.sin(5 * mesh.nodes[:, ::-1] + 3 * mesh.nodes))

    def areas(cells, reference, inside):
        return [
            inside
            * [determinants(mesh, at, [c])[0] for c, at in zip(cells, reference, strict=True)]
        ]

    disc = cell_function(Piecewise("f", (), formula(f"{DISC} < 1e-8", "f")), mesh)
    cut = cut_cells(disc, 0, CellSearch(mesh), 4, further=areas)
    assert np.abs(cut.further[:, 0]).sum() == pytest.approx(PI * 1e-8, rel=1e-4)


def test_what_the_budget_leaves_is_counted_as_doubt():
    mesh = unit_mesh(2, 1)
    board = cell_function(
        Piecewise("f", (), formula("sin(3000*x1) * sin(3000*x2) > 0.5", "f")), mesh
    )
    assert cut_cells(board, 0, CellSearch(mesh), 0).doubt.min() > 0.1


@pytest.mark.parametrize(
    ("cell", "where", "value", "inflow"),
    [
        ("triangle", "0.43 < x2 < 0.57", "1", 0.14),
        ("triangle", "0.4301 < x2 < 0.4302", "x2", 0.43015e-4),
        ("quadrilateral", "1", "exp(-((x2 - 0.3)/1e-4)^2)", 1e-4 * PI**0.5),
        ("tetrahedron", "hypot(x2 - 0.3, x3 - 0.6) < 1e-4", "1", PI * 1e-8),
        ("hexahedron", "x2 + x3 < 0.77", "1", 0.77**2 / 2),
    ],
)
def test_a_neumann_part_keeps_its_inflow(cell, where, value, inflow):
    neumann = [{"where": f"x1 < 1e-9 and {where}", "value": value}]
    quantities = {"out": {"flux": "right"}, "half": {"flux": True, "where": "x1 < 1e-9"}}
    given = case(cell, quantities=quantities, dirichlet={"right": 0}, neumann=neumann)
    assert values(given, [0.2])[0] == pytest.approx([inflow, -inflow], rel=1e-6, abs=0)


def test_a_flux_takes_its_own_part_of_a_neumann_facet():
    quantities = {"q": {"flux": True, "where": "x1 < 1e-9 and 0.1 < x2 < 0.6"}}
    given = case("triangle", quantities=quantities, dirichlet={"right": 0}, neumann={"left": "x2"})
    assert values(given, [0.2]).item() == pytest.approx(-0.175, rel=1e-12, abs=0)


def test_a_dirichlet_part_within_one_facet_is_refused_with_its_place():
    part = {"where": "x1 < 1e-9 and 0.4301 < x2 < 0.4302", "value": 1}
    with pytest.raises(InputError, match=r"near \(0, 0\.430[12]\) is smaller than a facet"):
        values(case("triangle", dirichlet=[part, {"tags": "right", "value": 0}]), [0.2])


@pytest.mark.parametrize("cell", ["interval", "quadrilateral", "tetrahedron"])
@pytest.mark.parametrize("profile", ["({} < 1e-8)", "exp(-{}/1e-8)"])
def test_a_min_is_found_within_a_narrow_dip(cell, profile):
    dip = profile.format(("(x1 - 0.312)^2", DISC, BALL)[DIMENSIONS[cell] - 1])
    with model_of(case(cell, 2, mean=f"1 - 0.999*{dip}", modes=[f"0.001*{dip}"])) as model:
        assert model.bounds.a_min == pytest.approx(0.001 * (1 - 6**-0.5), rel=1e-3)


@pytest.mark.parametrize(
    "modes",
    [
        ["3 * (0.3 < x1 < 0.3001)"],
        ["2 * (x1 < 0.3001)", "2 * (x1 > 0.3)"],
        ["2 * (abs(x1 - 0.3) < 1e-4)", "2 * (abs(x2 - 0.61) < 1e-4)"],
    ],
    ids=["a wall", "where two modes overlap", "where two walls cross"],
)
def test_a_coefficient_that_is_negative_in_a_thin_layer_is_refused(modes):
    with pytest.raises(InputError, match=r"can fall to -0\.\d+ near \(0\.30, "):
        values(case("triangle", modes=modes), [0.2])


@pytest.mark.parametrize(
    ("mean", "mode", "a_min"),
    [
        (f"({DISC} < 0.09) + 10*({DISC} > 0.09)", "0", 1),
        (f"where(sqrt({DISC}) < 0.31, 10, 1)", f"10*({DISC} < 0.31^2)", 1),
        ("where(x1 > 0, (1 - cos(x1))/x1^2, 0.5)", "0", 1 - math.cos(1)),
        ("1 + sqrt(x1^2 + x2^2 - 0.6*x1 - 0.8*x2 + 0.25)", "0", 1),
    ],
)
def test_rounding_at_an_interface_or_a_pole_is_no_dip(mean, mode, a_min):
    with model_of(case("triangle", 8, mean=mean, modes=[mode])) as model:
        assert model.bounds.a_min == pytest.approx(a_min, rel=1e-4)
