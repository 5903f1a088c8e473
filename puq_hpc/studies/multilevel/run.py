"""One run of a case to a tolerance."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from puq_hpc.parallel.collective import on_root
from puq_hpc.pde.solution_fields import SolutionFields
from puq_hpc.pde.versions import versions
from puq_hpc.pipeline.destination import Destination, claimed
from puq_hpc.pipeline.loading import LoadedCase, resumed
from puq_hpc.pipeline.result import Result
from puq_hpc.studies.multilevel.antithetic import points_on
from puq_hpc.studies.multilevel.error_budget import PARTS, ErrorBudget, budget_record
from puq_hpc.studies.multilevel.estimator import LevelPlan, MultilevelEstimator
from puq_hpc.studies.multilevel.goal import LEVELS_FILE, Goal, ToleranceError
from puq_hpc.studies.multilevel.levels import Levels
from puq_hpc.studies.multilevel.search import Search, SearchOutcome
from puq_hpc.studies.multilevel.shape import shape_effects, shape_entry, shape_notes
from puq_hpc.studies.multilevel.tail_error import tail_error
from puq_hpc.support.notices import issued, warn
from puq_hpc.support.types import Progress, silent

_OBSTACLES = {
    "time": "The time budget allows no more. With a larger one the same folder carries on.",
    "memory": "A larger set-up does not fit: ",
    "size": "No mesh within the limit on cells would do. Loosen the tolerance, raise "
    "domain.degree, or fit the mesh to corners, jumps and probes.",
    "feature": "Uniform refinement is not resolving what the cells omit, which the warnings name. "
    "Fit the mesh to it, or give a time budget with --max-time to refine further.",
    "series": "If only these modes are meant, list them in field.modes, or end the formula, as in "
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
) -> Iterator[Result]:
    """Return means that meet the goal, or write the best and raise `ToleranceError`. Collective.

    The time budget counts from `began`, by `time.monotonic`.
    """
    loaded = resumed(loaded, destination)
    case, world = loaded.case, loaded.comms.world
    deadline = goal.max_time and (began or time.monotonic()) + goal.max_time
    with held_levels(loaded, destination, progress) as levels:
        estimator = MultilevelEstimator(levels)
        beyond = tail_error(levels)
        outcome = Search(estimator, goal, deadline).run()
        if beyond is not None and np.isinf(beyond).any() and not outcome.obstacle:
            outcome = replace(outcome, obstacle="series")
        shape = shape_effects(levels)
        budgets = dict(zip(case.quantities, outcome.budgets, strict=True))
        whole = outcome.plan.terms == loaded.terms
        errors = {
            name: {
                **budget_record(found.parts, ["truncation"] if whole else []),
                "allowed": goal.allowed(found.statistics.mean),
                "mesh_order": found.limit.order,
                "extrapolated": bool(found.limit.richardson_weight),
                "beyond_terms": None if beyond is None else _finite(beyond[i]),
                "shape": shape_entry(shape, i),
            }
            for i, (name, found) in enumerate(budgets.items())
        }
        warnings = _warnings(loaded, errors)
        if outcome.obstacle:
            warnings += estimator.info(outcome.plan)[-1].warnings
        if world.rank == 0:
            for warning in warnings:
                warn(warning)
        fields = _fields(estimator, outcome.plan) if case.output.fields else None
        verdict = _verdict(goal, outcome, errors)
        details = {
            "ranks": world.size,
            "tolerance": {**verdict, "work": levels.work},
            "errors": errors,
            "levels": describe_levels(estimator, outcome.plan, budgets),
            "timings": levels.timings,
            "warnings": on_root(world, issued),
            "not_measured": not_measured(errors),
            "notes": [*order_notes(budgets), *shape_notes(levels, shape)],
            **_describe(estimator, outcome.plan),
        }
        statistics = {name: found.statistics for name, found in budgets.items()}
        result = Result(statistics, levels.solves, details, fields=fields)
        if destination is not None:
            on_root(world, lambda: _remove_plain_files(destination))
        yield result
    if outcome.obstacle:
        raise ToleranceError(_failure(case.name, outcome, result), result)


def _remove_plain_files(destination: Destination) -> None:
    """Remove the files of a plain run, which would seem to belong to this result.

    The plain run's checkpoint stays, so repeating that run brings them back at once.
    """
    for name in destination.outputs:
        if name not in ("result.json", LEVELS_FILE):
            (destination.folder / name).unlink(missing_ok=True)


def describe_levels(
    estimator: MultilevelEstimator, plan: LevelPlan, budgets: dict[str, ErrorBudget]
) -> list[dict[str, Any]]:
    """Return what result.json says of each summand."""
    return [
        {
            "refinements": plan.first + i,
            "cells": info.cells,
            "unknowns": info.unknowns,
            "terms": estimator.terms(plan, i),
            "points": points_on(plan.log2_sizes[i], estimator.case.field.law),
            "shifts": estimator.shifts,
            "summand": {name: float(found.changes[i]) for name, found in budgets.items()},
        }
        for i, info in enumerate(estimator.info(plan))
    ]


def not_measured(errors: dict[str, Any]) -> list[str]:
    """Return the parts of the error that are unknown for some quantity."""
    return [part for part in PARTS if any(found[part] is None for found in errors.values())]


def order_notes(budgets: dict[str, ErrorBudget]) -> list[str]:
    """Return why the changes between meshes say nothing of some quantities' limits."""
    return [
        f"The changes of {name!r} from mesh to mesh have order {found.limit.order:.1f}, which "
        "says nothing of the limit."
        for name, found in budgets.items()
        if not found.limit.credible
    ]


def _finite(value: float) -> float | str:
    return float(value) if np.isfinite(value) else "unknown"


def _verdict(goal: Goal, outcome: SearchOutcome, errors: dict[str, Any]) -> dict[str, Any]:
    """Return whether the goal is met, and if not, the quantity and term that are furthest off."""
    shares = {
        name: errors[name]["allowed"] / found.total
        for name, found in zip(errors, outcome.budgets, strict=True)
        if found.total > errors[name]["allowed"]
    }
    worst = min(shares, key=shares.__getitem__, default=None)
    term = None if worst is None else errors[worst]["dominant"]
    if outcome.obstacle == "series":
        worst, term = next(iter(errors)), "truncation"
    return {
        "tol": goal.tol,
        "atol": goal.atol,
        "max_time": goal.max_time,
        "met": worst is None,
        "limiting_quantity": worst,
        "limiting_term": term,
        "obstacle": outcome.obstacle,
    }


def _failure(case: str, outcome: SearchOutcome, result: Result) -> str:
    verdict = result.details["tolerance"]
    name, term = verdict["limiting_quantity"], verdict["limiting_term"]
    error, allowed = result.quantities[name].total_error, result.details["errors"][name]["allowed"]
    state = f"the mesh error of {name!r} is unknown"
    if len(outcome.plan.log2_sizes) == 1:
        state += ", as only one mesh was solved"
    if verdict["obstacle"] == "series":
        state = "field.modes is a series that does not decay, so its truncation error is unknown"
    elif error is not None:
        state = (
            f"{name!r} has an error of {error:.2g} where {allowed:.2g} is allowed, "
            f"and the limiting term is the {term} error"
        )
    remark = outcome.remark.removeprefix(f"{case}: ")
    return f"{case}: the tolerance is not met: {state}.\n{_OBSTACLES[verdict['obstacle']]}{remark}"


def _warnings(loaded: LoadedCase, errors: dict[str, Any]) -> list[str]:
    """Warn of what the tolerance does not cover, where that exceeds it."""
    causes = {
        "beyond_terms": (
            f"field.terms: the tolerance holds for the field of {loaded.terms} terms. Its series "
            "goes on, and the rest",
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
        f"{found[key]:.2g}, where {found['allowed']:.2g} is allowed. {remedy}"
        for key, (cause, remedy) in causes.items()
        for name, found in errors.items()
        if isinstance(found[key], float)
        and abs(found[key]) > max(found["allowed"], found["solver"]["value"])
    ]


def _fields(estimator: MultilevelEstimator, plan: LevelPlan) -> SolutionFields | None:
    """Return the fields of u on the case's own mesh, from the first summand. Collective."""
    sums = estimator.summands(plan)[0].fine.sums
    model = estimator.levels.model(estimator.levels.own)
    return None if estimator.levels.world.rank or sums is None else model.solution_fields(sums)


def _describe(estimator: MultilevelEstimator, plan: LevelPlan) -> dict[str, Any]:
    """Return the entries that a plain run has too; the mesh and the solver are the finest's."""
    loaded, finest = estimator.levels.loaded, estimator.info(plan)[-1]
    a_min, a_max = estimator.own.range
    return {
        "mesh": {"cell": loaded.mesh.cell, "cells": finest.cells, "unknowns": finest.unknowns},
        "field": {**loaded.modes.details.to_json(), "a_min": a_min, "a_max": a_max},
        "solver": finest.solver,
        "case": loaded.case.resolved,
        "begun_by": loaded.begun_by,
        "versions": versions(),
    }
