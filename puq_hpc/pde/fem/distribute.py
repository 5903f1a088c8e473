"""Between `MeshData`, which every rank holds whole, and DOLFINx's distributed meshes."""

from typing import Any

from mpi4py import MPI

import basix.ufl
import dolfinx.mesh
import numpy as np

from puq_hpc.mesh.build import build
from puq_hpc.mesh.cells import REFERENCES, cell_facets, reference_nodes
from puq_hpc.mesh.data import MeshData
from puq_hpc.mesh.topology import find_rows
from puq_hpc.parallel.collective import on_root
from puq_hpc.pde import compat
from puq_hpc.support.errors import InputError
from puq_hpc.support.types import Ints


def distribute(mesh: MeshData, comm: MPI.Intracomm) -> dolfinx.mesh.Mesh:
    """Return the mesh as DOLFINx partitions it, without ghost cells. Collective.

    `topology.original_cell_index` indexes `mesh.cells`, and `geometry.input_global_indices`
    indexes `mesh.nodes`. Every cell keeps the order of its nodes.
    """
    element = basix.ufl.element("Lagrange", mesh.cell, mesh.order, shape=(mesh.dimension,))
    cells = np.array_split(mesh.cells, comm.size)[comm.rank]
    nodes = np.array_split(mesh.nodes, comm.size)[comm.rank]
    return compat.create_mesh(comm, cells, nodes, element)


def local_facets(mesh: dolfinx.mesh.Mesh, vertices: Ints) -> Ints:
    """Return this rank's own facets among those with `vertices` (facets, k), ascending.

    Collective. `vertices` are numbers of the nodes that the mesh was made from.
    """
    facets = _facet_nodes(mesh)[: mesh.topology.index_map(mesh.topology.dim - 1).size_local]
    facets = np.asarray(mesh.geometry.input_global_indices, dtype=np.int64)[facets]
    near = np.flatnonzero(np.isin(facets, vertices).all(axis=1))
    return near[find_rows(vertices, facets[near]) >= 0].astype(np.int32)


def from_dolfinx(
    mesh: dolfinx.mesh.Mesh, cell_tags: Any = None, facet_tags: Any = None, key: str = "domain"
) -> MeshData:
    """Return the whole mesh on every rank of its communicator. Collective.

    Nodes and cells are in the order in which DOLFINx was given them, whatever the partition.
    """
    _check(mesh, cell_tags, facet_tags, key)
    comm, topology, geometry = mesh.comm, mesh.topology, mesh.geometry

    def gather(array: Any) -> Any:
        return np.concatenate(comm.allgather(np.asarray(array)))

    cell_map, node_map = topology.index_map(topology.dim), geometry.index_map()
    own_cells, own_nodes = cell_map.size_local, node_map.size_local
    node_order = np.argsort(gather(geometry.input_global_indices[:own_nodes]), kind="stable")
    node_number = np.argsort(node_order)[_global(node_map)]
    cells = gather(node_number[compat.geometry_dofmap(mesh)[:own_cells]])
    original = gather(compat.original_cells(mesh)[:own_cells])
    cell_order = np.argsort(original) if len(original) == len(cells) else np.lexsort(cells.T)
    cell_number = np.argsort(cell_order)[_global(cell_map)]

    def parts(tags: Any, entities: Ints) -> dict[int, Ints]:
        values, tagged = gather(tags.values), gather(entities[tags.indices])
        return {int(tag): np.unique(tagged[values == tag], axis=0) for tag in np.unique(values)}

    raw = MeshData(
        cell=topology.cell_type.name,
        order=compat.coordinate_element(mesh).degree,
        nodes=gather(geometry.x[:own_nodes, : geometry.dim])[node_order].astype(float),
        cells=cells[cell_order],
        regions={} if cell_tags is None else parts(cell_tags, cell_number),
        facets={}
        if facet_tags is None
        else parts(facet_tags, np.sort(node_number[_facet_nodes(mesh)])),
    )
    return on_root(comm, lambda: build(raw, f"{key}.mesh"))


def _check(mesh: Any, cell_tags: Any, facet_tags: Any, key: str) -> None:
    if not isinstance(mesh, dolfinx.mesh.Mesh):
        raise InputError(f"{key}.mesh: is a {type(mesh).__name__}. Give a path or a DOLFINx mesh.")
    cell, element = mesh.topology.cell_type.name, compat.coordinate_element(mesh)
    if cell not in REFERENCES or element.dim != len(reference_nodes(cell, min(element.degree, 2))):
        raise InputError(
            f"{key}.mesh: has {cell} cells of {element.dim} nodes. Give simplices, quadrilaterals "
            "or hexahedra with a Lagrange geometry of degree 1 or 2."
        )
    d = mesh.topology.dim
    if mesh.topology.index_map(d).size_global == 0:
        raise InputError(f"{key}.mesh: has no cells. Check how it was made.")
    for name, tags, dim in (("cell_tags", cell_tags, d), ("facet_tags", facet_tags, d - 1)):
        if tags is None:
            continue
        fits = getattr(tags, "dim", None) == dim and compat.tags_belong(tags, mesh)
        if not fits:
            raise InputError(f"{key}.{name}: must be MeshTags of dimension {dim} on the same mesh.")


def _global(index_map: Any) -> Ints:
    """Return the global number of every local entry, ghosts included."""
    return np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])


def _facet_nodes(mesh: dolfinx.mesh.Mesh) -> Ints:
    """Return the local geometry nodes at the vertices of every local facet. Collective."""
    topology, d = mesh.topology, mesh.topology.dim
    topology.create_entities(d - 1)
    topology.create_connectivity(d - 1, 0)
    shape, vertex_map = REFERENCES[topology.cell_type.name], topology.index_map(0)
    node = np.empty(vertex_map.size_local + vertex_map.num_ghosts, dtype=np.int64)
    corners = compat.geometry_dofmap(mesh)[:, : shape.vertices]
    node[topology.connectivity(d, 0).array] = corners.ravel()
    width = cell_facets(topology.cell_type.name).shape[1]
    return node[topology.connectivity(d - 1, 0).array].reshape(-1, width)
