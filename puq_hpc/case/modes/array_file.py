"""Read modes from an array file, and match them to the nodes or cells of a mesh."""

from pathlib import Path
from typing import Literal

import numpy as np

from puq_hpc.case import limits
from puq_hpc.case.modes.coordinates import warn_of_coordinates, without_coordinates
from puq_hpc.case.modes.text_table import read_text
from puq_hpc.case.records import ModesFile
from puq_hpc.mesh.cells import reference_nodes
from puq_hpc.mesh.data import MeshData
from puq_hpc.mesh.geometry import map_points
from puq_hpc.problem import ArrayModes
from puq_hpc.support import memory
from puq_hpc.support.errors import InputError
from puq_hpc.support.types import Floats, Ints

type Place = Literal["nodes", "cells"]


def read_modes(source: ModesFile, mesh: MeshData) -> ArrayModes:
    """Return the file's modes on `mesh`. They may be its rows or its columns."""
    path = source.path
    array, names = _array(path)
    located = _located(array, names, mesh, path)
    array, at = located or _oriented(array, names, mesh, path)
    terms = source.count or len(array)
    if terms > len(array):
        raise InputError(f"{path}: has {len(array):,} mode(s), and field.terms is {terms:,}.")
    if terms > limits.TERMS:
        raise InputError(
            f"{path}: has {terms:,} modes, over the limit of {limits.TERMS:,}. Set field.terms."
        )
    size, remedy = 8 * terms * array.shape[1], "Lower field.terms."
    memory.require(3 * size, f"{path}: reading it", remedy)
    memory.require(2 * size, f"{path}: sending it to the ranks", remedy, each_rank=True)
    values = array[:terms]
    if at == "nodes" and values.shape[1] != len(mesh.nodes):
        values = values[:, mesh.file_nodes]
    values = np.array(values, dtype=np.float64, order="C")
    if not np.isfinite(values).all():
        mode, place = np.argwhere(~np.isfinite(values))[0]
        raise InputError(
            f"{path}: mode {mode + 1} is {values[mode, place]} at number {place + 1} of the mesh's "
            f"{at}. Every value must be finite."
        )
    if not located:
        warn_of_coordinates(values, names or [], _places(mesh, at), path)
    return ArrayModes(values, at)


def _places(mesh: MeshData, at: Place) -> Floats:
    if at == "nodes":
        return mesh.nodes
    centre = reference_nodes(mesh.cell, 1).mean(axis=0, keepdims=True)
    return map_points(mesh, centre)[: mesh.dimension].T


def _located(
    array: np.ndarray, names: list[str] | None, mesh: MeshData, path: Path
) -> tuple[np.ndarray, Place] | None:
    """Return the modes, one in each row, if columns of coordinates say where their values lie."""
    readings: list[tuple[Place, Ints]] = []
    if mesh.file_nodes is not None and len(array) == mesh.file_node_count:
        readings.append(("nodes", mesh.file_nodes))
    if len(array) == len(mesh.nodes):
        readings.append(("nodes", np.arange(len(array))))
    if len(array) == len(mesh.cells):
        readings.append(("cells", np.arange(len(array))))
    for at, own in readings:
        try:
            table = without_coordinates(array, names or [], _places(mesh, at), own, at, path)
        except InputError:
            if at == readings[-1][0]:
                raise
            continue
        if table is not None:
            if names is not None:
                _refuse_index(table, path)
            return table.T, at
    return None


def _oriented(
    array: np.ndarray, names: list[str] | None, mesh: MeshData, path: Path
) -> tuple[np.ndarray, Place]:
    """Return the array with a mode in each row, and where its values lie."""
    if names is not None:
        _refuse_index(array, path)
    sizes: list[tuple[int, Place, str]] = [
        (len(mesh.nodes), "nodes", "nodes"),
        (len(mesh.cells), "cells", "cells"),
    ]
    if mesh.file_node_count is not None:
        sizes.append((mesh.file_node_count, "nodes", "nodes in its file"))
    readings = [
        (view, at, f"a mode in each {line}, on the {name}")
        for view, line in ((array, "row"), (array.T, "column"))
        for size, at, name in sizes
        if view.shape[1] == size and not (line == "column" and array.shape == (1, 1))
    ]
    if len(readings) == 1:
        return readings[0][:2]
    shape = f"{path}: has {array.shape[0]:,} row(s) and {array.shape[1]:,} column(s)"
    if not readings:
        counts = ", ".join(f"{size:,} {name}" for size, _, name in sizes)
        raise InputError(
            f"{shape}, and the mesh has {counts}. A mode needs a value for each node or for each "
            "cell, before domain.refine."
        )
    remedy = "Add two modes of zeros to the file, and leave them out with field.terms."
    if readings[0][0] is readings[1][0]:
        remedy = "Use a mesh that has not as many cells as nodes."
    raise InputError(f"{shape}, which could be {readings[0][2]} or {readings[1][2]}. {remedy}")


def _array(path: Path) -> tuple[np.ndarray, list[str] | None]:
    """Return the file's table, and if it is text, the headings of its columns or none."""
    try:
        with path.open("rb") as stream:
            start = stream.read(6)
        if start.startswith(b"PK\x03\x04"):
            raise InputError(f"{path}: is an archive. Save one array with numpy.save, or as text.")
        binary = start == b"\x93NUMPY"
        array, names = (np.load(path, mmap_mode="r"), None) if binary else read_text(path)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}. Check the path.") from None
    except InputError:
        raise
    except Exception as error:  # NumPy's parser of headers raises many kinds
        raise InputError(
            f"{path}: is cut short, or is no array of numbers ({error}). Save it again."
        ) from None
    if array.dtype.kind not in "biuf" or array.ndim not in (1, 2) or not array.size:
        raise InputError(
            f"{path}: holds {array.dtype} values of shape {array.shape}. "
            "It must hold real numbers, one mode in each row."
        )
    return np.atleast_2d(array), names


def _refuse_index(table: Floats, path: Path) -> None:
    for line, name in ((table[:, 0], "column"), (table[0], "row")):
        if len(line) > 2 and line[0] in (0, 1) and (np.diff(line) == 1).all():
            raise InputError(
                f"{path}: its first {name} counts {line[0]:.0f}, {line[1]:.0f}, …, and may be an "
                "index. Remove it; or if it holds modes' values, save them as .npy."
            )
