"""Every difference between DOLFINx 0.9, 0.10 and 0.11."""

from typing import Any

from puq_hpc.hints import Ints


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
