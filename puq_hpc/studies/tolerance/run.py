"""One run of a case to a tolerance."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from puq_hpc.hints import Progress, silent
from puq_hpc.pde.versions import versions
from puq_hpc.sampling.collective import on_root
from puq_hpc.studies.destination import Destination, claimed
from puq_hpc.studies.model import Setting
from puq_hpc.studies.records import Fields, Result
from puq_hpc.studies.tolerance.account import Account, budget
from puq_hpc.studies.tolerance.beyond import beyond_terms
from puq_hpc.studies.tolerance.goal import LEVELS_FILE, Goal, ToleranceError
from puq_hpc.studies.tolerance.levels import Levels
from puq_hpc.studies.tolerance.pairs import points_on
from puq_hpc.studies.tolerance.search import Outcome, Search
from puq_hpc.studies.tolerance.telescope import Plan, Telescope

_OBSTACLES = {
    "time": "The time budget allows no more. With a larger one the same folder carries on.",
    "memory": "A larger set-up does not fit: ",
    "size": "No mesh within the limit on cells would do. Loosen the tolerance, raise "
    "domain.degree, or fit the mesh to corners, jumps and probes.",
    "points": "More points are beyond the limit, or the memory. Loosen the tolerance.",
    "solver": "The solver's error alone exceeds it. Lower solver.tolerance, or loosen this one.",
    "zero": "That mean cannot be told from zero, so it has no relative error. "
    "Add an absolute tolerance with --atol.",
}


@contextmanager
def held_levels(
    setting: Setting, destination: Destination | None, progress: Progress
) -> Iterator[Levels]:
    """Yield the levels, holding the folder; it is the same case as a plain run's. Collective."""
    identity = setting.run_identity()

    @contextmanager
    def checked() -> Iterator[None]:
        if destination and destination.overwrite:
            levels.facts(levels.own)  # nothing is removed for a case that is then refused
        yield

    with (
        Levels(setting, progress) as levels,
        claimed(destination, identity, setting.team.world, checked()),
    ):
        if destination:
            levels.attach(destination.folder)
        yield levels


def run_to_tolerance(
    setting: Setting,
    goal: Goal,
    destination: Destination | None,
    progress: Progress = silent,
    began: float | None = None,
) -> Result:
    """Return means that meet the goal, or write the best and raise `ToleranceError`. Collective.

    The time budget counts from `began`, by `time.monotonic`.
    """
    case, world = setting.case, setting.team.world
    deadline = goal.max_time and (began or time.monotonic()) + goal.max_time
    with held_levels(setting, destination, progress) as levels:
        telescope = Telescope(levels)
        beyond = beyond_terms(levels)
        outcome = Search(telescope, goal, deadline).run()
        accounts = dict(zip(case.quantities, outcome.accounts, strict=True))
        whole = outcome.plan.terms == setting.terms
        errors = {
            name: {
                **budget(found.parts, ["truncation"] if whole else []),
                "allowed": goal.allowed(found.statistics.mean),
                "mesh_order": found.limit.order,
                "extrapolated": bool(found.limit.boost),
                "beyond_terms": None if beyond is None else float(beyond[i]),
            }
            for i, (name, found) in enumerate(accounts.items())
        }
        warnings = _warnings(setting, errors)
        if world.rank == 0:
            for warning in warnings:
                logging.getLogger("puq_hpc").warning(warning)
        fields = _fields(telescope, outcome.plan) if case.output.fields else None
        verdict = _verdict(goal, outcome, errors)
        details = {
            "ranks": world.size,
            "tolerance": {**verdict, "work": levels.work},
            "errors": errors,
            "levels": describe_levels(telescope, outcome.plan, accounts),
            "timings": levels.timings,
            "warnings": warnings,
            "not_measured": ["mesh"] if len(outcome.plan.rungs) == 1 else [],
            **_describe(telescope, outcome.plan),
        }
        statistics = {name: found.statistics for name, found in accounts.items()}
        result = Result(statistics, levels.solves, details, fields=fields)
        if destination is not None:
            on_root(world, lambda: _write(destination, result))
    if outcome.obstacle:
        raise ToleranceError(_failure(case.name, outcome, result), result)
    return result


def _write(destination: Destination, result: Result) -> None:
    """Write the result, without the files of a plain run that would seem to belong to it.

    The plain run's checkpoint stays, so repeating that run brings them back at once.
    """
    for name in destination.outputs:
        if name not in ("result.json", LEVELS_FILE):
            (destination.folder / name).unlink(missing_ok=True)
    destination.write(result)


def describe_levels(
    telescope: Telescope, plan: Plan, accounts: dict[str, Account]
) -> list[dict[str, Any]]:
    """Return what result.json says of each summand."""
    return [
        {
            "refinements": plan.first + i,
            "cells": facts.cells,
            "unknowns": facts.unknowns,
            "terms": telescope.terms(plan, i),
            "points": points_on(plan.rungs[i], telescope.case.field.model),
            "shifts": telescope.shifts,
            "summand": {name: float(found.changes[i]) for name, found in accounts.items()},
        }
        for i, facts in enumerate(telescope.facts(plan))
    ]


def _verdict(goal: Goal, outcome: Outcome, errors: dict[str, Any]) -> dict[str, Any]:
    """Return whether the goal is met, and if not, the quantity and term that are furthest off."""
    shares = {
        name: errors[name]["allowed"] / found.total
        for name, found in zip(errors, outcome.accounts, strict=True)
        if found.total > errors[name]["allowed"]
    }
    worst = min(shares, key=shares.__getitem__, default=None)
    return {
        "tol": goal.tol,
        "atol": goal.atol,
        "max_time": goal.max_time,
        "met": worst is None,
        "limiting_quantity": worst,
        "limiting_term": None if worst is None else errors[worst]["dominant"],
        "obstacle": outcome.obstacle,
    }


def _failure(case: str, outcome: Outcome, result: Result) -> str:
    verdict = result.details["tolerance"]
    name, term = verdict["limiting_quantity"], verdict["limiting_term"]
    error, allowed = result.quantities[name].total_error, result.details["errors"][name]["allowed"]
    state = f"the mesh error of {name!r} is unknown, as only one mesh was solved"
    if error is not None:
        state = (
            f"{name!r} has an error of {error:.2g} where {allowed:.2g} is allowed, "
            f"and the limiting term is the {term} error"
        )
    remark = outcome.remark.removeprefix(f"{case}: ")
    return f"{case}: the tolerance is not met: {state}.\n{_OBSTACLES[verdict['obstacle']]}{remark}"


def _warnings(setting: Setting, errors: dict[str, Any]) -> list[str]:
    return [
        f"{setting.case.name}: field.terms: the tolerance holds for the field of {setting.terms} "
        f"terms. Its series goes on, and the rest would move the mean of {name!r} by about "
        f"{found['beyond_terms']:.2g}, where {found['allowed']:.2g} is allowed. Take more terms "
        "if the whole series is meant."
        for name, found in errors.items()
        if (found["beyond_terms"] or 0) > max(found["allowed"], found["solver"]["value"])
    ]


def _fields(telescope: Telescope, plan: Plan) -> Fields | None:
    """Return the fields of u on the case's own mesh, from the first summand. Collective."""
    sums = telescope.summands(plan)[0].fine.sums
    model = telescope.levels.model(telescope.levels.own)
    if telescope.levels.world.rank:
        return None
    assert sums is not None and model.engine.centre is not None and model.shown is not None
    deviation = np.sqrt(np.maximum(sums[1] - sums[0] ** 2, 0))
    return Fields(model.engine.centre + sums[0], deviation, model.shown)


def _describe(telescope: Telescope, plan: Plan) -> dict[str, Any]:
    """Return the entries that a plain run has too; the mesh and the solver are the finest's."""
    setting, finest = telescope.levels.setting, telescope.facts(plan)[-1]
    a_min, a_max = telescope.own.range
    return {
        "mesh": {"cell": setting.mesh.cell, "cells": finest.cells, "unknowns": finest.unknowns},
        "field": {**setting.modes.details, "a_min": a_min, "a_max": a_max},
        "solver": finest.solver,
        "case": setting.case.resolved,
        "versions": versions(),
    }
