"""What is drawn of meshes and fields."""

import re

import numpy as np
import pytest

from puq_hpc.analysis.records import Sobol
from puq_hpc.case.load import load_case
from puq_hpc.mesh.shapes import unit_mesh
from puq_hpc.parallel.communicators import make_communicators
from puq_hpc.pipeline.loading import load_inputs
from puq_hpc.report.page.field_pictures import coefficient_pictures
from puq_hpc.report.page.findings import _bars
from puq_hpc.report.page.mesh_pictures import mesh_view
from puq_hpc.report.raster import rasterise
from puq_hpc.report.solution_fields import _write_vtu, read_fields


def case_of(shape, **tables):
    usual = {"field": {"mean": 1, "modes": ["0.1"]}, "pde": {"source": 1}}
    probe = {"q": {"integral": 1}}
    return load_case({"domain": {"shape": shape, "cells": 4}, "quantities": probe} | usual | tables)


def test_each_facet_of_a_cube_is_shown_under_the_condition_that_holds_there():
    pde = {"dirichlet": [{"where": "x1 < 1e-9 and x2 <= 0.5", "value": 1}], "neumann": {"top": 2}}
    mesh = unit_mesh(3, 4, tensor=True)
    view = mesh_view(case_of("cube", pde=pde), mesh, rasterise(mesh, 10))
    closed = "a ∂u/∂n = 0"
    assert [(part.name[:5], part.note, len(part.members)) for part in view.boundary] == [
        ("where", "u = 1", 8),
        ("top", "a ∂u/∂n = 2", 16),
        ("left", closed, 8),
        *((name, closed, 16) for name in ("right", "botto", "front", "back")),
    ]


def test_a_logarithmic_field_is_drawn_as_its_measurement_leaves_it(tmp_path):
    """With log a = Θ1 + x Θ2 and log a(0) = 1, log a = 1 + x Θ2."""
    (tmp_path / "wells.csv").write_text(f"0,{np.e}\n")
    field = {"model": "lognormal", "median": 1, "modes": ["1", "x1"]}
    case = case_of("interval", field=field | {"measurements": tmp_path / "wells.csv"})
    with make_communicators() as comms:
        loaded = load_inputs(case, comms)
        median, deviation = coefficient_pictures(loaded, loaded.mesh)
    assert median.alt.endswith("log scale: from 2.72 to 2.72.")
    ends = re.fullmatch(r"Standard deviation of log a: from (\S+) to (\S+)\.", deviation.alt)
    assert list(map(float, ends.groups())) == pytest.approx([0, 1], abs=1e-3)


@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize("tensor", [False, True])
def test_stored_fields_read_back_as_the_same_functions(dimension, tensor, tmp_path):
    mesh, slope = unit_mesh(dimension, 2, tensor), np.arange(1.0, dimension + 1)
    values = {"mean": mesh.nodes @ slope, "standard_deviation": mesh.nodes.prod(axis=1)}
    _write_vtu(tmp_path / "fields.vtu", mesh, values)
    read, rows = read_fields(tmp_path / "fields.vtu")
    old, new = rasterise(mesh, 9), rasterise(read, 9)
    assert np.allclose(new.interpolate(read, rows), old.interpolate(mesh, values.values()))


def test_the_parameters_without_a_bar_get_a_true_limit():
    shares = tuple(0.5 ** np.arange(20, 0, -1))
    bars, (count, limit) = _bars(
        Sobol(tuple(map(str, range(20))), shares, shares, *[(0,) * 20] * 2)
    )
    assert [bar.parameter for bar in bars] == [str(j) for j in range(19, 11, -1)]
    assert count == 12 and sum(shares[:12]) <= float(limit) < 1.1 * sum(shares[:12])
