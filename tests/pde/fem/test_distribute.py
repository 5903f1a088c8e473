"""The tests run in one process, and again as a script on three ranks."""

from mpi4py import MPI

import basix.ufl
import dolfinx.mesh
import numpy as np
import pytest
import ufl
from launching import ROOT, python
from meshing import KINDS, assert_same, box, every_cell, every_order, places, sample_mesh

from puq_hpc.mesh.build import build
from puq_hpc.mesh.geometry import digest
from puq_hpc.pde import compat
from puq_hpc.pde.fem.distribute import distribute, from_dolfinx, local_facets
from puq_hpc.support.errors import InputError

COMM = MPI.COMM_WORLD


@every_cell
@every_order
def test_there_and_back(cell, order):
    data = build(sample_mesh(cell, order), "sample")
    mesh, d = distribute(data, COMM), data.dimension
    original = mesh.topology.original_cell_index
    x = mesh.geometry.x[compat.geometry_dofmap(mesh), :d]
    assert np.array_equal(x, data.nodes[data.cells[original]])
    right = local_facets(mesh, data.facets[2])
    assert COMM.allreduce(len(right)) == len(data.facets[2])
    on_right = dolfinx.mesh.locate_entities(mesh, d - 1, lambda x: x[0] > 1 - 1e-9)
    assert set(right) <= set(on_right)
    values = np.where(np.isin(original, data.regions[3]), 3, 4).astype(np.int32)
    cell_tags = dolfinx.mesh.meshtags(mesh, d, np.arange(len(values), dtype=np.int32), values)
    back = from_dolfinx(mesh, cell_tags, dolfinx.mesh.meshtags(mesh, d - 1, right, 2))
    assert np.array_equal(back.nodes, data.nodes) and np.array_equal(back.cells, data.cells)
    assert np.array_equal(back.regions[3], data.regions[3])
    assert places(back, back.facets[2]) == places(data, data.facets[2])


def test_fewer_cells_than_ranks():
    data = box("triangle", 1)
    assert np.array_equal(from_dolfinx(distribute(data, COMM)).cells, data.cells)


def test_a_mesh_of_dolfinx_does_not_depend_on_its_partition():
    shared, whole = (dolfinx.mesh.create_unit_square(c, 4, 4) for c in (COMM, MPI.COMM_SELF))
    assert digest(from_dolfinx(shared)) == digest(from_dolfinx(whole))


def test_a_submesh_in_single_precision():
    square = dolfinx.mesh.create_unit_square(COMM, 4, 4, dtype=np.float32)
    cells = dolfinx.mesh.locate_entities(square, 2, lambda x: np.maximum(x[0], x[1]) < 0.6)
    corner = box("triangle")
    expected = type(corner)("triangle", 1, corner.nodes / 2, corner.cells)
    assert_same(from_dolfinx(dolfinx.mesh.create_submesh(square, 2, cells)[0]), expected)


def test_wrong_meshes_and_tags_are_refused():
    mesh, other = (dolfinx.mesh.create_unit_square(COMM, 2, 2) for _ in range(2))
    none = np.empty(0, dtype=np.int32)
    with pytest.raises(InputError, match="facet_tags: must be MeshTags of dimension 1"):
        from_dolfinx(mesh, None, dolfinx.mesh.meshtags(mesh, 2, none, 1))
    with pytest.raises(InputError, match="on the same mesh"):
        from_dolfinx(mesh, dolfinx.mesh.meshtags(other, 2, none, 1))
    with pytest.raises(InputError, match="is a list"):
        from_dolfinx([])
    cubic = ufl.Mesh(basix.ufl.element("Lagrange", "interval", 3, shape=(1,)))
    x = np.array([[0], [3], [1], [2.0]])
    with pytest.raises(InputError, match="degree 1 or 2"):
        from_dolfinx(dolfinx.mesh.create_mesh(MPI.COMM_SELF, np.arange(4)[None], x=x, e=cubic))


def test_overlapping_cells_are_refused_on_every_rank():
    piece = box("triangle")
    nodes = np.vstack([piece.nodes, piece.nodes + 0.5])
    twice = type(piece)("triangle", 1, nodes, np.vstack([piece.cells, piece.cells + 9]))
    with pytest.raises(InputError, match=r"domain\.mesh: its cells overlap"):
        from_dolfinx(distribute(twice, COMM))


def test_on_three_ranks():
    done = python("-m", "mpi4py", __file__, ranks=3, env={"PYTHONPATH": f"{ROOT}/tests:{ROOT}"})
    assert done.returncode == 0, done.stderr


if __name__ == "__main__":
    for kind, degree in zip(KINDS, (2, 1, 2, 2, 1), strict=True):
        test_there_and_back(kind, degree)
    test_fewer_cells_than_ranks()
    test_a_mesh_of_dolfinx_does_not_depend_on_its_partition()
    test_a_submesh_in_single_precision()
    test_wrong_meshes_and_tags_are_refused()
    test_overlapping_cells_are_refused_on_every_rank()
