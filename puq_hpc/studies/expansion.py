"""The modes of a case's field, on its mesh and on refinements of it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from puq_hpc.case.records import Case
from puq_hpc.pde.meshes.data import MeshData
from puq_hpc.pde.problem import FormulaModes, Modes

if TYPE_CHECKING:
    from puq_hpc.sampling.team import Comm


@dataclass(frozen=True, eq=False)
class FieldModes:
    """`on(mesh, refinements)` gives the modes on the source mesh refined that often. Collective."""

    count: int
    details: Mapping[str, Any]  # fit for JSON
    digest: str  # of the modes' file, if there is one
    on: Callable[[MeshData, int], Modes]


def field_modes(case: Case, mesh: MeshData, comm: "Comm") -> FieldModes:
    """Return the modes for the case's unrefined `mesh`. Collective."""
    modes = case.field.modes
    if isinstance(modes, FormulaModes):
        count = len(modes.terms)
        return FieldModes(count, {"source": "formulas", "terms": count}, "", lambda *_: modes)
    raise NotImplementedError
