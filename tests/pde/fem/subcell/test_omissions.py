"""What a mesh cannot represent is warned of, and counted in the error."""

import math
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
from lines import line

import puq_hpc
from puq_hpc.case.load import load_case
from puq_hpc.parallel.communicators import make_communicators
from puq_hpc.pde.fem.discrete import discretise
from puq_hpc.pde.fem.subcell.omissions import omissions_of
from puq_hpc.pde.model import open_problem
from puq_hpc.pipeline.loading import load_inputs, problem_of

WALL = "where(0.3 < x1 < 0.302, 0.0001, 1)"
ACROSS = {"dirichlet": {"left": 1, "right": 0}}
OUT = {"q": {"flux": "right"}}
LOW = {"solver.memory": "260 MB"}
STRIP = {"where": "x1 > 0.999 and 0.25 < x3 < 0.5", "value": 0}
INTERVAL = {"shape": "interval", "cells": 4}
INVERSE = (5 / 6) ** -0.5  # E[1/(1 + Θ)]


def square(cells=8, mean="1", modes=("1",), pde=None, quantities=None, **domain):
    return {
        "domain": {"shape": "square", "cells": cells, **domain},
        "field": {"mean": mean, "modes": list(modes)},
        "pde": pde or {"source": "1"},
        "quantities": quantities or {"q": {"integral": "1"}},
        "rule": {"points": 31},
    }


def best(case, **goal):
    try:
        return puq_hpc.run(case, LOW, **goal)
    except puq_hpc.ToleranceError as error:
        return error.result


def covered(result, name, truth):
    found = result.quantities[name]
    assert abs(found.mean - truth) <= found.total_error


def warnings(case):
    return puq_hpc.run(case).details["warnings"]


@pytest.mark.parametrize("method", ["batched", "plain"])
def test_a_thin_wall_is_counted_and_no_tolerance_is_claimed(method):
    case = square(4, WALL, [f"{WALL} * 0.5"], ACROSS, OUT) | {"solver": {"method": method}}
    result = best(case, tol=5e-2) if method == "batched" else puq_hpc.run(case, errors=True)
    covered(result, "q", 1 / (0.998 + 0.002 / 0.0001))
    assert not result.details.get("tolerance", {}).get("met")
    assert any("field.mean" in text and "near (0.30" in text for text in result.details["warnings"])


def test_a_thin_wall_is_resolved_where_that_is_cheap():
    result = puq_hpc.run(line([f"{WALL} * 0.5"], mean=WALL, pde=ACROSS, quantities=OUT), tol=5e-2)
    covered(result, "q", 1 / 20.998)


def test_a_wall_that_only_clips_some_of_its_cells():
    wall, probe = "where(0.7501 < x1 < 0.7502, 1e-4, 1)", {"q": {"point": [0.25, 0.5]}}
    result = puq_hpc.run(square(8, wall, ["0"], ACROSS, probe), errors=True)
    covered(result, "q", 1 - 0.25 / 1.9999)


def test_a_smooth_layer_is_covered_by_the_measured_errors():
    # By adaptive quadrature of the exact solution in one dimension.
    truth = {"I": 0.489129402, "p": 0.472810556, "fl": 0.94214978, "en": 0.94214978}
    mean = "(1 - 0.99*exp(-((x1 - 0.3)/0.002)^2))"
    modes = [f"{mean} * 0.5*sin(pi*x1)", f"{mean} * 0.2*sin(2*pi*x1)"]
    quantities = {
        "I": {"integral": 1},
        "p": {"point": [0.5]},
        "fl": OUT["q"],
        "en": {"energy": True},
    }
    case = line(modes, mean=mean, cells=16, pde=ACROSS, quantities=quantities)
    for result in (puq_hpc.run(case, errors=True), puq_hpc.run(case, tol=1e-4)):
        for name, value in truth.items():
            covered(result, name, value)


def test_a_wall_in_a_mode_alone():
    case = line(["2.4 * (0.3 < x1 < 0.3001)"], pde=ACROSS, quantities=OUT)
    a = 1 + 2.4 * np.cos(np.pi * (np.arange(500) + 0.5) / 500) / 6**0.5
    covered(puq_hpc.run(case, errors=True), "q", np.mean(1 / (0.9999 + 1e-4 / a)))
    assert "for j = 1" in warnings(case)[0]


def test_a_small_well_meets_a_tolerance_on_its_outflow():
    source = "2 - where(hypot(x1 - 0.412, x2 - 0.537) < 5e-4, 1/(pi*5e-4^2), 0)"
    case = square(4, pde={"source": source}, quantities={"q": {"flux": True}})
    result = puq_hpc.run(case, tol=1e-3)
    assert result.quantities["q"].mean == pytest.approx(1, abs=1e-6)
    assert result.quantities["q"].skewness is None


def test_the_energy_of_a_well_beside_a_node():
    at, width = 0.5004, 1e-4
    source = f"(abs(x1 - {at}) < {width / 2}) / {width}"
    case = line(["1"], pde={"source": source}, quantities={"q": {"energy": True}})
    covered(puq_hpc.run(case, errors=True), "q", (at * (1 - at) - width / 6) * INVERSE)


def test_a_probe_that_no_free_node_reaches():
    case, truth = square(quantities={"q": {"point": [0.98, 0.01]}}), 5.4990395e-4  # Fourier series
    assert "every node of the cell at (0.98, 0.01)" in warnings(case)[0]
    covered(puq_hpc.run(case, errors=True), "q", truth)
    result = best(case, tol=1e-3)
    covered(result, "q", truth)
    assert not result.details["tolerance"]["met"]


def test_a_probe_on_the_dirichlet_boundary_is_exact():
    case = square(quantities={"q": {"point": [1, 0.01]}})
    result = puq_hpc.run(case, atol=1e-9)
    assert (result.quantities["q"].mean, result.details["warnings"]) == (0, [])


def test_a_mesh_with_no_free_node():
    assert "no node of the mesh is free" in warnings(square(1))[0]
    covered(puq_hpc.run(square(1), tol=0.1), "q", 0.03514425374 * INVERSE)


def test_a_flux_through_a_part_that_ends_within_facets():
    # The ends lie so near to nodes that several meshes take the same facets.
    outlet = {"q": {"flux": True, "where": "x1 > 1 - 1e-9 and 0.499 < x2 < 0.752"}}
    case = square(4, pde=ACROSS, quantities=outlet)
    assert "they measure 0.25, and the part itself 0.253" in warnings(case)[0]
    result = best(case, tol=1e-3)
    covered(result, "q", 0.253)
    assert not result.details["tolerance"]["met"]


def test_a_dirichlet_part_that_the_facets_lose_has_an_unknown_error():
    part = {"where": "x1 < 1e-9 or (x2 < 1e-9 and 0.6001 < x1 < 0.6002)", "value": 1}
    case = square(4, pde={"dirichlet": [part, {"tags": "right", "value": 0}]}, quantities=OUT)
    result = puq_hpc.run(case, errors=True)
    assert result.quantities["q"].total_error is result.details["errors"]["q"]["mesh"] is None
    assert "near (0.600" in result.details["warnings"][0]


def test_a_narrow_dirichlet_piece_around_a_node_is_not_taken_for_the_end_of_a_part():
    part = {"where": "x2 < 1e-9 or (x2 > 1 - 1e-9 and abs(x1 - 0.5) < 1e-4)", "value": 0}
    result = puq_hpc.run(square(pde={"source": 1, "dirichlet": [part]}), errors=True)
    assert result.quantities["q"].total_error is None
    assert "near (0.5" in result.details["warnings"][0].replace("0.4999", "0.5")


@pytest.mark.parametrize(("value", "flux"), [("2 + cos(64*pi*x1)", 2), ("sin(32*pi*x1)^2", 0.5)])
def test_dirichlet_values_that_every_mesh_aliases(value, flux):
    pde, quantities = {"dirichlet": {"top": value, "bottom": 0}}, {"q": {"flux": "bottom"}}
    covered(puq_hpc.run(square(pde=pde, quantities=quantities), errors=True), "q", flux)


def test_a_slight_ripple_on_a_steep_mean():
    x = (np.arange(2**20) + 0.5) / 2**20
    flux = 1 / np.mean(np.exp(-8 * x) / (1 + 0.03 * np.sin(1024 * np.pi * x)))
    mean = "exp(8*x1) * (1 + 0.03*sin(1024*pi*x1))"
    result = puq_hpc.run(line(["0"], mean=mean, pde=ACROSS, quantities=OUT), tol=1e-4)
    assert result.quantities["q"].mean == pytest.approx(flux, rel=1e-4)


def test_a_peak_in_the_dirichlet_values():
    peak = "exp(-((x2 - 0.3)/1e-3)^2)"
    case = square(4, pde={"dirichlet": {"left": peak, "right": 0}}, quantities=OUT)
    result = puq_hpc.run(case, errors=True)
    covered(result, "q", 1e-3 * math.pi**0.5)  # the flux is the mean value on the left
    assert "near (0, 0.3)" in result.details["warnings"][0]


@pytest.mark.parametrize(
    "case",
    [
        square(mean="1 + (x1 > 0.3)", modes=["0.5 * (hypot(x1 - 0.5, x2 - 0.5) < 0.3)"]),
        square(pde={"source": "abs(x1 - 0.3) + exp(-20 * (x2 - 0.5)^2)"}),
        square(pde={"source": 1, "dirichlet": [{"where": "x1 < 1e-9", "value": 0}]}),
        square(pde={"source": 1, "dirichlet": [{"where": "x1 < 1e-3", "value": 0}]}),
        square(quantities={"q": {"flux": True, "where": "x1 > 0.999"}}),
        square(4, shape="cube", pde={"source": 1, "dirichlet": [STRIP]}),
        square(pde=ACROSS, quantities={"q": {"flux": True, "where": "x1 > 0.99"}}),
        square(
            pde={
                "dirichlet": {"right": 0},
                "neumann": {"where": "x1 == 0 and x2 > 0.3", "value": 1},
            }
        ),
    ],
)
def test_ordinary_jumps_and_parts_raise_no_alarm(case):
    assert warnings(case) == []


def test_a_test_that_holds_on_the_curve_of_a_round_boundary(tmp_path):
    import meshio

    angles = 2 * np.pi * np.arange(12) / 12
    nodes = np.r_[np.c_[np.cos(angles), np.sin(angles), 0 * angles], [[0, 0, 0]]]
    cells = [[i, (i + 1) % 12, 12] for i in range(12)]
    meshio.write_points_cells(tmp_path / "disc.xdmf", nodes, [("triangle", np.array(cells))])
    case = square() | {"domain": {"mesh": str(tmp_path / "disc.xdmf"), "degree": 2}}
    rim = [{"where": "hypot(x1, x2) > 0.999", "value": 0}]
    assert warnings(case | {"pde": {"source": 1, "dirichlet": rim}}) == []

    result = puq_hpc.run(case, tol=1e-2)
    disc, found = np.pi / 8 * INVERSE, result.quantities["q"].mean
    assert result.details["errors"]["q"]["shape"] == pytest.approx(disc - found, rel=0.15)
    assert "for the meshed shape" in result.details["notes"][0]
    assert "the tolerance holds for the meshed shape" in result.details["warnings"][0]


def test_the_first_releases_integration_of_a_neumann_part_is_warned_of():
    neumann = {"where": "x1 < 1e-9 and 0.43 < x2 < 0.57", "value": 1}
    case = square(16, pde={"dirichlet": {"right": 0}, "neumann": neumann}, quantities=OUT)
    with make_communicators(MPI.COMM_SELF) as comms:
        problem = replace(problem_of(load_inputs(load_case(case), comms)), subdivide=False)
        found = omissions_of(problem, discretise(problem, comms)).warnings
    assert "they measure 0.125, and the part itself 0.14" in found[0] and "--overwrite" in found[1]


def hidden(case):
    """Return the quantities at y = 0, their hidden errors, and the warnings."""
    with make_communicators(MPI.COMM_SELF) as comms:
        loaded = load_inputs(load_case(case), comms)
        problem = replace(problem_of(loaded), measured=True)
        with open_problem(problem, loaded.case.solver, comms) as model:
            found = model.evaluate(np.zeros((1, 1))).values[0]
            return found, model.hidden_error, " ".join(model.omissions.warnings)


def test_a_wall_in_the_tensor_is_counted():
    case = square(4, pde=ACROSS, quantities=OUT)
    case["field"]["tensor"] = [WALL, "3"]
    found, error, said = hidden(case)
    assert abs(found[0] - 1 / 20.998) <= error[0] < 100
    assert "field.tensor: has a feature narrower than a cell near (0.30" in said


def test_a_narrow_drain_keeps_its_integral_and_is_counted():
    # With a drain of strength s at x, u(x) = (1 − x)/(1 + s x (1 − x)).
    drain = "20 * exp(-((x1 - 0.4) / 1e-7)^2) / (1e-7 * sqrt(pi))"
    pde, at_drain = ACROSS | {"reaction": drain}, 0.6 / (1 + 20 * 0.24)
    found, error, said = hidden(line(["1"], pde=pde, quantities=OUT) | {"domain": INTERVAL})
    assert 1e-3 < abs(found[0] - at_drain / 0.6) <= error[0] < 5
    assert "pde.reaction: has a feature narrower than a cell near (0." in said
    fitted = line(["1"], pde=pde, quantities=OUT) | {"domain": INTERVAL | {"cells": 5}}
    assert hidden(fitted)[0] == pytest.approx(at_drain / 0.6, rel=1e-5)


def test_a_narrow_transfer_is_warned_of():
    robin = {"right": {"transfer": "where(abs(x2 - 0.4) < 1e-4, 1, 0)", "value": 0}}
    found, error, said = hidden(
        square(4, pde={"dirichlet": {"left": 1}, "robin": robin}, quantities=OUT)
    )
    assert found[0] == pytest.approx(2e-4, rel=1e-3) and 0 < error[0] < 1e-5
    assert "transfer: has a feature narrower than a cell near (1, 0.4" in said


def test_a_wall_that_vanishes_at_the_parameters_centre_is_counted():
    case = square(4, "where(0.3 < x1 < 0.302, k, 1)", ["0"], ACROSS, OUT)
    case["parameters"] = {"k": {"law": "lognormal", "median": 1, "sigma": 3}}
    _, error, said = hidden(case)
    assert error[0] > 0.002 * math.exp(2.4) and "field.mean: has a feature narrower" in said
