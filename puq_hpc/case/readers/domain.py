"""The `[domain]` table."""

import math
import os
from dataclasses import replace

from puq_hpc.case.keys import DIMENSIONS
from puq_hpc.case.readers.domain_map import read_domain_map
from puq_hpc.case.records import Domain, GivenMesh, MeshFile, Shape
from puq_hpc.case.tables import Table
from puq_hpc.case.values import Choice, fold, shown
from puq_hpc.mesh.limits import MAX_CELLS

_CELLS = {1: ("interval",), 2: ("triangle", "quadrilateral"), 3: ("tetrahedron", "hexahedron")}


def read_domain(table: Table) -> Domain:
    """Return the domain, without reading its mesh."""
    source = _shape(table) if table.one_of("shape", "mesh") == "shape" else _mesh(table)
    scope = replace(table.scope, dimension=source.dimension if isinstance(source, Shape) else 3)
    domain = table.record(Domain, source=source, mapping=read_domain_map(table, scope))
    if isinstance(source, Shape):
        count = (source.cells << domain.refine) ** source.dimension
        count *= 1 if source.tensor else math.factorial(source.dimension)
        if count > MAX_CELLS:
            raise table.error(
                "cells",
                f"the mesh would have {count:,} cells, over the limit of {MAX_CELLS:,}. "
                "Lower domain.cells, which counts one side, or domain.refine.",
            )
    return domain


def _shape(table: Table) -> Shape:
    table.forbid_with("mesh", "belongs with domain.mesh, not domain.shape. Remove it.")
    dimension = DIMENSIONS[table.read("shape")]
    table.require("cells", "Give the number of cells along a side.")
    kinds = _CELLS[dimension]
    if fold(table.values.get("cell")) == "simplex":
        del table.values["cell"]
    cell = table.read("cell", type=Choice(kinds), default=kinds[0])
    return table.record(Shape, dimension=dimension, tensor=cell != kinds[0])


def _mesh(table: Table) -> MeshFile | GivenMesh:
    table.forbid_with(
        "shape", "belongs with domain.shape. For a finer domain.mesh, set domain.refine."
    )
    mesh = table.values["mesh"]
    if isinstance(mesh, str | os.PathLike):
        table.forbid(("cell_tags", "facet_tags"), "belongs with a DOLFINx mesh, not with a file.")
        return table.record(MeshFile, path=table.read("mesh"))
    if not (hasattr(mesh, "topology") and hasattr(mesh, "geometry")):
        raise table.error("mesh", f"must be a path or a DOLFINx mesh, not {shown(mesh)}.")
    table.forbid(("facets", "grid"), "belongs with a mesh file. Give facet_tags for this mesh.")
    table.keep("mesh", "<python mesh>")
    for key in ("cell_tags", "facet_tags"):
        tags = table.values.get(key)
        if tags is not None and not all(hasattr(tags, name) for name in ("indices", "dim")):
            raise table.error(key, f"must be DOLFINx MeshTags, not {shown(tags)}.")
        table.keep(key, None if tags is None else "<python tags>")
    return GivenMesh(mesh, table.values.get("cell_tags"), table.values.get("facet_tags"))
