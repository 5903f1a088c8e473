"""Realisations and sample moments of a case's coefficient, in several models. No PDE is solved."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from puq_hpc.analysis.moments import statistics
from puq_hpc.fields import moments
from puq_hpc.fields.laws import LAWS
from puq_hpc.parallel.collective import collective_errors, on_root
from puq_hpc.pde.fem.bounds import field_range
from puq_hpc.pde.fem.cell_functions import cell_function, mode_functions
from puq_hpc.pde.fem.subcell.coefficient import coefficient_cuts
from puq_hpc.pde.fem.subcell.search import CellSearch
from puq_hpc.pde.versions import versions
from puq_hpc.pipeline.destination import Destination, claimed
from puq_hpc.pipeline.loading import LoadedCase, problem_of
from puq_hpc.problem import ParameterLaw
from puq_hpc.report.coefficient import write_coefficient
from puq_hpc.report.raster import Raster, rasterise, terms_on
from puq_hpc.rules.points.montecarlo import MonteCarlo
from puq_hpc.rules.points.rule import Rule
from puq_hpc.sampling.loop import Samples, sample
from puq_hpc.sampling.worker import BatchValues
from puq_hpc.support import memory
from puq_hpc.support.notices import warn
from puq_hpc.support.types import Floats, Progress, silent

SHOWN = (100, 3)  # realisations: curves in 1D, and maps otherwise

_BATCH = 256
_CHUNK = 256  # pixels at a time, to stay in the cache


@dataclass(frozen=True, eq=False)
class FieldSummary:
    """One model's coefficient at the pixels. Each moment has two rows: sampled, closed form."""

    realisations: Floats
    variance: Floats
    fourth_moment: Floats


@dataclass(frozen=True, eq=False)
class Coefficient:
    """What `puq field` shows. All models take the same y, so their realisations correspond."""

    raster: Raster
    mean: Floats
    models: Mapping[str, FieldSummary]
    record: dict[str, Any]  # ready for JSON


def survey(
    loaded: LoadedCase, count: int, destination: Destination, progress: Progress = silent
) -> dict[str, Any]:
    """Draw `count` random fields, write what they show, and return its record. Collective."""
    case, comms, whole = loaded.case, loaded.comms, loaded.identity()
    kept = ("constants", "domain", "field", "the mesh's hash", "the modes' hash")
    identity = {"study": "field", **{key: whole[key] for key in kept}}
    with claimed(destination, identity, comms.world, _terms(loaded)) as (raster, terms):
        rule, modes = Rule(MonteCarlo(count, loaded.terms), seed=case.rule.seed), terms[1:]
        peak = int(moments.variance(case.field.law, modes).argmax())
        evaluate = partial(_powers, _laws(loaded), modes, peak)
        ranges = _ranges(loaded)
        samples = sample(rule, evaluate, comms, batch=_BATCH, task="fields", progress=progress)

        def conclude() -> dict[str, Any]:
            assert samples is not None
            found = _coefficient(loaded, raster, terms, rule, samples, peak, ranges)
            write_coefficient(destination.folder, found)
            return found.record

        return on_root(comms.world, conclude)


@contextmanager
def _terms(loaded: LoadedCase) -> Iterator[tuple[Raster, Floats]]:
    problem, world = problem_of(loaded), loaded.comms.world
    raster = on_root(world, lambda: rasterise(problem.mesh))
    with collective_errors(world):
        size = 24 * loaded.terms * len(raster.pixels)
        memory.require(
            size, f"{problem.name}: field: drawing the modes", "Take fewer terms.", each_rank=True
        )
        terms = terms_on(raster, problem.mesh, problem.mean, problem.modes)
    yield raster, terms


def _ranges(loaded: LoadedCase) -> dict[str, tuple[float, float]]:
    """Return each model's a_min and a_max, which may lie between the pixels. Collective."""
    problem, world = problem_of(loaded), loaded.comms.world
    mean = cell_function(problem.mean, problem.mesh)
    modes = mode_functions(problem.modes, problem.mesh)
    cuts = coefficient_cuts(problem.law, [mean, *modes], CellSearch(problem.mesh), 0, world)
    return {law.name: field_range(law, mean, modes, cuts, world) for law in _laws(loaded)}


def _laws(loaded: LoadedCase) -> list[ParameterLaw]:
    """Return the laws that give the case's modes the same covariance."""
    return [law for law in LAWS.values() if law.precision == loaded.case.field.law.precision]


def _powers(laws: list[ParameterLaw], modes: Floats, peak: int, y: Floats) -> BatchValues:
    """Return a − ā at the pixel `peak`, and the sums of its square and fourth power at all."""
    sums, values = np.empty((len(laws), 2, modes.shape[1])), np.empty((len(y), len(laws)))
    for i, law in enumerate(laws):
        thetas = law.theta(y)
        values[:, i] = thetas @ modes[:, peak]
        for start in range(0, modes.shape[1], _CHUNK):
            part = slice(start, start + _CHUNK)
            squares = np.square(thetas @ modes[:, part])
            sums[i, :, part] = squares.sum(axis=0), np.einsum("ip,ip->p", squares, squares)
    return BatchValues(values, sums)


def _coefficient(
    loaded: LoadedCase,
    raster: Raster,
    terms: Floats,
    rule: Rule,
    samples: Samples,
    peak: int,
    ranges: Mapping[str, tuple[float, float]],
) -> Coefficient:
    assert samples.sums is not None
    case, mean, modes = loaded.case, terms[0], terms[1:]
    y = rule.points(0, range(min(SHOWN[len(raster.shape) - 1], rule.n)))
    summaries, entries = {}, dict[str, dict[str, Any]]()
    for i, law in enumerate(_laws(loaded)):
        exact = moments.variance(law, modes), moments.fourth_moment(law, modes)
        pairs = np.stack([samples.sums[i] / rule.n, exact], axis=1)
        summaries[law.name] = FieldSummary(mean + law.theta(y) @ modes, *pairs)
        least, most = ranges[law.name]
        entries[law.name] = {"a_min": least, "a_max": most}
        for name, power, pair in zip(("variance", "fourth_moment"), (2, 4), pairs, strict=True):
            powers = statistics(samples.values[..., i] ** power, independent=True)
            entries[law.name][name] = {
                "sample": powers.mean,
                "standard_error": powers.standard_error,
                "closed_form": float(pair[1, peak]),
            }
        if least <= 0 and law == case.field.law:
            warn(
                f"{case.name}: field: the coefficient can fall to {least:.2g}, so `puq run` will "
                "refuse this case. Raise field.mean, or scale the modes down."
            )
    record = {
        "samples": rule.n,
        "point": raster.points[peak].tolist(),
        "models": entries,
        "field": loaded.modes.details.to_json(),
        "case": case.resolved,
        "versions": versions(),
    }
    return Coefficient(raster, mean, summaries, record)
