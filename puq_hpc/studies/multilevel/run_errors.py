"""Measure the errors of a plain run, on coarser meshes where the case has them."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import numpy as np

from puq_hpc.case.records import ModesFile, Shape
from puq_hpc.parallel.collective import on_root
from puq_hpc.pde.memory_budget import TooLarge
from puq_hpc.pipeline.destination import Destination
from puq_hpc.pipeline.loading import LoadedCase, resumed
from puq_hpc.pipeline.model import in_batches
from puq_hpc.pipeline.record import MeanErrors, RunRecord
from puq_hpc.pipeline.run import stamped
from puq_hpc.rules.construction import Design, design_rule
from puq_hpc.rules.points.rule import Rule
from puq_hpc.rules.spec import Kind, RuleSpec, high_order_kind
from puq_hpc.sampling.worker import BatchValues
from puq_hpc.studies.multilevel.antithetic import FIRST_LOG2_POINTS, points_on
from puq_hpc.studies.multilevel.error_budget import STANDARD_ERRORS, ErrorBudget, with_total
from puq_hpc.studies.multilevel.estimator import LevelPlan, MultilevelEstimator
from puq_hpc.studies.multilevel.heavy_tails import standard_error_floor
from puq_hpc.studies.multilevel.levels import Level, Levels
from puq_hpc.studies.multilevel.run import describe_levels, held_levels, order_notes, undecaying
from puq_hpc.studies.multilevel.search import PATIENCE
from puq_hpc.studies.multilevel.shape import shape_effects, shape_notes
from puq_hpc.studies.multilevel.truncation.domain_tail import with_domain_tail
from puq_hpc.studies.multilevel.truncation.field_tail import measured_tail_error, tail_error
from puq_hpc.studies.multilevel.truncation.mode_effects import standard_errors
from puq_hpc.support.errors import InputError
from puq_hpc.support.types import Floats, Progress, silent

_FEWEST_CELLS = 8  # a side, on a mesh coarser than the case's
_COPIES = 4  # shifted ones, of a rule that has no shifts
_STUDENT = {2: 32.0, 3: 7.0, 4: 4.5, 5: 3.7, 6: 3.4, 7: 3.1}  # 98%, for so few shifts


@contextmanager
def with_errors(
    plain: RunRecord,
    loaded: LoadedCase,
    destination: Destination | None,
    progress: Progress = silent,
) -> Iterator[RunRecord]:
    """Yield a plain run's record with its errors, while the folder is held again. Collective."""
    assert plain.design is not None
    destination = destination and replace(destination, overwrite=False)
    with held_levels(resumed(loaded, destination), destination, progress) as levels:
        estimator = MultilevelEstimator(levels)
        beyond = tail_error(levels) if estimator.bounded else None
        plan, budgets = _meshes(estimator, plain.design.rule)
        if not estimator.bounded:
            beyond = measured_tail_error(estimator, plan)
        beyond, tables = with_domain_tail(beyond, levels)
        mesh = [_mesh_error(found, -plan.first) for found in budgets]
        cubature = _cubature_errors(levels, plain, estimator.level(plan, 0), mesh)
        shape, named = shape_effects(levels), dict(zip(plain.quantities, budgets, strict=True))
        series, quantities, errors = _series_notes(beyond, tables), {}, {}
        for i, (name, found) in enumerate(plain.quantities.items()):
            parts = {
                "truncation": 0.0 if beyond is None else float(np.fmin(beyond[i], math.inf)),
                "mesh": mesh[i],
                "cubature": cubature[i],
                "solver": float(estimator.own.solver_error[i]),
            }
            guaranteed = ["truncation"] if beyond is None else []
            guaranteed += ["cubature"] if cubature[i] == found.cubature_bound else []
            move = None if shape is None else float(shape[i])
            errors[name] = MeanErrors(parts, guaranteed, budgets[i].limit.order, move)
            quantities[name] = with_total(found, parts)
        record = replace(
            plain,
            quantities=quantities,
            solves=plain.solves + levels.solves,
            timings={**plain.timings, "errors": sum(levels.timings.values())},
            errors=errors,
            levels=describe_levels(estimator, plan, named),
            notes=[*order_notes(named), *series, *shape_notes(levels, shape)],
            error_solves=levels.solves,
        )
        yield stamped(record, plain.case, plain.begun_by, levels.world)


def _series_notes(beyond: Floats | None, tables: list[str]) -> list[str]:
    if beyond is None or not np.isinf(beyond).any():
        return []
    return [f"{undecaying(tables)}. If only its first terms are meant, list them."]


def _coarsenings(loaded: LoadedCase) -> int:
    """Return how often the case's mesh can be coarsened, up to three times."""
    domain, count = loaded.case.domain, loaded.case.domain.refine
    if isinstance(domain.source, Shape):
        cells = domain.source.cells
        divisible = not isinstance(loaded.case.field.modes, ModesFile)
        while divisible and cells % 2 == 0:
            cells, count = cells // 2, count + 1
        while count and cells < _FEWEST_CELLS:
            cells, count = 2 * cells, count - 1
    return min(count, 3)


def _meshes(estimator: MultilevelEstimator, rule: Rule) -> tuple[LevelPlan, list[ErrorBudget]]:
    """Return three or four meshes, the case's among them; fewer if the finer ones cost too much.

    While their changes have an absurd order, up to three more are added.
    """
    loaded = estimator.levels.loaded
    below = _coarsenings(loaded)
    try:
        plan = LevelPlan((FIRST_LOG2_POINTS,) * (below + 1), loaded.terms, -below)
        budgets = estimator.budgets(plan)
    except InputError:  # a boundary part may be too small for a coarser mesh
        plan = LevelPlan((FIRST_LOG2_POINTS,), loaded.terms)
        budgets = estimator.budgets(plan)
    run = rule.n * rule.copies * estimator.own.cost(loaded.inputs.count)
    most = max(len(plan.log2_sizes), 3) + 3
    while len(plan.log2_sizes) < (3 if all(a.limit.credible for a in budgets) else most):
        finer = plan.refined()
        if len(plan.log2_sizes) > 1 and sum(estimator.cost(finer, plan)) > max(PATIENCE, run):
            break
        try:
            plan, budgets = finer, estimator.budgets(finer)
        except TooLarge:
            break
    return plan, budgets


def _mesh_error(found: ErrorBudget, own: int) -> float:
    """Return the distance from the mean on mesh number `own` to the limit, and the doubt in it."""
    later = [*found.changes[own + 1 :], found.limit.richardson_weight * found.changes[-1]]
    noise = math.hypot(*found.noise[own + 1 :], found.limit.richardson_weight * found.noise[-1])
    return abs(math.fsum(later)) + found.parts["mesh"] + STANDARD_ERRORS * noise


def _cubature_errors(
    levels: Levels, plain: RunRecord, coarsest: Level, mesh: list[float]
) -> list[float]:
    """Return the errors from the shifts, the bound if it is small, or else a second rule."""
    design = plain.design
    assert design is not None
    shifts = design.details.shifts
    few = shifts in _STUDENT and design.details.kind != "montecarlo"
    factor = _STUDENT[shifts] if few else STANDARD_ERRORS
    means = np.array([found.mean for found in plain.quantities.values()])
    errors, compared, least = [], None, _least_standard_errors(levels, plain)
    for i, found in enumerate(plain.quantities.values()):
        bound = math.inf if found.cubature_bound is None else found.cubature_bound
        if bound <= 0.01 * mesh[i] < math.inf:
            errors.append(bound)
        elif found.standard_error is not None:
            errors.append(min(bound, factor * max(found.standard_error, least[i])))
        else:
            compared = _compared(levels, design, means, coarsest) if compared is None else compared
            errors.append(min(bound, 2 * max(float(compared[i]), least[i])))
    return errors


def _least_standard_errors(levels: Levels, plain: RunRecord) -> list[float]:
    """Return the standard errors that unbounded inputs or jumps imply. Collective."""
    floor = partial(standard_error_floor, bounded=levels.inputs.law.bounded, jumps=levels.jumps)
    samples = plain.samples or {}  # on rank 0
    return on_root(levels.world, lambda: list(map(floor, samples.values())))


def _compared(levels: Levels, design: Design, own: Floats, level: Level) -> Floats:
    """Return how far another rule's means lie from the run's `own`.

    On a coarser mesh that rule has about twice the points, and on the case's own half as many.
    Parameters may bring kinks, where two rules can err alike, so then shifted copies of the run's
    rule are compared too.
    """
    rule, law, sizes = design.rule, levels.inputs.law, levels.sizes
    log2_points = max(round(math.log2(rule.n)) + (1 if level.refinements else -1), 1)
    log2_points = log2_points + 1 if points_on(log2_points, law) == rule.n else log2_points
    kinds: list[Kind] = [high_order_kind(law)]
    if not law.periodic and not levels.loaded.legacy:
        kinds.append("auto")  # one other rule may err just as the run's does
    specs = [RuleSpec(kind, points_on(log2_points, law)) for kind in kinds]
    others = on_root(levels.world, lambda: [design_rule(s, *sizes).rule for s in specs])

    def means(points: Rule) -> Floats:
        samples = levels.sample(
            level,
            f"rule-{points.digest[:16]}",
            points,
            lambda opened: lambda y: BatchValues(in_batches(opened, y).values),
            batch=16,
        )

        def reduce() -> Floats:
            assert samples is not None
            return np.array([[math.fsum(c) / points.n for c in copy.T] for copy in samples.values])

        return on_root(levels.world, reduce)

    own = means(rule) if level.refinements else own[None]
    distances = [np.abs(means(other) - own)[0] for other in others]
    if levels.case.parameters:
        shifted = means(replace(rule, shifts=_COPIES))
        distances.append(np.abs(shifted.mean(axis=0) - own)[0] + 2 * standard_errors(shifted))
    return np.asarray(np.max(distances, axis=0))
