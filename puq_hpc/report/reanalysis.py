"""Add analyses to a stored run, repeating none of its solves."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import numpy as np

from puq_hpc.case.readers.analysis import Request
from puq_hpc.case.records import Case
from puq_hpc.parallel.collective import collective_errors, on_root
from puq_hpc.parallel.communicators import Comm, Communicators, make_communicators
from puq_hpc.pde.model import PdeModel
from puq_hpc.pipeline.analysis import Subject, analysed, plain_subject
from puq_hpc.pipeline.checks import Checker
from puq_hpc.pipeline.destination import Destination
from puq_hpc.pipeline.importance import SIZES
from puq_hpc.pipeline.loading import LoadedCase, load_inputs, open_model
from puq_hpc.pipeline.record import RunRecord
from puq_hpc.report.result import add_analysis, surrogate_files
from puq_hpc.report.stored import StoredRun, open_run, require_finished
from puq_hpc.rules.spec import ParameterSizes
from puq_hpc.sampling.storage.folder import RECORD, add_outputs, decision, differences, held
from puq_hpc.studies.multilevel.analysis import Hierarchy
from puq_hpc.studies.multilevel.goal import LEVELS_FILE
from puq_hpc.studies.multilevel.level_info import read_level_info
from puq_hpc.studies.multilevel.levels import Level
from puq_hpc.support.errors import InputError
from puq_hpc.support.types import Ints, Progress, silent


def analyse_folder(
    folder: Path, request: Request, named: Case | None, world: Comm, progress: Progress = silent
) -> RunRecord:
    """Return the stored run with its new analysis, which is stored too. Collective.

    The request changes the `[analysis]` of the `named` case, or else the stored one.
    """
    on_root(world, partial(require_finished, folder))
    with held(folder, world):
        with collective_errors(world):
            run = open_run(folder, named, samples=world.rank == 0)
            record = run.record
            tables = named.resolved if named and named.analysis.wanted else record.case
            spec, table = request.applied(tables, record.quantities, str(folder))
        on_root(world, partial(add_outputs, folder, surrogate_files(record.quantities).values()))
        with make_communicators(world, group_size(run, world)) as comms:
            checker = Checker(spec.checks, run.seed, comms, folder, progress=progress)
            found = analysed(record, spec, subject_of(run, comms), checker)
        assert found.analysis is not None
        outdated = record.analysis.warnings if record.analysis else ()
        kept = [text for text in record.warnings if text not in outdated]
        warnings = list(dict.fromkeys([*kept, *found.analysis.warnings]))
        found = replace(found, warnings=warnings, case={**record.case, "analysis": table})
        on_root(world, partial(add_analysis, folder, run.contents, found))
    return found


def group_size(run: StoredRun, world: Comm) -> int:
    """Return how many ranks solve each check: as many as in the run, if this job allows that."""
    group = run.case.solver.group if run.case else 1
    return world.size if world.size % group else group


def subject_of(run: StoredRun, comms: Communicators) -> Subject:
    """Return what is analysed of a stored run. Only new checks set its case up. Collective."""
    loaded = cache(partial(reloaded, run, comms))

    @contextmanager
    def opened(refinements: int = 0, modes: Ints | None = None) -> Iterator[PdeModel]:
        with open_model(loaded(), refinements, modes=modes) as model:
            yield model

    record = run.record
    if record.tolerance is None:
        return plain_subject(record, opened)
    sizes = on_root(comms.world, partial(_level_sizes, run))
    hierarchy = Hierarchy(tuple(record.quantities), record.levels, run.inputs, sizes)

    def on_level(level: Level) -> AbstractContextManager[PdeModel]:
        return opened(level.refinements, hierarchy.largest(level.terms))

    return hierarchy.subject(partial(hierarchy.stored, run.folder, run.seed), on_level)


def _level_sizes(run: StoredRun) -> ParameterSizes:
    if run.inputs.others and (measured := decision(run.folder, SIZES)):
        return ParameterSizes(run.inputs.law, np.array(measured), np.array(measured))
    own = read_level_info(run.folder / LEVELS_FILE).get(Level(0, run.inputs.terms).name)
    if own is None or run.inputs.others:
        raise InputError(
            "is missing or damaged, so the points are unknown. Repeat the command that made the "
            "run: it takes its solves from the checkpoint.",
            key=run.folder / (RECORD if run.inputs.others else LEVELS_FILE),
        )
    return ParameterSizes(run.inputs.law, own.b, own.beta)


def reloaded(run: StoredRun, comms: Communicators) -> LoadedCase:
    """Return the very problem that the stored solves are of, or say why not. Collective."""
    remedy = "If the case's files have moved, name the case file with --case."
    if run.record.problem is None:
        remedy = "Call it again with the same `out`, and with `analysis`."
    with collective_errors(comms.world):
        if run.case is None:
            raise InputError(f"{run.no_case} {remedy}")
    loaded = load_inputs(run.case, comms, Destination(run.folder, False, ()))
    if changed := on_root(comms.world, partial(differences, run.folder, loaded.identity())):
        raise InputError(f"the case is no longer that of the run: {changed[0]}. {remedy}")
    return loaded
