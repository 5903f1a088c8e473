"""From a case to its mesh, its modes and its model."""

from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from puq_hpc.case.load import as_legacy
from puq_hpc.case.records import Case, Covariance, ModesFile
from puq_hpc.fields.inputs import Inputs
from puq_hpc.mesh.data import MeshData
from puq_hpc.mesh.geometry import digest
from puq_hpc.mesh.limits import require_cells
from puq_hpc.mesh.refine import refine
from puq_hpc.parallel.collective import collective_errors, on_root
from puq_hpc.parallel.communicators import Communicators
from puq_hpc.pde.fem.discrete import Problem
from puq_hpc.pde.memory_budget import TooLarge
from puq_hpc.pde.model import PdeModel, open_problem
from puq_hpc.pipeline.destination import Destination, release_of
from puq_hpc.pipeline.domain import load_mesh
from puq_hpc.pipeline.identity import case_identity, rule_identity
from puq_hpc.pipeline.modes.expansion import FieldModes, field_modes
from puq_hpc.pipeline.record import ProblemDetails
from puq_hpc.problem import FormulaModes
from puq_hpc.support import memory
from puq_hpc.support.errors import InputError
from puq_hpc.support.notices import announce, warn
from puq_hpc.support.types import Ints, Progress, silent
from puq_hpc.version import FIRST_RELEASE, VERSION


@dataclass(frozen=True, eq=False)
class LoadedCase:
    """A case with its files read and its modes found."""

    case: Case
    comms: Communicators
    mesh: MeshData  # before domain.refine
    modes: FieldModes
    begun_by: str = VERSION  # the release that began the stored work
    legacy: bool = False  # that was the first, whose default rule and integration are then kept

    @property
    def terms(self) -> int:
        """Return the number of the field's modes."""
        return self.modes.count

    @cached_property
    def inputs(self) -> Inputs:
        """Return the columns of y."""
        return self.case.inputs(self.terms)

    def identity(self) -> dict[str, Any]:
        """Return what stored solves depend on, apart from the rule. Collective.

        Files count by their contents, so a folder may be moved with its case.
        """
        tables = case_identity(self.case)
        mesh = on_root(self.comms.world, lambda: digest(self.mesh))
        return {**tables, "the mesh's hash": mesh, "the modes' hash": self.modes.digest}

    def run_identity(self) -> dict[str, Any]:
        """Return what the folder of a run belongs to. Collective."""
        return {**self.identity(), "rule": rule_identity(self.case.rule)}


_NAMED = 5  # parameters in a warning, at most
_SCALE_KEYS = {
    FormulaModes: "field.modes",
    ModesFile: "the modes in field.modes_file",
    Covariance: "the square root of field.variance",
}


def load_inputs(
    case: Case,
    comms: Communicators,
    destination: Destination | None = None,
    progress: Progress = silent,
) -> LoadedCase:
    """Read the case's mesh and find its modes, as the destination's work needs them. Collective."""
    announce("reading the mesh")
    mesh, release = load_mesh(case, comms.world), release_of(destination, comms.world)
    legacy = release == FIRST_RELEASE
    announce("")
    if comms.is_root:
        _warn_of_unused(case)
    modes = field_modes(
        case, mesh, comms.world, legacy=legacy, destination=destination, progress=progress
    )
    return LoadedCase(as_legacy(case) if legacy else case, comms, mesh, modes, release, legacy)


def _warn_of_unused(case: Case) -> None:
    used = {step.parameters[0] for step in case.random_steps if not step.inputs}
    if unused := [parameter.name for parameter in case.parameters if parameter.name not in used]:
        more = f" and {len(unused) - _NAMED} more" if len(unused) > _NAMED else ""
        warn(
            f"{case.name}: parameters: the problem does not use {', '.join(unused[:_NAMED])}{more}"
            ", which therefore cannot change any result. Use each in an expression, or remove it."
        )


def resumed(loaded: LoadedCase, destination: Destination | None) -> LoadedCase:
    """Return the case as the work that the destination holds needs it. Collective."""
    release = release_of(destination, loaded.comms.world)
    if (release == FIRST_RELEASE) != loaded.legacy:  # that release had other modes
        return load_inputs(loaded.case, loaded.comms, destination)
    return replace(loaded, begun_by=release)


def open_model(
    loaded: LoadedCase, refinements: int = 0, *, fields: bool = False, modes: Ints | None = None
) -> AbstractContextManager[PdeModel]:
    """Return the model on the case's mesh, refined that many more times. Collective.

    `modes` are the places, counted from 0, of the only modes to take. `TooLarge` is raised, here
    or on entry, for a model that does not fit.
    """
    problem = problem_of(loaded, refinements, fields=fields, modes=modes)
    return open_problem(problem, loaded.case.solver, loaded.comms)


def problem_of(
    loaded: LoadedCase, refinements: int = 0, *, fields: bool = False, modes: Ints | None = None
) -> Problem:
    """Return the problem that `open_model` opens. Collective."""
    case, mesh = loaded.case, loaded.mesh
    total = case.domain.refine + refinements
    with collective_errors(loaded.comms.world):
        _require_room(loaded, total)
        for _ in range(total):
            announce(f"refining {len(mesh.cells):,} cells")
            mesh = refine(mesh)
    centre, chosen = loaded.modes.field(mesh, total, modes)
    return Problem(
        case.name,
        mesh,
        case.domain.degree,
        case.domain.quadrature,
        case.field.law,
        centre,
        chosen,
        _SCALE_KEYS[type(case.field.modes)],
        case.equation,
        case.quantities,
        fields,
        subdivide=not loaded.legacy,
        tensor=case.field.tensor,
        mapping=case.domain.mapping,
        parameters=case.parameters,
    )


def problem_details(
    loaded: LoadedCase, cells: int, unknowns: int, extent: tuple[float, float]
) -> ProblemDetails:
    """Return what a result records of the case on a mesh, where a ranges over `extent`."""
    case, modes = loaded.case, loaded.modes.details
    mesh = loaded.mesh.cell, case.domain.degree, cells, unknowns
    return ProblemDetails(
        *mesh, case.field.law.name, loaded.terms, modes.share, *extent, modes.to_json()
    )


def _require_room(loaded: LoadedCase, refinements: int) -> None:
    """Refuse a refined mesh that does not fit, with the modes' values if they are arrays."""
    mesh, what, remedy = loaded.mesh, "the mesh", "Refine it less."
    growth = 2 ** (mesh.dimension * refinements)
    try:
        require_cells(growth * len(mesh.cells), mesh.cells.shape[1], what, remedy)
        if refinements and not isinstance(loaded.case.field.modes, FormulaModes):
            places = len(mesh.cells if loaded.modes.details.at == "cells" else mesh.nodes)
            shared = isinstance(loaded.case.field.modes, Covariance)  # by the ranks of a node
            size = (8 if shared else 16) * loaded.terms * growth * places
            memory.require(size, f"{what}, with its modes,", remedy, each_rank=not shared)
    except InputError as error:
        raise TooLarge(str(error), key=loaded.case.name) from None
