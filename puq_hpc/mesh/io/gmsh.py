"""Gmsh files of versions 2.2 and 4.1, text or binary. meshio reads the nodes and cells."""

import contextlib
import io
import tempfile
import warnings
from pathlib import Path

import meshio
import numpy as np

from puq_hpc.mesh.io import gmsh_sections as parse
from puq_hpc.mesh.io.blocks import CellBlock, Contents, damaged, rows_by_value
from puq_hpc.support import memory
from puq_hpc.support.errors import InputError, PuqError
from puq_hpc.support.types import Ints

_SHAPES = {"vertex": "point", "line": "interval", "quad": "quadrilateral"}
_SHAPES |= {"tetra": "tetrahedron", "wedge": "prism"}


def read_gmsh(path: Path, data: bytes) -> Contents:
    """Return what the file at `path`, with these bytes, holds."""
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")  # of NumPy, on text that is no number; counts tell
            return _read(path, parse.split_sections(data))
    except PuqError:
        raise
    except (ValueError, OverflowError) as error:
        raise damaged(path, error) from None


def _read(path: Path, sections: dict[str, bytes]) -> Contents:
    layout = _layout(path, sections)
    if "ParametricNodes" in sections:
        sections["Nodes"] = parse.plain_nodes(sections["ParametricNodes"], layout)
    for name in ("Nodes", "Elements"):
        if name not in sections:
            raise ValueError(f"it has no ${name}, as happens when a geometry was not meshed")
    tags, parametric = parse.node_tags(sections["Nodes"], layout)
    if parametric:
        sections["Nodes"] = parse.plain_nodes(sections["Nodes"], layout)
    if not len(tags):
        return Contents([], {})
    if tags.max() > 100 * len(tags) + 10**7:  # meshio makes a table that long
        raise InputError(
            f"{path}: has {len(tags):,} nodes with numbers up to {tags.max():,}. If it is not "
            "damaged, save it with Mesh.Renumber = 1."
        )
    if layout.binary and layout.version != "4.1":
        sections["Elements"] = parse.merge_runs(sections["Elements"])
    mesh = _nodes_and_cells(path, sections)
    parse.check_elements(sections["Elements"], layout, [block.data.shape for block in mesh.cells])
    groups = parse.entity_groups(sections, layout) if layout.version == "4.1" else None
    blocks = []
    for index, cells in enumerate(mesh.cells):
        if not len(cells):
            continue
        parts: dict[int, Ints]
        if groups:
            entity = int(mesh.cell_data["gmsh:geometrical"][index][0])
            parts = dict.fromkeys(groups.get((cells.dim, entity), ()), np.arange(len(cells)))
        else:
            values = mesh.cell_data.get("gmsh:physical")
            parts = rows_by_value(values[index]) if values else {}
        parts.pop(0, None)  # Gmsh's word for no group
        family = cells.type.rstrip("0123456789")
        blocks.append(CellBlock(_SHAPES.get(family, family), cells.data, mesh.points, parts))
    return Contents(blocks, parse.physical_names(sections.get("PhysicalNames", b"0")))


def _layout(path: Path, sections: dict[str, bytes]) -> parse.GmshFormat:
    line, _, rest = sections.get("MeshFormat", b"").partition(b"\n")
    words = line.decode("ascii", "replace").split()
    if len(words) != 3 or words[1] not in ("0", "1") or words[2] not in ("4", "8"):
        raise ValueError("it has no valid $MeshFormat")
    layout = parse.GmshFormat(words[0], words[1] == "1", int(words[2]))
    if layout.version not in ("2", "2.0", "2.1", "2.2", "4.1"):
        raise InputError(
            f"{path}: has Gmsh format {layout.version}, and 2.2 and 4.1 are supported. "
            "Convert it: gmsh OLD.msh -save -format msh41 -o NEW.msh"
        )
    if layout.binary and rest[:4] != np.int32(1).tobytes():
        raise InputError(
            f"{path}: is damaged, or binary with another byte order. Export it as text."
        )
    return layout


def _nodes_and_cells(path: Path, sections: dict[str, bytes]) -> meshio.Mesh:
    """Return what meshio makes of a copy with nothing but nodes and cells."""
    size = len(sections["Nodes"]) + len(sections["Elements"])
    memory.require(16 * size, f"{path}: reading it", "Use a coarser mesh, or more memory.")
    try:
        with tempfile.NamedTemporaryFile(suffix=".msh") as copy:
            for name in ("MeshFormat", "Nodes", "Elements"):
                body = sections[name].removesuffix(b"\n")
                copy.writelines([f"${name}\n".encode(), body, f"\n$End{name}\n".encode()])
            copy.flush()
            with contextlib.redirect_stderr(io.StringIO()):
                return meshio.gmsh.read(copy.name)
    except OSError as error:
        raise PuqError(
            f"{path}: no scratch copy can be made: {error.strerror}. "
            "Set TMPDIR to a folder with free space."
        ) from None
    except KeyError as error:
        raise InputError(
            f"{path}: is damaged, or has cells of an unsupported type ({error.args[0]}). Export "
            "simplices, quadrilaterals or hexahedra of order 1 or 2."
        ) from None
    except Exception:  # meshio has no one error for a bad file
        raise InputError(
            f"{path}: is damaged: its nodes and cells do not fit together. "
            "Export it again, best in format 4.1."
        ) from None
