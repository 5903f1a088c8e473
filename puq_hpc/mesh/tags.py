"""Regions and boundary parts by name or number."""

import re
from collections.abc import Container, Mapping

from puq_hpc.mesh.data import MeshData
from puq_hpc.problem import Tag
from puq_hpc.support.errors import InputError
from puq_hpc.support.types import Ints


def region_cells(mesh: MeshData, tag: Tag, key: str) -> Ints:
    """Return the cells of the region with this name or number, ascending."""
    return _part(mesh, "region", tag, key)


def facet_vertices(mesh: MeshData, tag: Tag, key: str) -> Ints:
    """Return the vertices of the facets with this name or number, one facet a row."""
    return _part(mesh, "boundary part", tag, key)


def _part(mesh: MeshData, kind: str, tag: Tag, key: str) -> Ints:
    """Return a "region" or a "boundary part", or say what the mesh has instead."""
    kinds = {
        "region": (mesh.regions, mesh.region_names),
        "boundary part": (mesh.facets, mesh.facet_names),
    }
    (parts, names), (other,) = kinds.pop(kind), kinds
    if (number := _number(tag, parts, names, key)) is not None:
        return parts[number]
    if _number(tag, set(names.values()), names, key) is not None:
        raise InputError(
            f"{key}: the mesh names the group {tag!r}, but no entity carries that group, so it has "
            f"no {'cell' if kind == 'region' else 'facet'}. Put entities that exist and are meshed "
            "into it, and export again; Boolean operations renumber them."
            + ("" if parts else " Only in Gmsh's format 2.2, Mesh.SaveAll empties every group too.")
        )
    hint = "" if _number(tag, *kinds[other], key) is None else f"; that is a {other}"
    known = _known(f"{kind}s", parts, names)
    raise InputError(f"{key}: the mesh has no {kind} {tag!r}{hint}. {known}")


def _number(tag: Tag, parts: Container[int], names: Mapping[str, int], key: str) -> int | None:
    """Return the number of a part. A name is tried as written, in any case, then as a number."""
    if not isinstance(tag, str):
        return tag if tag in parts else None
    word = tag.strip().casefold()
    alike = [tag] if tag in names else [name for name in names if name.strip().casefold() == word]
    numbers = {names[name] for name in alike}
    if re.fullmatch(r"-?[0-9]{1,18}", word) and int(word) in parts:
        numbers.add(int(word))
    if len(numbers) > 1:
        raise InputError(
            f"{key}: {tag!r} could mean any of the mesh's tags {sorted(numbers)}. "
            "Write the name in the mesh's own letter case, or the number without quotes, "
            "or rename the groups."
        )
    return next((number for number in numbers if number in parts), None)


def _known(kind: str, parts: Mapping[int, Ints], names: Mapping[str, int]) -> str:
    if not parts:
        return (
            f"It has no tagged {kind}: define physical groups in the mesher"
            + (", name a file of facet tags in domain.facets" if kind != "regions" else "")
            + ", or use an expression in x."
        )
    name_of = {number: name for name, number in names.items()}
    words = [f"{name_of[n]!r} ({n})" if n in name_of else str(n) for n in sorted(parts)]
    more = f" and {len(words) - 50} more" if len(words) > 50 else ""
    return f"Known {kind}: {', '.join(words[:50])}{more}."
