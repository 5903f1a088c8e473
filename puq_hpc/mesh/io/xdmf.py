"""XDMF files, as meshio and DOLFINx write them.

meshio's own reader takes one grid only, while DOLFINx puts tags into further grids.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from puq_hpc.mesh.io.blocks import CellBlock, Contents, damaged, rows_by_value
from puq_hpc.mesh.io.xdmf_arrays import follow, read_array
from puq_hpc.support.errors import InputError, PuqError
from puq_hpc.support.notices import warn
from puq_hpc.support.types import Floats, Ints

_SHAPES = {"polyv": "point", "polyl": "interval", "edge": "interval", "tri": "triangle"}
_SHAPES |= {"quad": "quadrilateral", "tet": "tetrahedron", "hex": "hexahedron"}
_SHAPES |= {"wedge": "prism", "pyr": "pyramid"}
_WIDTHS = {"point": 1, "interval": 2, "triangle": 3, "quadrilateral": 4, "tetrahedron": 4}
_WIDTHS |= {"pyramid": 5, "prism": 6, "hexahedron": 8}
_CODES = dict(zip((1, 2, 4, 5, 6, 7, 8, 9), _WIDTHS.items(), strict=True))  # of a Mixed topology
_CODES |= {34: ("interval", 3), 35: ("quadrilateral", 9), 36: ("triangle", 6)}
_CODES |= {37: ("quadrilateral", 8), 38: ("tetrahedron", 10), 39: ("pyramid", 13)}
_CODES |= {40: ("prism", 15), 41: ("prism", 18), 48: ("hexahedron", 20), 50: ("hexahedron", 27)}
_TAG_WORDS = "physical|name_to_read|tag|marker|region|subdomain|material|boundar|:ref|zone:"


def read_xdmf(path: Path, text: str, grid: str | None) -> Contents:
    """Return the mesh in the grid named `grid`, or the only one, with the tags on it."""
    try:
        root = ElementTree.fromstring(text)
        if root.tag != "Xdmf":
            raise InputError(
                f"{path}: is XML, but not XDMF. Convert it: meshio convert {path.name} mesh.xdmf"
            )
        return _read(path, root, grid)
    except PuqError:
        raise
    except (ValueError, TypeError, SyntaxError, OverflowError) as error:
        raise damaged(path, error) from None


def _read(path: Path, root: Element, name: str | None) -> Contents:
    grids = [grid for domain in root.findall("Domain") for grid in _grids(domain)]
    geometries = {grid: _geometry(root, grid) for grid in grids}
    points = {g: _points(path, root, g) for g in set(geometries.values()) if g is not None}
    points_of = {grid: None if g is None else points[g] for grid, g in geometries.items()}
    blocks = {grid: _blocks(path, root, grid, points_of[grid]) for grid in grids}
    dimensions = {grid: max(b.dimension for b in blocks[grid]) for grid in grids if blocks[grid]}
    if not dimensions:
        return Contents([], {})
    meshes = {grid: d for grid, d in dimensions.items() if geometries[grid] in list(grid)}
    if not meshes:
        return Contents([], _names(root), _labels(path, list(blocks.values())))
    main = _choose(path, meshes, name)
    alone = sum(d >= meshes[main] for d in meshes.values()) == 1
    others = [g for g in grids if g is not main and (alone or geometries[g] is geometries[main])]
    labels = _labels(path, [blocks[grid] for grid in (main, *others)])
    return Contents([replace(block, tags={}) for block in blocks[main]], _names(root), labels)


def _grids(parent: Element) -> Iterator[Element]:
    """Yield the grids that list cells; of a time series, only the first."""
    children = parent.findall("Grid")
    for grid in children[:1] if parent.get("CollectionType") == "Temporal" else children:
        if grid.find("Topology") is not None:
            yield grid
        yield from _grids(grid)


def _choose(path: Path, meshes: dict[Element, int], name: str | None) -> Element:
    if name is None:
        chosen = [grid for grid, d in meshes.items() if d == max(meshes.values())]
    else:
        chosen = [grid for grid in meshes if grid.get("Name") == name]
        chosen = chosen or [g for g in meshes if g.get("Name", "").casefold() == name.casefold()]
    if len(chosen) != 1:
        cause = f"holds {len(chosen)} meshes" if chosen else f"has no mesh named {name!r}"
        known = ", ".join(repr(grid.get("Name", "")) for grid in meshes)
        raise InputError(
            f"{path}: {cause}. Set domain.grid to one of {known}, or export a single grid."
        )
    return chosen[0]


def _geometry(root: Element, grid: Element) -> Element | None:
    """Return the grid's own Geometry, or the one in this file that it includes."""
    if (own := grid.find("Geometry")) is not None:
        return follow(root, own)
    pointer = " ".join(child.get("xpointer", "") for child in grid if "href" not in child.attrib)
    named = re.search(r"""@Name\s*=\s*(['"])(.*?)\1""", pointer)
    for other in root.iter("Grid"):
        if other.find("Geometry[DataItem]") is not None and (
            named is None or other.get("Name") == named[2]
        ):
            return other.find("Geometry")
    return None


def _points(path: Path, root: Element, geometry: Element) -> Floats:
    kind = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
    arrays = [read_array(path, root, item) for item in geometry.findall("DataItem")]
    if kind in ("X", "XY", "XYZ") and len(arrays) == 1:
        width = arrays[0].shape[1] if arrays[0].ndim == 2 else len(kind)
        return arrays[0].reshape(-1, width).astype(float)
    if kind in ("X_Y", "X_Y_Z"):
        return np.column_stack([array.ravel() for array in arrays]).astype(float)
    raise _unsupported(path, f"geometry {kind!r}")


def _blocks(path: Path, root: Element, grid: Element, points: Floats | None) -> list[CellBlock]:
    topology = follow(root, grid.findall("Topology")[0])
    kind = topology.get("TopologyType", topology.get("Type", "")).lower()
    shape = next((shape for start, shape in _SHAPES.items() if kind.startswith(start)), None)
    item = topology.find("DataItem")
    if item is None or (shape is None and kind != "mixed"):
        raise _unsupported(path, f"topology {kind!r}")
    data = read_array(path, root, item)
    if not _whole(data):
        raise ValueError("a cell names a node by something that is no whole number")
    data = data.astype(np.int64)
    if shape is None:
        parts = _unmix(data.ravel())
    else:
        width = kind.partition("_")[2] or topology.get("NodesPerElement") or _WIDTHS[shape]
        cells = data.reshape(-1, data.shape[1] if data.ndim == 2 and data.size else int(width))
        parts = [(shape, cells - int(topology.get("BaseOffset", "0")), np.arange(len(cells)))]
    count = sum(len(cells) for _, cells, _ in parts)
    if int(topology.get("NumberOfElements", count)) != count:
        raise ValueError("a Topology does not hold as many cells as it announces")
    values = _tags(path, root, grid, count)
    return [
        CellBlock(shape, cells, points, {} if values is None else rows_by_value(values[rows]))
        for shape, cells, rows in parts
        if len(cells)
    ]


def _unmix(data: Ints) -> list[tuple[str, Ints, Ints]]:
    """Return the shape, cells and places in the list for each kind of cell in a Mixed topology."""
    found = defaultdict(list)
    numbers, place, row = memoryview(data), 0, 0
    while place < len(data):
        code = numbers[place]
        if code not in _CODES:
            raise ValueError(f"a Mixed topology has a cell of the unsupported type {code}")
        place += 2 if code <= 2 else 1  # points and lines state how many nodes they have
        found[code].append((place, row))
        place, row = place + _CODES[code][1], row + 1
    if place != len(data):
        raise ValueError("a Mixed topology ends within a cell")
    parts = []
    for code, pairs in found.items():
        (shape, width), (starts, rows) = _CODES[code], np.array(pairs).T
        parts.append((shape, data[starts[:, None] + np.arange(width)], rows))
    return parts


def _tags(path: Path, root: Element, grid: Element, count: int) -> Ints | None:
    """Return the whole numbers on the grid's cells that are most plausibly its tags."""
    found = {}
    for attribute in grid.findall("Attribute[@Center='Cell'][DataItem]"):
        name = attribute.get("Name", "")
        if name != "gmsh:geometrical":
            values = read_array(path, root, attribute.findall("DataItem")[0]).ravel()
            if len(values) == count and _whole(values):
                found[name] = values
    likely = [name for name in found if re.search(_TAG_WORDS, name, re.IGNORECASE)]
    names = ["gmsh:physical"] if "gmsh:physical" in found else likely or list(found)
    if len(names) > 1:
        warn(
            f"{path}: any of the arrays {names} could hold the tags, so none is used. "
            "To use one, export it alone."
        )
    return found[names[0]] if len(names) == 1 else None


def _labels(path: Path, grids: list[list[CellBlock]]) -> list[CellBlock]:
    """Return the grids' blocks, without the tags that two grids give to different things."""
    meanings = Counter(
        key
        for key, _ in {
            ((block.dimension, tag), block.vertices[rows].tobytes())
            for blocks in grids
            for block in blocks
            for tag, rows in block.tags.items()
        }
    )
    users = Counter(k for g in grids for k in {(b.dimension, t) for b in g for t in b.tags})
    clashes = {key for key in users if users[key] > 1 and meanings[key] > 1}
    if clashes:
        warn(
            f"{path}: several grids use the tags {sorted({tag for _, tag in clashes})} for "
            "different things, so these are left out. To use them, export one such grid alone."
        )
    return [
        replace(b, tags={t: rows for t, rows in b.tags.items() if (b.dimension, t) not in clashes})
        for blocks in grids
        for b in blocks
    ]


def _names(root: Element) -> dict[tuple[int, int], str]:
    """Return the names of Gmsh's groups, which some releases of meshio keep."""
    notes = [(note.text or "").strip() for note in root.iter("Information")]
    return {
        (int(entry.get("dim", "")), int(entry.text or "")): entry.get("key", "")
        for note in notes
        if note.startswith("<main")
        for entry in ElementTree.fromstring(note).findall("map")
    }


def _whole(values: np.ndarray) -> bool:
    if values.dtype.kind in "iu":
        return True
    return bool(((values == np.rint(values)) & (np.abs(values) < 2**63)).all())


def _unsupported(path: Path, what: str) -> InputError:
    return InputError(
        f"{path}: has the {what}, which is not supported. Export an unstructured mesh of "
        "simplices, quadrilaterals or hexahedra, with meshio or DOLFINx."
    )
