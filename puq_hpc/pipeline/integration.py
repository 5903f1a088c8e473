"""One estimate: build the rule on rank 0, sample it on all ranks, and reduce."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from puq_hpc.analysis.moments import statistics
from puq_hpc.parallel.collective import on_root
from puq_hpc.parallel.communicators import Communicators
from puq_hpc.pipeline.result import Result, SolutionFields
from puq_hpc.problem import ParameterLaw
from puq_hpc.rules.construction import Design, bound_factor, design_rule
from puq_hpc.rules.spec import RuleSpec
from puq_hpc.sampling.loop import Samples, sample
from puq_hpc.sampling.worker import Evaluate
from puq_hpc.support.notices import warn
from puq_hpc.support.types import Floats, Progress, silent

if TYPE_CHECKING:
    from puq_hpc.pde.model import Model


@dataclass(frozen=True)
class Storage:
    """Where solves are kept for resuming, and how many seconds lie between saves."""

    checkpoint: Path | None = None
    interval: float = 60.0


@dataclass(frozen=True, eq=False)
class Integrand:
    """A function of the parameters, with the sizes from which its rule is built."""

    names: Sequence[str]
    evaluate: Evaluate
    batch: int
    law: ParameterLaw
    b: Floats
    beta: Floats
    noise: Floats | None = None  # the error of one value, for each name


def integrate(
    integrand: Integrand,
    spec: RuleSpec,
    comms: Communicators,
    storage: Storage,
    progress: Progress = silent,
    task: str = "solves",
) -> tuple[Result, Samples | None]:
    """Return the statistics on every rank, and the samples on rank 0. Collective."""
    began = time.perf_counter()

    def build() -> Design:
        design = design_rule(spec, integrand.law, integrand.b, integrand.beta, progress=progress)
        for warning in design.warnings:
            warn(warning)
        return design

    design = on_root(comms.world, build)
    built = time.perf_counter()
    samples = sample(
        design.rule,
        integrand.evaluate,
        comms,
        batch=integrand.batch,
        checkpoint=storage.checkpoint,
        interval=storage.interval,
        task=task,
        progress=progress,
    )
    timings = {"rule": built - began, "sampling": time.perf_counter() - built}
    columns = None
    if samples is not None:
        columns = {name: samples.values[..., i] for i, name in enumerate(integrand.names)}

    def reduce() -> Result:
        assert samples is not None and columns is not None
        independent = spec.kind == "montecarlo"
        noise = np.zeros(len(columns)) if integrand.noise is None else integrand.noise
        found = {
            name: statistics(values, independent=independent, noise=error)
            for (name, values), error in zip(columns.items(), noise.tolist(), strict=True)
        }
        details = {"ranks": comms.world.size, "rule": design.details, "timings": timings}
        details["warnings"] = list(design.warnings)
        return Result(found, samples.solves, details, _rule=design.rule)

    return replace(on_root(comms.world, reduce), samples=columns), samples


def estimate_model(
    model: "Model",
    spec: RuleSpec,
    comms: Communicators,
    storage: Storage,
    *,
    terms: int | None = None,
    progress: Progress = silent,
    task: str = "solves",
) -> Result:
    """Return a model's statistics with their guaranteed bounds, from its first `terms` modes."""
    bounds, solver = model.bounds, model.solver
    sizes = bounds.b[:terms], bounds.beta[:terms]
    integrand = Integrand(
        model.names, model.evaluate, solver.batch, bounds.law, *sizes, model.solver_error
    )
    result, samples = integrate(integrand, spec, comms, storage, progress, task)

    def factor() -> tuple[float | None, str | None]:
        assert result._rule is not None
        if all(isinstance(constant, str) for constant in model.bound_constants):
            return None, None
        return bound_factor(result._rule, bounds.law, solver.ratios[:terms])

    size, why = on_root(comms.world, factor)
    quantities, no_bound = dict(result.quantities), {}
    for name, constant in zip(model.names, model.bound_constants, strict=True):
        if isinstance(constant, str) or size is None:
            no_bound[name] = constant if isinstance(constant, str) else why
        else:
            quantities[name] = replace(quantities[name], cubature_bound=constant * size)

    fields = None
    if samples is not None and samples.sums is not None:
        assert solver.centre is not None and model.output_mesh is not None
        # The sums are of u − u₀, which is as small as the spread, so nothing cancels.
        first, second = samples.sums / samples.values[..., 0].size
        deviation = np.sqrt(np.maximum(second - first * first, 0))
        fields = SolutionFields(solver.centre + first, deviation, model.output_mesh)
    noise = dict(zip(model.names, model.solver_error.tolist(), strict=True))
    details = {**result.details, "no_bound": no_bound, "solver_error": noise}
    return replace(result, quantities=quantities, details=details, fields=fields)
