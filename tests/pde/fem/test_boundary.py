"""Conditions and regions, on problems whose solution is linear or quadratic by pieces."""

import meshio
import numpy as np
import pytest
from solving import model_of, paper, values

from puq_hpc import InputError
from puq_hpc.mesh.shapes import unit_mesh

ZERO = np.zeros(1)


def case(pde, domain=None, mean="2", **quantities):
    return {
        "domain": domain or {"shape": "square", "cells": 4, "degree": 2},
        "field": {"mean": mean, "modes": ["0.1"]},
        "pde": pde,
        "quantities": quantities or {"p": {"point": [0.3, 0.6]}},
    }


@pytest.fixture
def layers(tmp_path):
    """A square whose left half is clay and whose right half is sand, with a line between."""
    mesh = unit_mesh(2, 4)
    region = 1 + (mesh.nodes[mesh.cells].mean(axis=1)[:, 0] > 0.5)
    middle = np.flatnonzero(mesh.nodes[:, 0] == 0.5)
    middle = middle[np.argsort(mesh.nodes[middle, 1])]
    lines = np.vstack([mesh.facets[1], mesh.facets[2], np.column_stack([middle[:-1], middle[1:]])])
    tags = [np.repeat([11, 12, 13], 4), region]
    names = {"clay": [1, 2], "sand": [2, 2], "west": [11, 1], "east": [12, 1], "ditch": [13, 1]}
    meshio.Mesh(
        mesh.nodes,
        [("line", lines), ("triangle", mesh.cells)],
        cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags},
        field_data={name: np.array(entry) for name, entry in names.items()},
    ).write(tmp_path / "layers.msh", "gmsh22")
    return {"mesh": str(tmp_path / "layers.msh"), "degree": 2}


@pytest.mark.parametrize(
    "dirichlet",
    [
        {"left": 1, "right": 3},
        {"1": 1, "2": 3},
        [{"where": "x1 < 1e-9", "value": 1}, {"where": "x1 == 1", "value": 3}],
        "1 + 2*x1",
    ],
)
def test_a_part_is_chosen_by_name_number_or_test(dirichlet):
    assert values(case({"source": 0, "dirichlet": dirichlet}), ZERO)[0] == pytest.approx([1.6])


def test_without_dirichlet_data_u_is_zero_where_no_neumann_condition_holds():
    pde = {"source": 0, "neumann": {"right": 4, "top": 0, "bottom": 0}}
    assert values(case(pde), ZERO)[0] == pytest.approx([0.6], rel=1e-12)


def test_layers_in_series(layers):
    pde = {"source": 0, "dirichlet": {"west": 1, "east": 0}}
    quantities = {"out": {"flux": "east"}, "sand": {"integral": 1, "tags": "sand"}}
    found = values(case(pde, layers, {"clay": 1, "sand": 9}, **quantities), ZERO)[0]
    # The harmonic mean, and u = 0.1 between.
    assert found == pytest.approx([1.8, 0.025], rel=1e-11, abs=0)


def test_a_source_in_one_region_drains_into_an_inner_line(layers):
    pde = {"source": {"clay": 4}, "dirichlet": {"ditch": 0}}
    found = values(case(pde, layers, out={"flux": "ditch"}, p={"point": [0, 0.3]}), ZERO)[0]
    assert found == pytest.approx([2, 0.25], rel=1e-11)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"pde": {"source": 1, "neumann": 0}}, "no part of the boundary has a Dirichlet"),
        ({"pde": {"dirichlet": {"wets": 1}}}, "wets.*west"),
        ({"pde": {"dirichlet": [{"where": "x1 > 2", "value": 1}]}}, "selects no part"),
        ({"pde": {"dirichlet": {"west": 1}, "neumann": {"11": 1}}}, "shares part"),
        ({"pde": {"source": 1, "neumann": {"ditch": 1}}}, "inside the domain"),
        ({"pde": {"dirichlet": "log(x1)"}}, r"pde.dirichlet.*infinite at \(0, "),
        ({"pde": {"source": 1, "neumann": {"east": "sqrt(-x1)"}}}, "pde.neumann.*NaN"),
        ({"pde": {"source": "sqrt(x1 - 0.5)"}}, "pde.source: is NaN"),
        ({"pde": {"source": "x3"}}, "uses x3, but the domain has 2"),
        ({"quantities": {"q": {"flux": "ditch"}}}, "no outward direction"),
        ({"quantities": {"q": {"point": [2, 0]}}}, "outside the mesh"),
        ({"field": {"mean": {"clay": 1}, "modes": [0]}}, "no value on 16 cells.*sand"),
        ({"field": {"mean": {"clay": 1, "1": 2, "sand": 1}, "modes": [0]}}, "share cells"),
    ],
)
def test_what_does_not_fit_the_mesh_is_refused(layers, changes, words):
    with pytest.raises(InputError, match=words):
        values(case({"source": 1}, layers) | changes, ZERO)


def test_a_piece_without_a_dirichlet_part_is_refused(tmp_path):
    mesh = unit_mesh(2, 2)
    nodes = np.vstack([mesh.nodes, mesh.nodes + np.array([2, 0])])
    cells = np.vstack([mesh.cells, mesh.cells + len(mesh.nodes)])
    meshio.Mesh(nodes, [("triangle", cells)]).write(tmp_path / "two.xdmf")
    pde = {"source": 1, "dirichlet": [{"where": "x1 < 1e-9", "value": 0}]}
    with pytest.raises(InputError, match=r"2 separate pieces, and the one at \(2, 0\)"):
        values(paper(domain={"mesh": str(tmp_path / "two.xdmf")}, pde=pde), ZERO)


@pytest.mark.parametrize(("model", "centre"), [("lognormal", "median"), ("periodic", "mean")])
def test_random_materials_in_series_with_a_random_transfer(layers, model, centre):
    robin = {"east": {"transfer": "h", "value": 0}}
    given = case({"dirichlet": {"west": 1}, "robin": robin}, layers, out={"flux": "east"})
    given["parameters"] = {name: {"law": "lognormal", "median": 1, "sigma": 1} for name in "csh"}
    tensor = {"sand": ["2", "h"]}
    given["field"] = {"model": model, centre: {"clay": "c / 1e4", "rest": "s"}, "tensor": tensor}
    thetas = np.array([[8.0, -8, 1], [-3, 2, -8]])
    clay, sand, transfer = np.exp(thetas.T)
    with model_of(given) as opened:
        found = opened.solver.solve(thetas).values[:, 0]
    assert found == pytest.approx(1 / (5e3 / clay + 0.25 / sand + 1 / transfer), rel=1e-8, abs=0)
