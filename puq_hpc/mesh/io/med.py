"""MED files, as Salome and Gmsh write them.

meshio's reader fails on a family that has no group, and on cells of 9 or 27 nodes.
"""

from collections import defaultdict
from pathlib import Path
from string import ascii_uppercase
from typing import Any

import h5py
import numpy as np

from puq_hpc.mesh.io.blocks import CellBlock, Contents, damaged, numbered
from puq_hpc.support import files, memory
from puq_hpc.support.errors import InputError
from puq_hpc.support.types import Floats

_SHAPES = {"PO1": "point", "SE2": "interval", "SE3": "interval", "SE4": "interval"}
_SHAPES |= dict.fromkeys(("TR3", "TR6", "TR7"), "triangle")
_SHAPES |= dict.fromkeys(("QU4", "QU8", "QU9"), "quadrilateral")
_SHAPES |= dict.fromkeys(("TE4", "T10"), "tetrahedron")
_SHAPES |= dict.fromkeys(("HE8", "H20", "H27"), "hexahedron")
_SHAPES |= dict.fromkeys(("PE6", "P15", "P18"), "prism") | dict.fromkeys(("PY5", "P13"), "pyramid")
# Up to orientation, MED orders nodes as VTK does, but for the centres of a hexahedron's faces.
_H27 = [*range(20), 24, 22, 21, 23, 20, 25, 26]


def read_med(path: Path, grid: str | None) -> Contents | None:
    """Return the mesh named `grid`, or the only one; None if the HDF5 file is no MED file."""
    try:
        with h5py.File(path, "r", locking=False) as file:
            is_med = "ENS_MAA" in file or path.suffix.lower().endswith("med")
            return _read(path, file, grid) if is_med else None
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
        raise damaged(path, error) from None


def _read(path: Path, file: h5py.File, grid: str | None) -> Contents:
    known = list(file.get("ENS_MAA", ()))
    if not known:
        return Contents([], {})
    if (grid is None and len(known) > 1) or grid not in (None, *known):
        raise InputError(f"{path}: holds the meshes {known}. Name one of them in domain.grid.")
    name = grid or known[0]
    mesh = file["ENS_MAA"][name]
    if (
        mesh.attrs.get("TYP", 0)
        or mesh.attrs.get("REP", 0)
        or not ("NOE" in mesh or len(mesh) == 1)
    ):
        raise InputError(
            f"{path}: its mesh is structured, moves in time, or is not in Cartesian coordinates. "
            "Export one unstructured Cartesian mesh."
        )
    step = mesh if "NOE" in mesh else next(iter(mesh.values()))
    points = _columns(path, step["NOE/COO"]).astype(float)
    families = (mesh["FAS"] if "FAS" in mesh else file.get(f"FAS/{name}", {})).get("ELEME", {})
    groups = defaultdict(list)
    for family in families.values():
        for word in family["GRO/NOM"][()] if "GRO" in family else ():
            group = files.decode(word.tobytes().partition(b"\0")[0].rstrip())[0]
            groups[group].append(family.attrs["NUM"])
    blocks = [_block(path, kind, data, points) for kind, data in step.get("MAI", {}).items()]
    members = [
        {group: np.flatnonzero(np.isin(data["FAM"], groups[group])) for group in groups}
        if "FAM" in data
        else {}
        for data in step.get("MAI", {}).values()
    ]
    return numbered(blocks, members, sorted(groups))


def _block(path: Path, kind: str, data: h5py.Group, points: Floats) -> CellBlock:
    if kind not in _SHAPES or "NOD" not in data:
        raise InputError(
            f"{path}: has cells of the type {kind}, which is not read. Export simplices, "
            "quadrilaterals or hexahedra of order 1 or 2, listed by their nodes."
        )
    cells = _columns(path, data["NOD"]).astype(np.int64) - 1
    if cells.shape[1] != int(kind.lstrip(ascii_uppercase)):
        raise ValueError(f"its {kind} cells have {cells.shape[1]} nodes")
    return CellBlock(_SHAPES[kind], cells[:, _H27] if kind == "H27" else cells, points)


def _columns(path: Path, array: h5py.Dataset) -> Any:
    """Return a table that is stored column by column."""
    memory.require(32 * array.size, f"{path}: reading it", "Use a coarser mesh, or more memory.")
    return array[()].reshape(array.attrs["NBR"], -1, order="F")
