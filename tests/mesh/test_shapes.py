import numpy as np
import pytest
from meshing import box, every_cell, places

from puq_hpc.mesh.cells import cell_facets
from puq_hpc.mesh.shapes import unit_mesh
from puq_hpc.mesh.tags import facet_vertices
from puq_hpc.mesh.topology import row_keys
from puq_hpc.support.errors import InputError


def boundary_sides(mesh):
    """Return the cell and the local number of every facet that belongs to one cell only."""
    local = cell_facets(mesh.cell)
    keys = row_keys(np.sort(mesh.cells[:, local].reshape(-1, local.shape[1]), axis=1))
    _, first, counts = np.unique(keys, return_index=True, return_counts=True)
    return np.divmod(np.sort(first[counts == 1]), len(local))


@every_cell
def test_the_named_sides_make_up_the_boundary(cell):
    mesh = box(cell, 3)
    names = ["left", "right", "bottom", "top", "front", "back"][: 2 * mesh.dimension]
    sides = [facet_vertices(mesh, name, "key") for name in names]
    for index, side in enumerate(sides):
        assert (mesh.nodes[side, index // 2] == index % 2).all()
    cells, local = boundary_sides(mesh)
    boundary = mesh.cells[cells[:, None], cell_facets(cell)[local]]
    assert places(mesh, np.concatenate(sides)) == places(mesh, boundary)


def test_the_square_is_cut_along_the_rising_diagonal():
    mesh = unit_mesh(2, 1)
    assert places(mesh, mesh.cells) == [[(0, 0), (0, 1), (1, 1)], [(0, 0), (1, 0), (1, 1)]]


@pytest.mark.parametrize("cells", [1000, 10**30])
def test_too_many_cells_are_refused_before_allocating(cells):
    with pytest.raises(InputError, match="limit is 100,000,000"):
        unit_mesh(3, cells)


def test_row_keys_do_not_overflow():
    rows = np.array([[0, 0, 0, 1], [1, 0, 0, 1], [0, 0, 0, 1], [0, 0, 0, 2**32 - 1]])
    keys = row_keys(rows)
    assert keys[0] == keys[2] and len(set(keys)) == 3
