"""One run of a case to a tolerance."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from puq_hpc.parallel.collective import on_root
from puq_hpc.pde.solution_fields import SolutionFields
from puq_hpc.pipeline.destination import Destination, claimed
from puq_hpc.pipeline.loading import LoadedCase, problem_details, resumed
from puq_hpc.pipeline.record import LevelDetails, MeanErrors, RunRecord, Verdict
from puq_hpc.pipeline.run import stamped
from puq_hpc.studies.multilevel.analysis import with_level_analysis
from puq_hpc.studies.multilevel.antithetic import points_on
from puq_hpc.studies.multilevel.error_budget import ErrorBudget
from puq_hpc.studies.multilevel.estimator import LevelPlan, MultilevelEstimator
from puq_hpc.studies.multilevel.goal import LEVELS_FILE, Goal
from puq_hpc.studies.multilevel.levels import Levels
from puq_hpc.studies.multilevel.search import Search, SearchOutcome
from puq_hpc.studies.multilevel.shape import shape_effects, shape_notes
from puq_hpc.studies.multilevel.truncation.domain_tail import with_domain_tail
from puq_hpc.studies.multilevel.truncation.field_tail import measured_tail_error, tail_error
from puq_hpc.support.notices import warn
from puq_hpc.support.types import Progress, silent

_OBSTACLES = {
    "time": "The time budget allows no more. With a larger one the same folder carries on.",
    "memory": "A larger set-up does not fit: ",
    "size": "No mesh within the limit on cells would do. Loosen the tolerance, raise "
    "domain.degree, or fit the mesh to corners, jumps and probes.",
    "feature": "Uniform refinement is not resolving what the cells omit, which the warnings name. "
    "Fit the mesh to it, or give a time budget with --max-time to refine further.",
    "series": "If only these modes are meant, list them, or end the formula, as in "
    "where(j <= 10, …, 0).",
    "points": "More points are beyond the limit, or the memory. Loosen the tolerance.",
    "solver": "The solver's error alone exceeds it. Lower solver.tolerance, or loosen this one.",
    "zero": "That mean cannot be told from zero, so it has no relative error. "
    "Add an absolute tolerance with --atol.",
}


@contextmanager
def held_levels(
    loaded: LoadedCase, destination: Destination | None, progress: Progress
) -> Iterator[Levels]:
    """Yield the levels, holding the folder; it is the same case as a plain run's. Collective."""
    identity = loaded.run_identity()

    @contextmanager
    def checked() -> Iterator[None]:
        if destination and destination.overwrite:
            levels.info(levels.own)  # nothing is removed for a case that is then refused
        yield

    with (
        Levels(loaded, progress) as levels,
        claimed(destination, identity, loaded.comms.world, checked()),
    ):
        if destination:
            levels.attach(destination.folder)
        yield levels


@contextmanager
def run_to_tolerance(
    loaded: LoadedCase,
    goal: Goal,
    destination: Destination | None,
    progress: Progress = silent,
    began: float | None = None,
) -> Iterator[RunRecord]:
    """Yield means that meet the goal, or else the best with a `failure`. Collective.

    The time budget counts from `began`, by `time.monotonic`.
    """
    loaded = resumed(loaded, destination)
    case, world = loaded.case, loaded.comms.world
    deadline = goal.max_time and (began or time.monotonic()) + goal.max_time
    with held_levels(loaded, destination, progress) as levels:
        estimator = MultilevelEstimator(levels)
        beyond = tail_error(levels) if estimator.bounded else None
        outcome = Search(estimator, goal, deadline).run()
        if not estimator.bounded:
            beyond = measured_tail_error(estimator, outcome.plan, deadline)
        beyond, tables = with_domain_tail(beyond, levels, deadline)
        if beyond is not None and np.isinf(beyond).any() and not outcome.obstacle:
            outcome = replace(outcome, obstacle="series")
        shape = shape_effects(levels)
        budgets = dict(zip(case.quantities, outcome.budgets, strict=True))
        plan, finest = outcome.plan, estimator.info(outcome.plan)[-1]
        whole = min(plan.terms, estimator.terms(plan, len(plan.log2_sizes) - 1)) == loaded.terms
        errors = {
            name: MeanErrors(
                found.parts,
                guaranteed=["truncation"] if whole else [],
                mesh_order=found.limit.order,
                shape=None if shape is None else float(shape[i]),
                allowed=goal.allowed(found.statistics.mean),
                extrapolated=bool(found.limit.richardson_weight),
                beyond_terms=None if beyond is None else float(beyond[i]),
            )
            for i, (name, found) in enumerate(budgets.items())
        }
        warnings = _warnings(loaded, errors, tables) + (finest.warnings if outcome.obstacle else [])
        for warning in warnings if world.rank == 0 else ():
            warn(warning)
        fields = _fields(estimator, plan) if case.output.fields else None
        verdict = _verdict(goal, outcome.obstacle, errors, levels.work)
        record = RunRecord(
            {name: found.statistics for name, found in budgets.items()},
            levels.solves,
            loaded.modes.timings | levels.timings,
            problem=problem_details(loaded, finest.cells, finest.unknowns, estimator.own.range),
            solver=finest.solver,
            sizing_solves=levels.sizing_solves,
            errors=errors,
            levels=describe_levels(estimator, plan, budgets),
            notes=[*order_notes(budgets), *shape_notes(levels, shape)],
            tolerance=verdict,
            failure=_failure(case.name, outcome, verdict, errors, tables),
            fields=fields,
        )
        record = with_level_analysis(record, levels, deadline)
        if destination is not None:
            on_root(world, lambda: _remove_plain_files(destination))
        yield stamped(record, case.resolved, loaded.begun_by, world)


def _remove_plain_files(destination: Destination) -> None:
    """Remove the files of a plain run, which would seem to belong to this result.

    The plain run's checkpoint stays, so repeating that run brings them back at once.
    """
    for name in destination.outputs:
        if name not in ("result.json", LEVELS_FILE):
            (destination.folder / name).unlink(missing_ok=True)


def describe_levels(
    estimator: MultilevelEstimator, plan: LevelPlan, budgets: dict[str, ErrorBudget]
) -> list[LevelDetails]:
    """Return what a result records of each summand."""
    return [
        LevelDetails(
            plan.first + i,
            info.cells,
            info.unknowns,
            estimator.terms(plan, i),
            points_on(plan.log2_sizes[i], estimator.levels.inputs.law),
            estimator.shifts,
            {name: float(found.changes[i]) for name, found in budgets.items()},
            estimator.level(plan, i).tolerance,
        )
        for i, info in enumerate(estimator.info(plan))
    ]


def order_notes(budgets: dict[str, ErrorBudget]) -> list[str]:
    """Return why the changes between meshes say nothing of some quantities' limits."""
    return [
        f"The changes of {name!r} from mesh to mesh have order {found.limit.order:.1f}, which "
        "says nothing of the limit."
        for name, found in budgets.items()
        if not found.limit.credible
    ]


def _verdict(
    goal: Goal, obstacle: str | None, errors: dict[str, MeanErrors], work: float
) -> Verdict:
    shares = {
        name: found.allowed / found.total
        for name, found in errors.items()
        if found.allowed is not None and found.total > found.allowed
    }
    worst = min(shares, key=shares.__getitem__, default=None)
    term = None if worst is None else errors[worst].dominant
    if obstacle == "series":
        worst, term = next(iter(errors)), "truncation"
    return Verdict(goal.tol, goal.atol, goal.max_time, worst is None, worst, term, obstacle, work)


def _failure(
    case: str,
    outcome: SearchOutcome,
    verdict: Verdict,
    errors: dict[str, MeanErrors],
    tables: list[str],
) -> str | None:
    if outcome.obstacle is None:
        return None
    name = verdict.limiting_quantity
    assert name is not None
    state = f"the mesh error of {name!r} is unknown"
    if len(outcome.plan.log2_sizes) == 1:
        state += ", as only one mesh was solved"
    if outcome.obstacle == "series":
        state = f"{undecaying(tables)}, so its truncation error is unknown"
    elif math.isfinite((found := errors[name]).total):
        state = (
            f"{name!r} has an error of {found.total:.2g} where {found.allowed:.2g} is allowed, "
            f"and the limiting term is the {verdict.limiting_term} error"
        )
    advice = _OBSTACLES[outcome.obstacle] + outcome.remark
    return f"{case}: the tolerance is not met: {state}.\n{advice}"


def undecaying(tables: list[str]) -> str:
    """Return the words for a series, of one of these tables, whose rest has no finite effect."""
    return f"{' or '.join(f'{table}.modes' for table in tables)} is a series that does not decay"


def _warnings(loaded: LoadedCase, errors: dict[str, MeanErrors], tables: list[str]) -> list[str]:
    """Warn of what the tolerance does not cover, where that exceeds it."""
    counts = {"field": loaded.terms, "domain": loaded.inputs.shapes}
    keys = ", ".join(f"{table}.terms" for table in tables)
    held = " and ".join(f"the {table} of {counts[table]} terms" for table in tables)
    causes = {
        "beyond_terms": (
            f"{keys}: the tolerance holds for {held}. Its series goes on, and the rest",
            "Take more terms if the whole series is meant.",
        ),
        "shape": (
            "domain: the tolerance holds for the meshed shape. Its boundary looks like a sampled "
            "curve, and the smooth shape",
            "If that is meant, mesh it more finely, or with second-order cells.",
        ),
    }
    return [
        f"{loaded.case.name}: {cause} would move the mean of {name!r} by about "
        f"{move:.2g}, where {found.allowed:.2g} is allowed. {remedy}"
        for key, (cause, remedy) in causes.items()
        for name, found in errors.items()
        if (move := getattr(found, key)) is not None
        and max(found.allowed or 0, found.parts["solver"]) < abs(move) < math.inf
    ]


def _fields(estimator: MultilevelEstimator, plan: LevelPlan) -> SolutionFields | None:
    """Return the fields of u on the case's own mesh, from the first summand. Collective."""
    levels, averages = estimator.levels, estimator.summands(plan)[0].fine.averages
    model = levels.model(levels.own)
    return None if levels.world.rank or averages is None else model.solution_fields(averages)
