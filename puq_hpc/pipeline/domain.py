"""The mesh that a case names."""

from puq_hpc.case.records import Case, GivenMesh, Shape
from puq_hpc.mesh.data import MeshData
from puq_hpc.mesh.limits import require_cells
from puq_hpc.mesh.shapes import unit_mesh
from puq_hpc.parallel.collective import collective_errors, on_root
from puq_hpc.parallel.communicators import Comm
from puq_hpc.support.errors import about


def load_mesh(case: Case, comm: Comm) -> MeshData:
    """Return the case's mesh, before `domain.refine`, whole and alike on every rank. Collective."""
    source, key = case.domain.source, f"{case.name}: domain"
    if isinstance(source, Shape):
        with collective_errors(comm), about(f"{key}.cells"):
            mesh = unit_mesh(source.dimension, source.cells, source.tensor)
    elif isinstance(source, GivenMesh):
        from puq_hpc.pde.fem.distribute import from_dolfinx

        # The mesh may live on other ranks than `comm`, or on one each.
        with collective_errors(comm):
            given = from_dolfinx(source.mesh, source.cell_tags, source.facet_tags, key)
        mesh = on_root(comm, lambda: given)
    else:
        from puq_hpc.mesh.io.read import read_mesh

        mesh = on_root(comm, lambda: read_mesh(source.path, source.facets, source.grid))
    if case.domain.refine:
        count = len(mesh.cells) * 2 ** (mesh.dimension * min(case.domain.refine, 64))
        with collective_errors(comm):
            what = f"{key}.refine: the refined mesh"
            require_cells(count, mesh.cells.shape[1], what, "Lower domain.refine.")
    return mesh
