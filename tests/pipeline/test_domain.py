from mpi4py import MPI

import dolfinx.mesh
import pytest
from meshing import GMSH_FILES

from puq_hpc.case.load import load_case
from puq_hpc.pipeline.domain import load_mesh
from puq_hpc.support.errors import InputError


def mesh_of(**domain):
    field = {"mean": 2, "modes": ["1"]}
    tables = {"domain": domain, "field": field, "pde": {"source": 1}}
    return load_mesh(load_case(tables | {"quantities": {"q": {"integral": 1}}}), MPI.COMM_WORLD)


def test_every_source_gives_its_mesh_unrefined():
    assert len(mesh_of(shape="cube", cells=2, refine=1).cells) == 48
    assert mesh_of(mesh=str(GMSH_FILES / "triangle.msh")).facet_names == {"ring": 1}
    assert len(mesh_of(mesh=dolfinx.mesh.create_unit_interval(MPI.COMM_WORLD, 5)).cells) == 5


def test_a_refinement_past_the_limit_is_refused_at_once():
    with pytest.raises(InputError, match=r"domain\.refine: .*limit"):
        mesh_of(mesh=str(GMSH_FILES / "hexahedron.msh"), refine=9)
