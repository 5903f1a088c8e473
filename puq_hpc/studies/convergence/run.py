"""A convergence study: make the runs that are not yet stored, setting each mesh up once."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from puq_hpc.case.records import Case
from puq_hpc.fields.sizes import FieldBounds
from puq_hpc.parallel.collective import on_root
from puq_hpc.parallel.communicators import Communicators
from puq_hpc.pde.fem.discrete import discretise
from puq_hpc.pde.model import PdeModel
from puq_hpc.pde.versions import versions
from puq_hpc.pipeline.destination import Destination, claimed, kept_rule
from puq_hpc.pipeline.importance import SIZES, Sizer
from puq_hpc.pipeline.loading import LoadedCase, open_model, problem_of
from puq_hpc.pipeline.run import integrate
from puq_hpc.rules.spec import ParameterSizes, RuleSpec
from puq_hpc.sampling.storage.folder import checkpoint_folder
from puq_hpc.studies.convergence.curves import Request, Run, plan
from puq_hpc.studies.convergence.measure import measure
from puq_hpc.studies.convergence.outcomes import (
    outcome_of,
    recall,
    run_name,
    short_name,
    store,
    stored_files,
)
from puq_hpc.studies.convergence.records import StudyRecord
from puq_hpc.support.notices import issued, warn
from puq_hpc.support.types import Progress, silent

type _Mesh = tuple[LoadedCase, int]  # with its refinements


@contextmanager
def run_study(
    case: Case,
    request: Request,
    comms: Communicators,
    destination: Destination,
    progress: Progress = silent,
) -> Iterator[StudyRecord]:
    """Yield the study's record, while the folder is held for writing it. Collective."""
    own, curves = plan(case, request, comms, destination)
    runs = list(dict.fromkeys(run for curve in curves for run in curve.every_run()))
    identities = {s: s.identity() for s in dict.fromkeys([own, *(run.loaded for run in runs)])}
    listed = on_root(comms.world, lambda: [run_name(r, identities[r.loaded]) for r in runs])
    names, folder = dict(zip(runs, listed, strict=True)), destination.folder
    outputs = [*destination.outputs, *(file for name in listed for file in stored_files(name))]
    work = _Work(comms, folder, names, identities, request.study == "mesh", progress)

    identity = {"study": request.study, **identities[own]}
    prepared = work.prepared(destination.overwrite)
    with claimed(replace(destination, outputs=outputs), identity, comms.world, prepared):
        solves = work.finish()

        def conclude() -> StudyRecord:
            outcomes = {run: found for run in runs if (found := recall(folder, names[run]))}
            return StudyRecord(
                study=request.study,
                ranks=comms.world.size,
                solves=solves,
                curves=[measure(request.study, curve, outcomes) for curve in curves],
                warnings=issued(),
                case=dict(case.resolved),
                begun_by=own.begun_by,
                versions=versions(),
            )

        yield on_root(comms.world, conclude)


@dataclass
class _Work:
    """The runs that are still to be made. Every method but `_rule` is collective."""

    comms: Communicators
    folder: Path
    names: dict[Run, str]
    identities: dict[LoadedCase, dict[str, Any]]
    one_rule: bool  # for all meshes of a case, so that its error cancels between them
    progress: Progress
    pending: dict[_Mesh, list[Run]] = field(default_factory=dict)
    bounds: dict[LoadedCase, FieldBounds] = field(default_factory=dict)
    held: ExitStack = field(default_factory=ExitStack)
    first: PdeModel | None = None

    @contextmanager
    def prepared(self, afresh: bool) -> Iterator[None]:
        """Check every problem, and set up the finest mesh, which is the likeliest not to fit."""
        names = list(self.names.values())
        stored = on_root(
            self.comms.world, lambda: {n for n in names if not afresh and recall(self.folder, n)}
        )
        for run in sorted(self.names, key=lambda run: (-run.refinements, run.rule.points)):
            if self.names[run] not in stored:
                stored.add(self.names[run])
                self.pending.setdefault((run.loaded, run.refinements), []).append(run)
        cases = list(dict.fromkeys(loaded for loaded, _ in self.pending))
        for loaded in cases if self.one_rule else cases[1:]:  # the modes are not integrated
            self.bounds[loaded] = discretise(problem_of(loaded), self.comms).bounds
        with self.held:
            self.first = self._open(next(iter(self.pending))) if self.pending else None
            yield

    def finish(self) -> int:
        """Make and store the runs, and return the number of solves that it took."""
        solves, done, count = 0, 0, sum(map(len, self.pending.values()))
        for warning in self.first.omissions.warnings if self.first and self.comms.is_root else ():
            warn(warning)  # of the finest mesh
        with _first_warning_only():
            for mesh, runs in self.pending.items():
                model, self.first = self.first or self._open(mesh), None
                sizer = Sizer(self.comms, self.folder, progress=self.progress)
                model = sizer.sized(model, f"{SIZES}-{short_name(self.identities[mesh[0]])}")
                solves += sizer.solves
                for run in runs:
                    done += 1
                    solves += self._make(run, model, f"run {done} of {count}")
                del model
                self.held.close()
        return solves

    def _open(self, mesh: _Mesh) -> PdeModel:
        loaded, refinements = mesh
        opened = open_model(loaded, refinements, fields=loaded.case.output.fields)
        model = self.held.enter_context(opened)
        return replace(model, bounds=self.bounds[loaded]) if self.one_rule else model

    def _make(self, run: Run, model: PdeModel, task: str) -> int:
        name, interval = self.names[run], run.loaded.case.output.checkpoint
        model = model if run.terms is None else model.truncated(run.terms)
        checkpoint = checkpoint_folder(self.folder, name)
        rule = on_root(self.comms.world, partial(self._rule, run, model.sizes))
        result = integrate(model, rule, self.comms, checkpoint, interval, self.progress, task)
        on_root(self.comms.world, lambda: store(self.folder, name, outcome_of(result, model)))
        return result.solves

    def _rule(self, run: Run, sizes: ParameterSizes) -> RuleSpec:
        """Return the run's rule on rank 0. Every mesh and truncation takes the same choice."""
        name = run_name(Run(run.loaded, run.rule), self.identities[run.loaded])
        return kept_rule(run.rule, *sizes, self.folder, name)


@contextmanager
def _first_warning_only() -> Iterator[None]:
    """A warning about one run's rule tends to hold for dozens; the record keeps them all.

    Warnings of one kind differ in their numbers, so the first words tell the kind.
    """
    seen: set[Sequence[str]] = set()

    def is_new(record: logging.LogRecord) -> bool:
        opening = tuple(word for word in record.getMessage().split() if word.isalpha())[:6]
        new = opening not in seen
        seen.add(opening)
        return new

    logging.getLogger("puq_hpc").addFilter(is_new)
    try:
        yield
    finally:
        logging.getLogger("puq_hpc").removeFilter(is_new)
