"""From a case to its mesh, its modes and its model."""

from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

from puq_hpc.case.records import Case
from puq_hpc.pde.discrete import Problem
from puq_hpc.pde.meshes.data import MeshData
from puq_hpc.pde.meshes.geometry import digest
from puq_hpc.pde.meshes.limits import require_cells
from puq_hpc.pde.meshes.refine import refine
from puq_hpc.pde.model import Model, open_problem
from puq_hpc.sampling.collective import on_root, together
from puq_hpc.sampling.team import Team
from puq_hpc.studies.domain import load_mesh
from puq_hpc.studies.expansion import FieldModes, field_modes


@dataclass(frozen=True, eq=False)
class Setting:
    """A case with its files read and its modes found."""

    case: Case
    team: Team
    mesh: MeshData  # before domain.refine
    modes: FieldModes

    @property
    def terms(self) -> int:
        """Return the number of modes."""
        return self.modes.count

    def identity(self) -> dict[str, Any]:
        """Return what stored solves depend on, apart from the rule. Collective.

        Files count by their contents, so a folder may be moved with its case.
        """
        tables = {name: dict(table) for name, table in self.case.resolved.items()}
        for table, keys in _FREE.items():
            for key in keys:
                tables.get(table, {}).pop(key, None)
        tables.pop("rule", None)
        mesh = on_root(self.team.world, lambda: digest(self.mesh))
        return {**tables, "the mesh's hash": mesh, "the modes' hash": self.modes.digest}


_FREE = {
    "domain": ("mesh", "facets", "cell_tags", "facet_tags"),
    "field": ("modes_file",),
    "solver": ("max_iterations", "memory"),
    "output": ("samples", "checkpoint"),
}


def load_setting(case: Case, team: Team) -> Setting:
    """Read the case's mesh and find its modes. Collective."""
    mesh = load_mesh(case, team.world)
    return Setting(case, team, mesh, field_modes(case, mesh, team.world))


def open_model(
    setting: Setting, refinements: int = 0, *, fields: bool = False
) -> AbstractContextManager[Model]:
    """Return the model on the case's mesh, refined that many more times. Collective."""
    case, mesh = setting.case, setting.mesh
    total = case.domain.refine + refinements
    with together(setting.team.world):
        cells, what = len(mesh.cells) * 2 ** (mesh.dimension * total), f"{case.name}: the mesh"
        require_cells(cells, mesh.cells.shape[1], what, "Refine it less.")
        for _ in range(total):
            mesh = refine(mesh)
    problem = Problem(
        case.name,
        mesh,
        case.domain.degree,
        case.domain.quadrature,
        case.field.model,
        case.field.mean,
        setting.modes.on(mesh, total),
        case.equation,
        case.quantities,
        fields,
    )
    return open_problem(problem, case.solver, setting.team)
