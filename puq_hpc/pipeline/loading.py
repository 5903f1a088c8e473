"""From a case to its mesh, its modes and its model."""

from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any

from puq_hpc.case.load import as_legacy
from puq_hpc.case.records import Case, Covariance, ModesFile
from puq_hpc.mesh.data import MeshData
from puq_hpc.mesh.geometry import digest
from puq_hpc.mesh.limits import require_cells
from puq_hpc.mesh.refine import refine
from puq_hpc.parallel.collective import on_root, together
from puq_hpc.parallel.communicators import Team
from puq_hpc.pde.fem.discrete import Problem
from puq_hpc.pde.memory_budget import TooLarge
from puq_hpc.pde.model import Model, open_problem
from puq_hpc.pipeline.destination import Destination, release_of
from puq_hpc.pipeline.domain import load_mesh
from puq_hpc.pipeline.expansion import FieldModes, field_modes
from puq_hpc.pipeline.identity import case_identity, rule_identity
from puq_hpc.problem import ArrayModes, FormulaModes, Modes
from puq_hpc.support import memory
from puq_hpc.support.errors import InputError
from puq_hpc.support.types import Ints
from puq_hpc.version import FIRST_RELEASE, VERSION


@dataclass(frozen=True, eq=False)
class Setting:
    """A case with its files read and its modes found."""

    case: Case
    team: Team
    mesh: MeshData  # before domain.refine
    modes: FieldModes
    begun_by: str = VERSION  # the release that began the stored work
    legacy: bool = False  # that was the first, whose default rule and integration are then kept

    @property
    def terms(self) -> int:
        """Return the number of modes."""
        return self.modes.count

    def identity(self) -> dict[str, Any]:
        """Return what stored solves depend on, apart from the rule. Collective.

        Files count by their contents, so a folder may be moved with its case.
        """
        tables = case_identity(self.case)
        mesh = on_root(self.team.world, lambda: digest(self.mesh))
        return {**tables, "the mesh's hash": mesh, "the modes' hash": self.modes.digest}

    def run_identity(self) -> dict[str, Any]:
        """Return what the folder of a run belongs to. Collective."""
        return {**self.identity(), "rule": rule_identity(self.case.rule)}


_LEVERS = {
    FormulaModes: "field.modes",
    ModesFile: "the modes in field.modes_file",
    Covariance: "the square root of field.variance",
}


def load_setting(case: Case, team: Team) -> Setting:
    """Read the case's mesh and find its modes. Collective."""
    mesh = load_mesh(case, team.world)
    return Setting(case, team, mesh, field_modes(case, mesh, team.world))


def resumed(setting: Setting, destination: Destination | None) -> Setting:
    """Return the setting as the work that the destination holds needs it. Collective."""
    release = release_of(destination, setting.team.world)
    legacy = release == FIRST_RELEASE
    case = as_legacy(setting.case) if legacy else setting.case
    return replace(setting, case=case, begun_by=release, legacy=legacy)


def open_model(
    setting: Setting, refinements: int = 0, *, fields: bool = False, modes: Ints | None = None
) -> AbstractContextManager[Model]:
    """Return the model on the case's mesh, refined that many more times. Collective.

    `modes` are the places, counted from 0, of the only modes to take. `TooLarge` is raised, here
    or on entry, for a model that does not fit.
    """
    problem = problem_of(setting, refinements, fields=fields, modes=modes)
    return open_problem(problem, setting.case.solver, setting.team)


def problem_of(
    setting: Setting, refinements: int = 0, *, fields: bool = False, modes: Ints | None = None
) -> Problem:
    """Return the problem that `open_model` opens. Collective."""
    case, mesh = setting.case, setting.mesh
    total = case.domain.refine + refinements
    with together(setting.team.world):
        _require_room(setting, total)
        for _ in range(total):
            mesh = refine(mesh)
    every = setting.modes.on(mesh, total)
    return Problem(
        case.name,
        mesh,
        case.domain.degree,
        case.domain.quadrature,
        case.field.model,
        case.field.mean,
        every if modes is None else _selected(every, modes),
        _LEVERS[type(case.field.modes)],
        case.equation,
        case.quantities,
        fields,
        subdivide=not setting.legacy,
    )


def _require_room(setting: Setting, refinements: int) -> None:
    """Refuse a refined mesh that does not fit, with the modes' values if they are arrays."""
    mesh, what, remedy = setting.mesh, f"{setting.case.name}: the mesh", "Refine it less."
    growth = 2 ** (mesh.dimension * refinements)
    try:
        require_cells(growth * len(mesh.cells), mesh.cells.shape[1], what, remedy)
        if refinements and not isinstance(setting.case.field.modes, FormulaModes):
            places = len(mesh.cells if setting.modes.details.get("at") == "cells" else mesh.nodes)
            size = 16 * setting.terms * growth * places
            memory.require(size, f"{what}, with its modes,", remedy, each_rank=True)
    except InputError as error:
        raise TooLarge(str(error)) from None


def _selected(modes: Modes, places: Ints) -> Modes:
    """Return some of the modes."""
    if isinstance(modes, ArrayModes):
        return ArrayModes(modes.values[places], modes.at)
    return FormulaModes(tuple(modes.terms[i] for i in places), tuple((places + 1).tolist()))
