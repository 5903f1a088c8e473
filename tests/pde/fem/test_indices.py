"""Nothing wraps round at 32 bits. Huge arrays are views of one entry, or the limit is lowered."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
from solving import DIMENSIONS, SHAPES, paper, points, values

from puq_hpc.mesh.limits import MAX_CELLS
from puq_hpc.mesh.shapes import unit_mesh
from puq_hpc.parallel.communicators import make_communicators
from puq_hpc.pde import memory_budget
from puq_hpc.pde.fem import indices
from puq_hpc.pde.fem.space import Space
from puq_hpc.pde.memory_budget import TooLarge, budget_for
from puq_hpc.pde.solvers.batched.graph import graph_of
from puq_hpc.pde.sparse import Sparse


def mesh_of(cell, side):
    return unit_mesh(DIMENSIONS[cell], side, "cell" in SHAPES[cell])


def huge(cell, count):
    mesh = mesh_of(cell, 1)
    return replace(mesh, cells=np.broadcast_to(mesh.cells[0], (count, mesh.cells.shape[1])))


@pytest.mark.parametrize("cell", SHAPES)
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_the_entries_for_each_cell_are_the_leading_term_of_the_true_count(cell, degree):
    d, counts = DIMENSIONS[cell], []
    with make_communicators(MPI.COMM_SELF) as comms:
        for side in range(1, d + 2):
            dofs = Space(mesh_of(cell, side), degree, comms).dofs.astype(np.int64)
            counts.append(len(np.unique(dofs[:, :, None] << 32 | dofs[:, None, :])))
    leading = np.polyfit(range(1, d + 2), counts, d)[0] / len(mesh_of(cell, 1).cells)
    assert indices.entries_per_cell(cell, degree) == pytest.approx(leading)


@pytest.mark.parametrize(
    ("cell", "degree", "count", "words"),
    [
        ("hexahedron", 1, MAX_CELLS, "2,700,000,000 entries"),
        ("hexahedron", 3, 640_000, "2,160,000,000 entries"),
        ("tetrahedron", 2, 60_000_000, "2,300,000,000 entries"),
        ("triangle", 3, 30_000_000, "2,295,000,000 entries"),
        ("hexahedron", 1, 40_000_000, "2,560,000,000 values"),
    ],
)
def test_too_large_a_space_is_refused_before_it_is_built(cell, degree, count, words):
    mesh = huge(cell, count)
    with (
        make_communicators(MPI.COMM_SELF) as comms,
        pytest.raises(TooLarge, match=f"case: .*{words}.*group"),
    ):
        budget_for(mesh, degree, 1, None, "case", comms)
    indices.require_space(mesh, degree, 4, "case")


@pytest.mark.parametrize("cell", ["interval", "triangle", "quadrilateral", "tetrahedron"])
def test_these_reach_the_limit_on_cells(cell):
    indices.require_space(huge(cell, MAX_CELLS), 1, 1, "case")


def test_a_cast_keeps_the_largest_index_and_refuses_the_next():
    assert indices.as_int32(np.array([0, 2**31 - 1])).tolist() == [0, 2**31 - 1]
    with pytest.raises(TooLarge, match="2,147,483,648"):
        Sparse.from_entries(1, np.array([0]), np.array([2**31]), np.ones(1))
    entries = np.broadcast_to(np.int32(0), 2**31)
    with pytest.raises(TooLarge, match="2,147,483,648 rows or entries"):
        Sparse.from_entries(1, entries, entries, entries)
    with pytest.raises(TooLarge, match="2,147,483,650 entries"):
        graph_of(2, np.broadcast_to(np.int32([0, 1]), (2**30, 2)))


@pytest.mark.parametrize(
    ("quantities", "most", "words"), [(1, 300, "The matrix has"), (20, 900, "The quantities have")]
)
def test_the_true_counts_are_checked_behind_the_estimate(quantities, most, words, monkeypatch):
    monkeypatch.setattr(indices, "LARGEST", most)
    monkeypatch.setattr(memory_budget, "require_space", lambda *_: None)
    case = paper()
    first = next(iter(case["quantities"].values()))
    case["quantities"] = {f"q{i}": first for i in range(quantities)}
    with pytest.raises(TooLarge, match=words):
        values(case, points(1, 6))
