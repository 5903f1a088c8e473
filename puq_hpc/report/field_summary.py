"""Realisations and sample moments of a case's coefficient, in several models. No PDE is solved."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from puq_hpc.analysis.moments import statistics
from puq_hpc.case.modes.measurements import Measurements, read_measurements
from puq_hpc.fields import moments
from puq_hpc.fields.laws import LAWS
from puq_hpc.parallel.collective import collective_errors, on_root
from puq_hpc.pde.fem.bounds import field_range
from puq_hpc.pde.fem.cell_functions import cell_function, mode_functions
from puq_hpc.pde.fem.discrete import Problem
from puq_hpc.pde.fem.subcell.coefficient import coefficient_cuts
from puq_hpc.pde.fem.subcell.search import CellSearch
from puq_hpc.pde.versions import versions
from puq_hpc.pipeline.destination import Destination, claimed
from puq_hpc.pipeline.loading import LoadedCase, problem_of
from puq_hpc.problem import Link, ParameterLaw
from puq_hpc.report.coefficient import write_field
from puq_hpc.report.gallery import Gallery, gallery_of
from puq_hpc.report.raster import Raster, rasterise, terms_on
from puq_hpc.report.shapes import no_moments
from puq_hpc.rules.points.montecarlo import MonteCarlo
from puq_hpc.rules.points.rule import Rule
from puq_hpc.sampling.loop import Samples, sample
from puq_hpc.sampling.worker import BatchValues
from puq_hpc.support import memory
from puq_hpc.support.errors import InputError
from puq_hpc.support.notices import warn
from puq_hpc.support.types import Floats, Progress, silent

SHOWN = (100, 3)  # realisations: curves in 1D, and maps otherwise

_LARGEST_LOG_VARIANCE = 80
_BATCH = 256
_CHUNK = 256  # pixels at a time, to stay in the cache


@dataclass(frozen=True, eq=False)
class FieldSummary:
    """One model's coefficient at the pixels. Each moment has two rows: sampled, closed form."""

    realisations: Floats
    moments: Mapping[str, Floats]


@dataclass(frozen=True, eq=False)
class Coefficient:
    """What `puq field` shows. All models take the same y, so their realisations correspond."""

    raster: Raster
    link: Link
    centre: Floats  # ā
    models: Mapping[str, FieldSummary]
    record: dict[str, Any]  # ready for JSON
    measured: Measurements | None
    mapped: bool  # the pixels are those of a mesh that a map moves


def survey(
    loaded: LoadedCase, count: int, destination: Destination, progress: Progress = silent
) -> dict[str, Any]:
    """Draw `count` random fields, write what they show, and return its record. Collective."""
    case, comms, whole = loaded.case, loaded.comms, loaded.identity()
    kept = ["constants", "domain", "field", "the mesh's hash", "the modes' hash"]
    kept += ["parameters", "the parameters' order"]
    identity = {"study": "field", **{key: whole[key] for key in kept if key in whole}}
    problem, seed = problem_of(loaded), case.rule.seed
    if reason := no_moments(case.field, loaded.terms):
        with claimed(destination, identity, comms.world, _gallery(loaded, problem)) as drawn:
            record = {"no_moments": reason, **_about(loaded, drawn)}
            on_root(comms.world, partial(write_field, destination.folder, record, None, drawn))
        return record
    with claimed(destination, identity, comms.world, _terms(loaded, problem)) as prepared:
        raster, terms, gallery = prepared
        rule, modes = Rule(MonteCarlo(count, loaded.terms), seed=seed), terms[1:]
        peak = int(moments.variance(case.field.law, modes).argmax())
        laws, ranges = _laws(loaded), _ranges(loaded, problem)
        means = [moments.exponential_mean(law, modes) for law in laws if not law.link.linear]
        evaluate = partial(_powers, laws, modes, means, peak)
        samples = sample(rule, evaluate, comms, batch=_BATCH, task="fields", progress=progress)

        def conclude() -> dict[str, Any]:
            assert samples is not None
            found = _coefficient(loaded, raster, terms, rule, samples, peak, ranges)
            record = found.record | _about(loaded, gallery)
            write_field(destination.folder, record, found, gallery)
            return record

        return on_root(comms.world, conclude)


@contextmanager
def _gallery(loaded: LoadedCase, problem: Problem) -> Iterator[Gallery]:
    yield on_root(loaded.comms.world, partial(gallery_of, problem, loaded.case.rule.seed))


def _about(loaded: LoadedCase, gallery: Gallery | None) -> dict[str, Any]:
    """Return what the record holds beside the moments."""
    drawn = {"drawn": gallery.to_json()} if gallery else {}
    field, case = loaded.modes.details.to_json(), loaded.case.resolved
    return {**drawn, "field": field, "case": case, "versions": versions()}


@contextmanager
def _terms(loaded: LoadedCase, problem: Problem) -> Iterator[tuple[Raster, Floats, Gallery | None]]:
    world = loaded.comms.world
    raster = on_root(world, lambda: rasterise(problem.mesh))
    with collective_errors(world):
        size = 24 * loaded.terms * len(raster.pixels)
        memory.require(
            size, f"{problem.name}: field: drawing the modes", "Take fewer terms.", each_rank=True
        )
        terms = terms_on(raster, problem.mesh, problem.mean, problem.modes)
        largest = 0 if problem.law.link.linear else moments.variance(problem.law, terms[1:]).max()
        if largest > _LARGEST_LOG_VARIANCE:
            raise InputError(
                f"{problem.name}: field: log a has a variance of up to {largest:.3g}, and above "
                f"{_LARGEST_LOG_VARIANCE} the moments of a overflow. "
                "Scale the modes down: they are those of log a."
            )
    with _gallery(loaded, problem) if problem.mapping else nullcontext() as gallery:
        yield raster, terms, gallery


def _ranges(loaded: LoadedCase, problem: Problem) -> dict[str, tuple[float, float]]:
    """Return each model's a_min and a_max, which may lie between the pixels. Collective."""
    world = loaded.comms.world
    mean = cell_function(problem.mean, problem.mesh)
    modes = mode_functions(problem.modes, problem.mesh)
    cuts = coefficient_cuts(problem.law, [mean, *modes], CellSearch(problem.mesh), 0, world)
    return {law.name: field_range(law, mean, modes, cuts, world) for law in _laws(loaded)}


def _laws(loaded: LoadedCase) -> list[ParameterLaw]:
    """Return the laws that give the case's modes the same covariance, of a or of log a."""
    own = loaded.case.field.law
    return [law for law in LAWS.values() if (law.precision, law.link) == (own.precision, own.link)]


def _powers(
    laws: list[ParameterLaw], modes: Floats, means: list[Floats], peak: int, y: Floats
) -> BatchValues:
    """Return g = Σ Θ ψ_j at the pixel `peak`, and at all pixels the sums of g² and g⁴.

    Logarithmic laws have `means` of exp(g), and two more sums: of it, and of its squared deviation.
    """
    sums = np.empty((len(laws), 4 if means else 2, modes.shape[1]))
    values = np.empty((len(y), len(laws)))
    for i, law in enumerate(laws):
        thetas = law.theta(y)
        values[:, i] = thetas @ modes[:, peak]
        for start in range(0, modes.shape[1], _CHUNK):
            part = slice(start, start + _CHUNK)
            g = thetas @ modes[:, part]
            squares = np.square(g)
            sums[i, :2, part] = squares.sum(axis=0), np.einsum("ip,ip->p", squares, squares)
            if means:
                sums[i, 2, part] = np.exp(g, out=g).sum(axis=0)
                g -= means[i][part]
                sums[i, 3, part] = np.einsum("ip,ip->p", g, g)
    return BatchValues(values, sums)


def _moments(
    law: ParameterLaw, terms: Floats, averages: Floats, g: Floats, peak: int
) -> dict[str, tuple[Floats, float | None]]:
    """Return each moment, sampled and in closed form, and its standard error at the pixel `peak`.

    `averages` are those of `_powers`, and `g` the samples at that pixel.
    """
    centre, modes = terms[0], terms[1:]
    exact = moments.variance(law, modes), moments.fourth_moment(law, modes)
    pairs = np.stack([averages[:2], exact], axis=1)
    errors = [statistics(g**power, independent=True).standard_error for power in (2, 4)]
    second, fourth = zip(pairs, errors, strict=True)
    if law.link.linear:
        return {"variance": second, "fourth_moment": fourth}
    mean, variance = moments.exponential_mean(law, modes), moments.exponential_moment(law, modes, 2)
    # These errors are exact: the samples' own scatter misses the tail that makes most of them.
    squares = moments.exponential_moment(law, modes[:, [peak]], 4)[0] - variance[peak] ** 2
    roots = np.sqrt(np.array([variance[peak], max(squares, 0)]) / g.size)
    return {
        "mean": (centre * [averages[2], mean], float(centre[peak] * roots[0])),
        "variance": (centre**2 * [averages[3], variance], float(centre[peak] ** 2 * roots[1])),
        "log_variance": second,
        "log_fourth_moment": fourth,
    }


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
    case, centre, modes = loaded.case, terms[0], terms[1:]
    y = rule.points(0, range(min(SHOWN[len(raster.shape) - 1], rule.n)))
    summaries, entries = {}, dict[str, dict[str, Any]]()
    for i, law in enumerate(_laws(loaded)):
        found = _moments(law, terms, samples.sums[i] / rule.n, samples.values[..., i], peak)
        summaries[law.name] = FieldSummary(
            law.link.coefficient(centre, law.theta(y) @ modes),
            {name: pair for name, (pair, _) in found.items()},
        )
        least, most = ranges[law.name]
        entries[law.name] = {"a_min": least, "a_max": most if math.isfinite(most) else None}
        for name, (pair, error) in found.items():
            sampled, exact = pair[:, peak].tolist()
            entry = {"sample": sampled, "standard_error": error, "closed_form": exact}
            entries[law.name][name] = entry
        if least <= 0 and law == case.field.law and law.link.linear:
            warn(
                f"{case.name}: field: the coefficient can fall to {least:.2g}, so `puq run` will "
                "refuse this case. Raise field.mean, or scale the modes down."
            )
    record = {"samples": rule.n, "point": raster.points[peak].tolist(), "models": entries}
    file = case.field.measurements
    measured = read_measurements(file, loaded.mesh.dimension) if file else None
    link, mapped = case.field.law.link, case.domain.mapping is not None
    return Coefficient(raster, link, centre, summaries, record, measured, mapped)
