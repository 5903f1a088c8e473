from dataclasses import replace

import numpy as np
import pytest
from meshing import box, every_order, sample_mesh

from puq_hpc.report.slices import plane_slice


def area(cut):
    corners = cut.points[cut.simplices]
    return np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).sum() / 2


@pytest.mark.parametrize("cell", ["tetrahedron", "hexahedron"])
@pytest.mark.parametrize("cells", [2, 3])
@every_order
def test_the_slice_covers_the_middle_plane_once(cell, cells, order):
    mesh = sample_mesh(cell, order, cells)
    mesh = replace(mesh, nodes=mesh.nodes * [2, 0.5, 1])
    cut = plane_slice(mesh, mesh.nodes @ [1, 2, 3])
    assert (cut.plane, cut.axes) == ((1, 0.25), (0, 2))
    assert area(cut) == pytest.approx(2, rel=1e-12)
    assert np.abs(cut.values - 0.5 - cut.points @ [1, 3]).max() < 1e-13


def test_the_plane_avoids_a_gap():
    mesh = box("hexahedron", 3)
    cells = np.delete(mesh.cells, np.s_[9:18], axis=0)
    assert area(plane_slice(replace(mesh, cells=cells), mesh.nodes[:, 0])) == pytest.approx(1)
