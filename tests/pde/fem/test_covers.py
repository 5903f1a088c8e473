"""Conditions that meet within a facet divide it, or the run says that they cannot."""

import pytest
from solving import values

import puq_hpc

TOP = "x2 > 1 - 1e-9 and "
METHODS = ["solver.method=batched", "solver.method=plain"]


def case(**conditions):
    return {
        "domain": {"shape": "square", "cells": 4},
        "field": {"mean": "1", "modes": ["0.1 * x1"]},
        "pde": {"source": 0, "dirichlet": {"bottom": 0}, **conditions},
        "quantities": {"out": {"flux": "bottom"}, "p": {"point": [0.3, 0.9]}},
        "rule": {"points": 17},
    }


def inflows(*parts):
    """Return the case with an inflow of 1 on all but some parts of the top."""
    return case(neumann=[*({"where": TOP + t, "value": v} for t, v in parts), {"value": 1}])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("parts", "flux"),
    [
        ([("x1 < 0.257", 0)], 2.743),
        ([("x1 < 0.3", 1)], 3),
        ([("x1 < 0.45", 1)], 3),
        ([("0.26 < x1 < 0.37", 0)], 2.89),
        ([("x1 < 0.3", 2), ("x1 > 0.42", 0)], 2.72),
        ([("x1 < 0.36", 10), ("x1 > 0.27", 100)], 77.7),  # the second takes the facet
        ([("x1 < 0.51", 10), ("x1 > 0.49", 100)], 57),
        ([("x1 < 0.32", 10), ("0.3 < x1 < 0.35", 100)], 8.85),  # neither does
    ],
)
def test_what_flows_in_flows_out(parts, flux, method):
    assert values(inflows(*parts), [0.2], method)[0, 0] == pytest.approx(flux, rel=1e-9)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("end", [0.3, 0.45])
def test_a_robin_part_is_like_a_transfer_that_jumps(end, method):
    test = f"{TOP}x1 < {end}"
    part, rest = {"where": test, "transfer": 5, "value": 2}, {"transfer": 1, "value": 2}
    for parted, transfer in (
        (case(robin=[part, rest]), 5),
        (case(robin=[rest], neumann=[{"where": test, "value": 0}]), 0),
    ):
        whole = case(robin=rest | {"transfer": f"where({test}, {transfer}, 1)"})
        assert values(parted, [0.2], method) == pytest.approx(values(whole, [0.2]), rel=1e-8)


@pytest.mark.parametrize("method", METHODS)
def test_the_inflow_of_a_random_domain(method):
    given = inflows(("x1 < 0.3", 0))
    given["parameters"] = {"t": {"law": "uniform", "low": 0, "high": 1}}
    given["domain"]["map"] = ["x1", "x2 * (1 + t)"]
    assert values(given, [0, 0], method)[0, 0] == pytest.approx(2 * 1.5 + 0.7, rel=1e-9)


def test_a_tolerance_is_met_without_a_warning():
    given = inflows(("x1 < 0.257", 0))
    del given["quantities"]["p"]
    result = puq_hpc.run(given, tol=1e-4)
    assert result.quantities["out"].mean == pytest.approx(2.743, rel=1e-9)
    assert result.details["warnings"] == []


def balance(test, inside, outside, **domain):
    """Return a case in which ∫u is the inflow, on any mesh."""
    parts = [{"where": test, "value": inside}, {"value": outside}]
    given = case(neumann=parts, dirichlet=[], reaction=1) | {"quantities": {"q": {"integral": 1}}}
    given["domain"] |= domain
    return given


def test_a_patch_beside_a_corner_is_no_sliver_of_the_next_side():
    spot = f"{TOP}0.3 < x1 < 0.33 and 0.3 < x3 < 0.33"
    cube = {"shape": "cube", "cell": "hexahedron", "cells": 2}
    given = balance(f"x1 < 1e-9 or ({spot})", "1 + 1000*x1", 0, **cube)
    assert values(given, [0])[0, 0] == pytest.approx(1 + 0.0009 * 316, rel=1e-6)
    test = f"(x1 < 1e-9 and abs(x2 - 0.875) < 0.0015) or ({TOP}abs(x1 - 0.2) < 0.0015)"
    assert values(balance(test, 1000, 0), [0])[0, 0] == pytest.approx(6, rel=1e-6)


def test_a_small_rest_beside_a_corner():
    given = balance(f"not ({TOP}x1 < 0.122)", 0, 100, cells=8)
    assert values(given, [0])[0, 0] == pytest.approx(12.2, rel=1e-6)
    cube = {"shape": "cube", "cell": "hexahedron", "cells": 4}
    given = balance(f"not ({TOP}x1 < 0.16 and 0.25 <= x3 <= 0.5)", 0, 100, **cube)
    assert values(given, [0])[0, 0] == pytest.approx(4, rel=1e-6)


@pytest.mark.parametrize(
    ("given", "inflow"),
    [
        (balance("x1 < 0.01 or x2 < 1e-9", 1, 0), 2.01),
        (balance("x1 < 0.0025 and x2 > 0.9", 1, 0, cells=10), 0.1025),
        (balance(lambda x: (x[1] > 1 - 1e-9) & (x[0] < 0.26), 10, 1), 6.34),
    ],
)
def test_a_facet_that_stays_whole_is_warned_of_and_counted(given, inflow):
    result = puq_hpc.run(given, errors=True)
    assert any("whole facets are taken" in text for text in result.details["warnings"])
    assert abs(result.quantities["q"].mean - inflow) <= result.quantities["q"].total_error


def test_a_function_that_fits_the_facets_raises_no_alarm():
    result = puq_hpc.run(balance(lambda x: x[0] > 0.999, 10, 1), tol=1e-4)
    assert result.quantities["q"].mean == pytest.approx(13) and not result.details["warnings"]
