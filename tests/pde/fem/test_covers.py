"""A condition for the whole boundary holds on exactly what the others leave of it."""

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
