"""The arrays of an XDMF file: inline, in HDF5, or raw."""

import math
import os
import warnings
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from puq_hpc.mesh.io.blocks import damaged
from puq_hpc.mesh.limits import MAX_CELLS, MAX_FILE_BYTES
from puq_hpc.support import files, memory
from puq_hpc.support.errors import InputError


def follow(root: Element, element: Element) -> Element:
    """Return what `element` refers to, or itself."""
    reference = element.get("Reference")
    if reference is None:
        return element
    steps = ((element.text or "") if reference == "XML" else reference).strip()
    target = root.find("." + steps.removeprefix("/Xdmf"))
    if target is None:
        raise ValueError(f"the reference {steps} leads nowhere")
    return target


def read_array(path: Path, root: Element, item: Element) -> np.ndarray:
    """Return the array of a DataItem, in the shape that it declares."""
    item = follow(root, item)
    shape = [int(word) for word in item.get("Dimensions", "").split()]
    if not shape or item.get("ItemType", item.get("Type", "Uniform")).lower() != "uniform":
        raise InputError(
            f"{path}: has a DataItem that is computed, or has no Dimensions. "
            "Export the mesh with meshio or DOLFINx."
        )
    size, form, text = math.prod(shape), item.get("Format", "XML").upper(), item.text or ""
    if size > 28 * MAX_CELLS:
        raise InputError(
            f"{path}: has an array of {size:,} numbers, past the limit of {MAX_CELLS:,} cells. "
            "Use a coarser mesh."
        )
    memory.require(32 * size, f"{path}: reading it", "Use a coarser mesh, or more memory.")
    if form == "XML":
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the size tells of text that is no number
            values = np.fromstring(text, sep=" ") if text.strip() else np.empty(0)
    elif form == "BINARY":
        kind = item.get("DataType", item.get("NumberType", "Float"))[:1].lower()
        order = ">" if item.get("Endian") == "Big" else "="
        data = files.read_bytes(_beside(path, text.strip()), MAX_FILE_BYTES)
        dtype = f"{order}{kind}{item.get('Precision', '4')}"
        values = np.frombuffer(data, dtype, size, offset=int(item.get("Seek", "0")))
    else:
        name, _, dataset = text.strip().rpartition(":")
        values = _from_hdf5(_beside(path, name), dataset, size)
    if values.size != size:
        raise ValueError(f"an array has {values.size:,} numbers where {size:,} are announced")
    return values.reshape(shape)


def _beside(path: Path, name: str) -> Path:
    """Return the data file that `path` names; both may have moved since they were written."""
    bare = name.replace("\\", "/").rpartition("/")[2]
    for folder in (path.parent, path.resolve().parent):
        for place in (folder / name, folder / bare):
            if os.path.isfile(place):
                return place
    raise InputError(
        f"{path}: keeps its arrays in {name!r}, which is missing. Put that file beside it."
    )


def _from_hdf5(path: Path, name: str, size: int) -> np.ndarray:
    import h5py

    try:
        with h5py.File(path, "r", locking=False) as file:  # cluster file systems may have no locks
            dataset = file.get(name)
            fits = isinstance(dataset, h5py.Dataset) and dataset.size == size
            if fits and dataset.dtype.kind in "iuf":
                return np.asarray(dataset[()])
    except PermissionError as error:
        raise InputError(f"{path}: cannot be read: {error}. Check its permissions.") from None
    except (OSError, RuntimeError, KeyError, TypeError, ValueError) as error:
        raise damaged(path, error) from None
    raise InputError(
        f"{path}: has no array {name} of {size:,} numbers, so it is damaged or does not belong "
        "to the XDMF file. Export both again."
    )
