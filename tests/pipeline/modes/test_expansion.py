import json
from dataclasses import replace

import numpy as np
import pytest
from launching import EXAMPLES, python
from meshing import every_cell, sample_mesh

from puq_hpc.case.load import load_case
from puq_hpc.mesh.refine import refine
from puq_hpc.mesh.shapes import unit_mesh
from puq_hpc.parallel.communicators import world
from puq_hpc.pipeline.modes.covariance import even_quadrature
from puq_hpc.pipeline.modes.expansion import field_modes
from puq_hpc.support.errors import InputError

PAPER = EXAMPLES / "paper.toml"


def modes_of(mesh, **field):
    return field_modes(load_case(PAPER, {"field": field}), mesh, world())


def test_formulas_serve_every_mesh():
    mesh = unit_mesh(2, 2)
    modes = modes_of(mesh)
    assert modes.count == len(modes.on(refine(mesh), 1).terms) == 100 and modes.digest == ""


def test_a_file_gives_the_same_functions_on_refined_meshes(tmp_path):
    mesh, path = unit_mesh(2, 3), tmp_path / "modes.npy"
    fine = refine(refine(mesh))
    np.save(path, mesh.nodes)
    at_nodes = modes_of(mesh, modes_file=path)
    assert at_nodes.on(fine, 2).values == pytest.approx(fine.nodes.T)
    np.save(path, np.arange(18))
    on_cells = modes_of(mesh, modes_file=path)
    assert on_cells.on(fine, 2).values.tolist() == [[cell // 16 for cell in range(288)]]
    assert on_cells.digest != at_nodes.digest and on_cells.details.at == "cells"
    with pytest.raises(InputError, match=r"paper.toml: field.modes_file: .*modes.npy: has 1 row"):
        modes_of(fine, modes_file=path)


@every_cell
def test_the_quadrature_is_dense_and_right_on_curved_cells(cell):
    points, weights = even_quadrature(sample_mesh(cell, 1 if cell == "interval" else 2))
    assert weights.max() < 1e-4
    assert weights @ points[:, 0] ** 2 == pytest.approx(1 / 3)


def test_a_coarse_graded_mesh_has_exact_eigenvalues_and_a_warning(caplog):
    mesh = unit_mesh(1, 3)
    mesh = replace(mesh, nodes=mesh.nodes**4)
    modes = modes_of(mesh, covariance="exponential", variance=1, length=1, terms=4)
    omega = np.array([1.3065423742, 3.6731944063, 6.5846200426, 9.6316846357])
    assert omega + 2 * np.arctan(omega) == pytest.approx(np.pi * np.arange(1, 5))
    details = json.loads(json.dumps(modes.details.to_json()))
    assert details["eigenvalues"] == pytest.approx(2 / (1 + omega**2), rel=1e-5)
    finer = modes.on(refine(mesh), 1).values
    assert not caplog.records
    assert modes.on(mesh, 0).values == pytest.approx(finer[:, :4])
    assert "too coarse for these modes" in caplog.text


def test_an_expression_is_refused_by_its_key():
    with pytest.raises(InputError, match=r"paper.toml: field.covariance: it uses coordinate 2"):
        modes_of(unit_mesh(1, 3), covariance="min(x2, y2)")


SCRIPT = """
import hashlib, sys
import numpy as np
from puq_hpc.case.load import load_case
from puq_hpc.mesh.shapes import unit_mesh
from puq_hpc.parallel.communicators import world
from puq_hpc.pipeline.modes.expansion import field_modes

field = {"covariance": lambda x, y: 1 + x[0] * y[0] + (x[1] * y[1]) ** 2, "terms": 3}
mesh = unit_mesh(2, 100)
values = field_modes(load_case(sys.argv[1], {"field": field}), mesh, world()).on(mesh, 0).values
x, y = mesh.nodes.T
assert np.allclose((values**2).sum(axis=0) / 12, 1 + x**2 + y**4)
digests = set(world().allgather(hashlib.sha256(values).hexdigest()))
if world().rank == 0:
    print(*digests)
"""


def test_the_bits_are_the_same_on_any_number_of_ranks():
    serial, shared = (python("-c", SCRIPT, PAPER, ranks=n, forked=n > 1) for n in (1, 2))
    assert serial.returncode == shared.returncode == 0, serial.stderr + shared.stderr
    assert serial.stdout == shared.stdout and len(serial.stdout.split()) == 1


SHARING = """
import numpy as np
from puq_hpc.parallel.communicators import world
from puq_hpc.pipeline.modes.covariance import at_nodes
from puq_hpc.support.types import silent

nodes, rows = np.arange(30_000.0)[:, None], np.arange(80.0)[:, None]
values = at_nodes(lambda x: rows + x.T, 80, nodes, world(), silent, (np.array([7]), -rows))
expected = rows + nodes.T
expected[:, [7]] = -rows
assert (values == expected).all()
world().barrier()
if world().rank == 0:
    values[0, 0] = 5
world().barrier()
assert values[0, 0] == 5
"""


def test_the_ranks_of_a_node_hold_large_modes_once():
    done = python("-c", SHARING, ranks=2)
    assert done.returncode == 0, done.stderr
