import numpy as np
import pytest
from launching import EXAMPLES

import puq_hpc
from puq_hpc.mesh.geometry import mesh_quadrature
from puq_hpc.mesh.io.read import read_mesh
from puq_hpc.mesh.tags import facet_vertices


def test_the_aquifer_conserves_water():
    changes = {"rule.points": 31, "rule.shifts": 2, "output.fields": False}
    found = puq_hpc.run(EXAMPLES / "groundwater.toml", changes).quantities
    mesh = read_mesh(EXAMPLES / "groundwater.msh")
    chords = np.diff(mesh.nodes[facet_vertices(mesh, "hills", "")], axis=1)
    rain = 0.2 / 365 * mesh_quadrature(mesh, 2)[1].sum()
    inflow = rain + 0.3 * np.linalg.norm(chords, axis=2).sum()
    river, lake = found["into_river"], found["into_lake"]
    # The chords are a little shorter than the curved foot of the hills.
    assert river.mean + lake.mean + 1500 == pytest.approx(inflow, rel=2e-4)
    assert river.variance == pytest.approx(lake.variance, rel=1e-8)
    assert found["head_at_well"].mean < 40 < found["head_at_farm"].mean < 45
