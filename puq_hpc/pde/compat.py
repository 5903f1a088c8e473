"""Every difference between DOLFINx 0.9, 0.10 and 0.11, and the PETSc releases that they use."""

import ctypes
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from petsc4py import PETSc

from puq_hpc.support.types import Floats, Ints


def create_mesh(comm: MPI.Intracomm, cells: Ints, nodes: Floats, element: Any) -> Any:
    """Return the mesh of every rank's share of `cells` and `nodes`, without ghosts. Collective."""
    if not dolfinx.__version__.startswith("0.11."):  # by keyword, since the order differs
        return dolfinx.mesh.create_mesh(comm, cells=cells, x=nodes, e=ufl.Mesh(element))
    # The public function takes three times as long: while it picks an overload, it makes an
    # array of every row of `cells`.
    no_ghosts = dolfinx.mesh.GhostMode.none
    mesh = dolfinx.cpp.mesh.create_mesh(
        comm,
        [np.ascontiguousarray(cells, dtype=np.int64).ravel()],
        [dolfinx.fem.coordinate_element(element.basix_element)._cpp_object],
        np.ascontiguousarray(nodes, dtype=float),
        dolfinx.mesh.create_cell_partitioner(no_ghosts, 2) if comm.size > 1 else None,
        2,
    )
    return dolfinx.mesh.Mesh(mesh, ufl.Mesh(element))


def geometry_dofmap(mesh: Any) -> Ints:
    """Return the local geometry nodes of each local cell."""
    geometry = mesh.geometry
    maps = getattr(geometry, "dofmaps", None)  # a list from 0.11 on
    return maps[0] if isinstance(maps, list) else geometry.dofmap


def coordinate_element(mesh: Any) -> Any:
    """Return the element that maps the reference cell to the mesh's cells."""
    geometry = mesh.geometry
    maps = getattr(geometry, "cmaps", None)  # a list from 0.11 on
    return maps[0] if isinstance(maps, list) else geometry.cmap


def tags_belong(tags: Any, mesh: Any) -> bool:
    """Return whether `MeshTags` were made on this mesh."""
    own, other = (getattr(t, "_cpp_object", t) for t in (mesh.topology, tags.topology))
    return own is other


def original_cells(mesh: Any) -> Ints:
    """Return each local cell's row in the array that the mesh was made from; a submesh has none."""
    try:
        return mesh.topology.original_cell_index
    except RuntimeError:
        return np.empty(0, dtype=np.int64)


def option_used(name: str) -> bool:
    """Return whether PETSc has read an option of its global database."""
    database = PETSc.Options()
    if hasattr(database, "used"):
        return database.used(name)
    used = ctypes.c_int(0)  # older petsc4py does not wrap the function
    ctypes.CDLL(PETSc.__file__).PetscOptionsUsed(None, name.encode(), ctypes.byref(used))
    return bool(used.value)
