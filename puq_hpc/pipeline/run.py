"""One run, from top to bottom:

    case → problem → model → rule (rank 0) → scatter → solve (all) → reduce → analyse → result

A case and a user's function differ only in how they come to a model; `integrate` does the rest.
Each run yields its record while it still holds the folder, so that the caller can write it there.
"""

import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from puq_hpc.analysis.moments import statistics
from puq_hpc.case.python.function_case import FunctionCase
from puq_hpc.parallel.collective import on_root
from puq_hpc.parallel.communicators import Comm, Communicators
from puq_hpc.pde.versions import versions
from puq_hpc.pipeline.analysis import plain_subject, with_analysis
from puq_hpc.pipeline.checks import Checker
from puq_hpc.pipeline.destination import Destination, claimed, kept_rule, release_of
from puq_hpc.pipeline.extreme_samples import warn_of_tails
from puq_hpc.pipeline.function import STALLED, as_begun, function_identity, function_model
from puq_hpc.pipeline.importance import Sizer
from puq_hpc.pipeline.model import Model
from puq_hpc.pipeline.record import RunRecord, case_parameters, function_parameters
from puq_hpc.problem import AnalysisSpec
from puq_hpc.rules.construction import Design, design_rule
from puq_hpc.rules.spec import RuleSpec
from puq_hpc.sampling.loop import Samples, sample
from puq_hpc.sampling.storage.folder import checkpoint_folder
from puq_hpc.support.notices import issued, warn
from puq_hpc.support.types import Progress, silent

if TYPE_CHECKING:
    from puq_hpc.pipeline.loading import LoadedCase


@contextmanager
def run_case(
    loaded: "LoadedCase", destination: Destination | None, progress: Progress = silent
) -> Iterator[RunRecord]:
    """Yield the statistics of a case's quantities, resuming what the folder holds. Collective."""
    from puq_hpc.pde.model import open_problem  # DOLFINx, which a user's function does not need
    from puq_hpc.pipeline.loading import problem_details, problem_of, resumed

    loaded = resumed(loaded, destination)
    case, comms, folder = loaded.case, loaded.comms, destination.folder if destination else None
    began, identity = time.perf_counter(), loaded.run_identity()
    problem = problem_of(loaded, fields=case.output.fields)
    opened = open_problem(problem, case.solver, comms)
    with claimed(destination, identity, comms.world, opened) as unsized:
        ready = time.perf_counter()
        for warning in unsized.omissions.warnings if comms.is_root else ():
            warn(warning)
        sizer = Sizer(comms, folder, case.output.checkpoint, progress)
        model = sizer.sized(unsized)
        spec = on_root(
            comms.world, lambda: kept_rule(case.rule, *model.sizes, folder, progress=progress)
        )
        choosing = time.perf_counter() - ready
        checkpoint = folder and checkpoint_folder(folder)
        record = integrate(model, spec, comms, checkpoint, case.output.checkpoint, progress)
        on_root(comms.world, partial(_warn_of_few_digits, record, loaded))
        warn_of_tails(record, case.law)
        timings = {**loaded.modes.timings, "setup": ready - began, **record.timings}
        timings["rule"] += choosing
        extent = model.bounds.a_min, model.bounds.a_max
        details = problem_details(loaded, len(model.mesh.cells), model.unknowns, extent)
        record = replace(record, timings=timings, problem=details, solver=model.solver_details)
        record = replace(record, parameters=case_parameters(model.inputs, model.sizes.beta))
        if model.inputs.others:
            record = replace(
                record, solves=record.solves + sizer.solves, sizing_solves=sizer.solves
            )
        checker = Checker(
            case.analysis.checks, spec.seed, comms, folder, case.output.checkpoint, progress
        )
        record = _analysed(record, model, case.analysis, checker)
        yield stamped(record, case.resolved, loaded.begun_by, comms.world)


@contextmanager
def run_function(
    case: FunctionCase,
    comms: Communicators,
    destination: Destination | None,
    analysis: AnalysisSpec,
    table: Mapping[str, Any],
) -> Iterator[RunRecord]:
    """Yield the statistics of a user's function, resuming what the folder holds. Collective.

    `table` is the resolved form of `analysis`.
    """
    world, folder = comms.world, destination.folder if destination else None
    release = release_of(destination, world)
    case = as_begun(case, release)
    identity = function_identity(case, world) if destination else {}
    with claimed(destination, identity, world, nullcontext()):
        model = function_model(case, release, world, folder)
        spec = on_root(world, lambda: kept_rule(case.rule, *model.sizes, folder))
        record = integrate(model, spec, comms, folder and checkpoint_folder(folder))
        assert record.design is not None
        if record.design.details.stalled and not record.design.warnings and comms.is_root:
            warn(STALLED)
        warn_of_tails(record, case.law)
        record = replace(record, parameters=function_parameters(model.sizes.law, model.sizes.beta))
        checker = Checker(analysis.checks, spec.seed, comms, folder)
        record = _analysed(record, model, analysis, checker)
        yield stamped(record, {**case.resolved, "analysis": table}, release, world)


def integrate(
    model: Model,
    spec: RuleSpec,
    comms: Communicators,
    checkpoint: Path | None = None,
    interval: float = 60.0,
    progress: Progress = silent,
    task: str = "solves",
) -> RunRecord:
    """Return a model's statistics by one rule; the samples and fields are rank 0's. Collective.

    The solves are saved in `checkpoint` every `interval` seconds, and resumed from there.
    """

    def build() -> Design:
        design = design_rule(spec, *model.sizes, progress=progress)
        for warning in design.warnings:
            warn(warning)
        return design

    began = time.perf_counter()
    design = on_root(comms.world, build)
    built = time.perf_counter()
    samples = sample(  # scatter, solve, and reduce to rank 0
        design.rule,
        model.evaluate,
        comms,
        batch=model.batch,
        checkpoint=checkpoint,
        interval=interval,
        task=task,
        progress=progress,
    )
    timings = {"rule": built - began, "sampling": time.perf_counter() - built}
    record = on_root(comms.world, partial(_moments, model, design, samples, timings))
    if samples is None:
        return record
    columns = dict(zip(model.names, np.moveaxis(samples.values, -1, 0), strict=True))
    count = design.rule.copies * design.rule.n
    fields = None if samples.sums is None else model.solution_fields(samples.sums / count)
    return replace(record, samples=columns, fields=fields)


def _moments(
    model: Model, design: Design, samples: Samples | None, timings: dict[str, float]
) -> RunRecord:
    """Return the moments of rank 0's samples, with the errors that the model knows of."""
    assert samples is not None
    bounds, no_bound, noise = dict[str, float](), None, None
    if errors := model.error_model:
        bounds, no_bound = errors.cubature_bounds(design.rule)
        noise = dict(zip(model.names, errors.solver_error.tolist(), strict=True))
    quantities, independent = {}, design.details.kind == "montecarlo"
    for i, name in enumerate(model.names):
        values, error = samples.values[..., i], noise[name] if noise else 0.0
        found = statistics(values, independent=independent, noise=error)
        quantities[name] = replace(found, cubature_bound=bounds.get(name))
    return RunRecord(quantities, samples.solves, timings, design, no_bound, noise)


def _analysed(record: RunRecord, model: Model, spec: AnalysisSpec, checker: Checker) -> RunRecord:
    """Return the record with an analysis, if one is wanted. Collective."""
    if not spec.wanted:
        return record
    return with_analysis(record, spec, plain_subject(record, lambda: nullcontext(model)), checker)


def stamped(record: RunRecord, case: Mapping[str, Any], begun_by: str, world: Comm) -> RunRecord:
    """Return the record with its case, its software and the warnings so far. Collective."""
    return replace(
        record,
        ranks=world.size,
        warnings=on_root(world, issued),
        case=case,
        begun_by=begun_by,
        versions=versions(),
    )


def _warn_of_few_digits(record: RunRecord, loaded: "LoadedCase") -> None:
    """Warn of quantities so small beside u that the solver's tolerance leaves them few digits."""
    assert record.samples is not None and record.solver_error is not None
    remedy = "start again with --overwrite" if loaded.legacy else "lower solver.tolerance"
    for name, error in record.solver_error.items():
        size = float(abs(record.samples[name]).max())
        if error > max(1e-8, 1e4 * loaded.case.solver.tolerance) * size > 0:
            warn(
                f"The quantity {name!r} is at most {size:.1e} in size, and the solver's error "
                f"in it may be {error:.0e}. If those digits matter, {remedy}."
            )
