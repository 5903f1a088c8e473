"""A user's mesh file as `MeshData`."""

import codecs
import os
import shlex
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import cast

import numpy as np

from puq_hpc.mesh.build import build
from puq_hpc.mesh.cells import REFERENCES, cell_facets
from puq_hpc.mesh.data import CellType, MeshData
from puq_hpc.mesh.io.blocks import CellBlock, Contents, damaged, to_basix
from puq_hpc.mesh.limits import MAX_FILE_BYTES, require_cells
from puq_hpc.mesh.topology import facet_owners, find_rows
from puq_hpc.support import files, memory
from puq_hpc.support.errors import InputError
from puq_hpc.support.types import Floats, Ints

_HDF5_MESHES = (".cgns", ".h5m", ".hmf", ".e", ".exo", ".ex2")
_NASTRAN = (".bdf", ".nas", ".fem")  # whose comments begin with $
_GEOMETRIES = (".geo", ".step", ".stp", ".iges", ".igs", ".brep")
_GMSH_READS = (".unv", ".cgns")  # and meshio does not, or loses their groups


def read_mesh(path: Path, facets: Path | None = None, grid: str | None = None) -> MeshData:
    """Return the mesh in a Gmsh, XDMF, MED or Abaqus file, which is known by its contents.

    Tags in the file `facets` replace the facet tags in `path`. `grid` names one of several meshes.
    """
    contents = _contents(path, grid)
    d = max((block.dimension for block in contents.blocks), default=0)
    bulk = [block for block in contents.blocks if block.dimension == d]
    points = bulk[0].points if d else None
    if points is None:
        raise InputError(
            f"{path}: holds no cells. Mesh the geometry before saving it; Gmsh saves only what "
            "is in physical groups, if there are any."
        )
    cell = _one_kind(path, bulk)
    cells = np.concatenate([block.cells for block in bulk])
    require_cells(len(cells), cells.shape[1], f"{path}: the mesh", "Use a coarser mesh.")
    order, nodes, cells = to_basix(cell, points, cells, str(path))
    raw = MeshData(cell, order, nodes, cells)
    raw = replace(raw, regions=_regions(path, raw, points, bulk, contents.labels))
    if facets is None:
        tagged, names = _facets(path, raw, points, contents), contents.names
    else:
        second = _contents(facets, None)
        tagged, names = _facets(facets, raw, points, second), second.names or contents.names
        _check_fit(path, facets, raw, tagged)
    raw = replace(
        raw,
        facets=tagged,
        region_names={name: tag for (dim, tag), name in contents.names.items() if dim == d},
        facet_names={name: tag for (dim, tag), name in names.items() if dim == d - 1},
    )
    mesh = build(raw, str(path))
    if nodes is points:
        return mesh
    return replace(mesh, file_nodes=None, file_node_count=None)  # added nodes have no row


def _contents(path: Path, grid: str | None) -> Contents:
    if os.path.isfile(path) and (size := path.stat().st_size) <= MAX_FILE_BYTES:
        memory.require(4 * size, f"{path}: reading it", "Use a coarser mesh, or more memory.")
    data = files.read_bytes(path, MAX_FILE_BYTES).removeprefix(codecs.BOM_UTF8)
    contents = _parsed(path, data, grid)
    for block in (*contents.blocks, *contents.labels):
        top = np.inf if block.points is None else len(block.points)
        if block.cells.min() < 0 or block.cells.max() >= top:
            raise damaged(path, "a cell names a node that is missing")
    return contents


def _parsed(path: Path, data: bytes, grid: str | None) -> Contents:
    if data.startswith(b"\x89HDF"):
        from puq_hpc.mesh.io.med import read_med

        if contents := read_med(path, grid):
            return contents
        if path.suffix.lower() not in _HDF5_MESHES:
            raise InputError(f"{path}: is an HDF5 file. Name the .xdmf file that goes with it.")
    if 0 in data[:4]:  # UTF-16 or UTF-32
        data = files.decode(data)[0].encode()
    start = data[:4096].lstrip()[:1]
    if start in (b"$", b"*") and grid is not None:
        kind = "a Gmsh" if start == b"$" else "an Abaqus"
        raise InputError(f"{path}: is {kind} file, which has no grids. Remove domain.grid.")
    if start == b"$" and path.suffix.lower() not in _NASTRAN:
        from puq_hpc.mesh.io.gmsh import read_gmsh

        return read_gmsh(path, data)
    if start == b"<":
        from puq_hpc.mesh.io.xdmf import read_xdmf

        return read_xdmf(path, files.decode(data)[0].lstrip(), grid)
    if start == b"*" and path.suffix.lower() != ".f3grid":
        from puq_hpc.mesh.io.abaqus import read_abaqus

        return read_abaqus(path, files.decode(data)[0])
    if not data.strip():
        raise damaged(path, "it is empty")
    raise InputError(f"{path}: is no Gmsh, XDMF, MED or Abaqus mesh. {_conversion(path)}")


def _conversion(path: Path) -> str:
    """Return how to make a mesh of the file, with its groups."""
    suffix, name = path.suffix.lower(), shlex.quote(path.name)
    if suffix in _GEOMETRIES:
        return f"Mesh it first: gmsh -3 {name} (-2 for a plane domain)"
    if suffix in _GMSH_READS:
        return f"Convert it: gmsh {name} -save -o mesh.msh"
    sets = "--sets-to-int-data " * (suffix == ".f3grid")
    return f"Convert it: meshio convert {sets}{name} mesh.xdmf"


def _one_kind(path: Path, bulk: list[CellBlock]) -> CellType:
    kinds = sorted({(block.shape, block.cells.shape[1]) for block in bulk})
    if len(kinds) > 1 or kinds[0][0] not in REFERENCES:
        found = " and ".join(f"{shape} cells of {width} nodes" for shape, width in kinds)
        raise InputError(
            f"{path}: has {found}, but a mesh must have one type of cell: triangles, "
            "quadrilaterals, tetrahedra or hexahedra. In Gmsh, remove Recombine to get simplices "
            "only, or set Mesh.SubdivisionAlgorithm = 1 for quadrilaterals only."
        )
    return cast(CellType, kinds[0][0])


def _regions(
    path: Path, raw: MeshData, points: Floats, bulk: list[CellBlock], labels: list[CellBlock]
) -> dict[int, Ints]:
    parts, start = defaultdict(list), 0
    for block in bulk:
        for tag, rows in block.tags.items():
            parts[tag].append(start + rows)
        start += len(block.cells)
    for block in labels:
        if block.shape == raw.cell and block.tags:
            table = raw.cells[:, : block.vertices.shape[1]]
            cells = find_rows(table, _renumber(path, raw, points, block))
            if (cells < 0).any():
                raise damaged(path, "it tags cells that are not in its mesh")
            for tag, rows in block.tags.items():
                parts[tag].append(cells[rows])
    return {tag: np.concatenate(parts[tag]) for tag in sorted(parts)}


def _facets(path: Path, raw: MeshData, points: Floats, contents: Contents) -> dict[int, Ints]:
    parts = defaultdict(list)
    shape = REFERENCES[raw.cell].dimension - 1, cell_facets(raw.cell).shape[1]
    for block in (*contents.blocks, *contents.labels):
        if block.tags and (block.dimension, block.vertices.shape[1]) == shape:
            vertices = _renumber(path, raw, points, block)
            for tag, rows in block.tags.items():
                parts[tag].append(vertices[rows])
    return {tag: np.concatenate(parts[tag]) for tag in sorted(parts)}


def _renumber(path: Path, raw: MeshData, points: Floats, block: CellBlock) -> Ints:
    """Return the block's vertices as rows of `points`; nodes of its own are matched by place."""
    own = block.points
    if own is None or own is points or np.array_equal(own, points):
        if block.vertices.max() < len(points):
            return block.vertices
    elif np.isfinite(own).all() and np.isfinite(points).all():
        from scipy.spatial import KDTree

        axes = min(own.shape[1], points.shape[1])
        used = np.unique(raw.cells[:, : REFERENCES[raw.cell].vertices])
        wanted, inverse = np.unique(block.vertices, return_inverse=True)
        distance, nearest = KDTree(points[used, :axes]).query(own[wanted, :axes])
        # One of the two files may be in single precision.
        if distance.max() <= 1e-6 * np.abs(points[used]).max():
            return used[nearest][inverse].reshape(block.vertices.shape)
    raise InputError(
        f"{path}: its tags lie on nodes that the mesh does not have. "
        "Export the cells and the tags from the same mesh."
    )


def _check_fit(path: Path, second: Path, raw: MeshData, tagged: dict[int, Ints]) -> None:
    if not tagged:
        raise InputError(
            f"{second}: holds no tagged facets of a {raw.cell} mesh. "
            "Export the facets with their tags, or remove domain.facets."
        )
    strangers = facet_owners(raw, np.concatenate(list(tagged.values())))[0] < 0
    if strangers.any():
        raise InputError(
            f"{second}: {strangers.sum():,} of its {len(strangers):,} tagged facets are no side "
            f"of a cell in {path}. Export the cells and the tags from the same mesh."
        )
