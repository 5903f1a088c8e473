"""What the modes beyond `field.terms` would add to each mean, where the series goes on.

Fast modes add in proportion to their mean square. The factor is measured on the smallest modes
that the case's mesh resolves, and the mean squares come from the formula, the list or the file.
Slow modes can do far less than fast ones, so the factor is at least that of homogenisation,
by which the mean loses 1/d of the relative variance.

In a logarithmic model, or with other random inputs, the factor is measured on two bands of modes,
among all the larger ones and on two meshes. The differences between those count as doubt.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from puq_hpc.case.records import Covariance
from puq_hpc.fields.covariances import Matern
from puq_hpc.mesh.data import MeshData
from puq_hpc.mesh.geometry import cell_volumes
from puq_hpc.parallel.collective import on_root
from puq_hpc.pde.fem.cell_functions import CellFunction, cell_function, mode_functions
from puq_hpc.pde.fem.subcell.cuts import cut_cells, is_local
from puq_hpc.pde.fem.subcell.narrow import narrow_place
from puq_hpc.pde.fem.subcell.search import CellSearch
from puq_hpc.pde.memory_budget import TooLarge
from puq_hpc.pipeline.loading import LoadedCase
from puq_hpc.pipeline.modes.covariance import even_quadrature
from puq_hpc.pipeline.modes.expansion import field_modes
from puq_hpc.problem import FormulaModes, Modes
from puq_hpc.sampling.loop import OutOfTime
from puq_hpc.studies.multilevel.estimator import LevelPlan, MultilevelEstimator
from puq_hpc.studies.multilevel.levels import Level, Levels
from puq_hpc.studies.multilevel.off_centre import off_centre
from puq_hpc.studies.multilevel.sampled_features import probe_points
from puq_hpc.studies.multilevel.truncation.mode_effects import (
    band_effects,
    points_for,
    standard_errors,
)
from puq_hpc.support.types import Floats, Ints

_PROBED = 7  # modes; with both signs and y = 0 they fill one batch
_BANDED = 8  # resolved modes, at least, for a measurement by bands
_SEEN = 0.85  # of its variance, that the cells' means keep of a mode that is resolved
_SPREAD = 16  # modes that stand for all from j to 2j
_DECAY = 0.75  # of the mean squares from one doubling of j to the next, at most: modes like j^-0.71
_FURTHEST = 20_000  # the j up to which a series may begin to decay


def tail_error(levels: Levels) -> Floats | None:
    """Return the effect on each mean, or None if the case takes every mode there is. Collective.

    It is infinite if the series does not decay, and NaN if it is unknown for another reason.
    """
    info = levels.info(levels.own)
    ranking = levels.ranking[info.beta[levels.ranking] > 0]
    resolved = ranking[info.resolved_fraction[ranking] > 0.8]
    probed = np.sort((resolved if len(resolved) else ranking[:1])[-_PROBED:])
    squares = _squares(levels.loaded, probed)
    if squares is None:
        return None
    rest, known, mean = squares
    if not (0 < rest < math.inf and known > 0):
        return np.full(len(info.norm_product), math.inf if rest > 0 else rest)
    law = levels.case.field.law
    if not len(resolved):  # the bound of the second order stands in
        size = float(info.beta[probed[0]]) / law.amplitude
        return rest / known * size**2 / law.precision * info.norm_product
    isotropic = not (levels.case.field.tensor or levels.case.domain.mapping)
    directions = levels.loaded.mesh.dimension if isotropic else 1  # else one may carry all the flow
    homogenised = rest / mean / law.precision / directions * info.norm_product
    return np.maximum(rest / known * _effects(levels, probed), homogenised)


def measured_tail_error(
    estimator: MultilevelEstimator, plan: LevelPlan, deadline: float | None = None
) -> Floats | None:
    """Return `tail_error` where no bound holds, from the meshes of a finished plan. Collective.

    Without enough resolved modes or the time, it is the most that homogenisation allows.
    """
    levels = estimator.levels
    if not levels.own.terms:
        return None
    cases = (replace(levels.loaded, case=case) for case in off_centre(levels.case))
    found = [_measured(estimator, loaded, plan, deadline) for loaded in cases]
    known = [error for error in found if error is not None]
    return np.max(known, axis=0) if known else None


def _measured(
    estimator: MultilevelEstimator, loaded: LoadedCase, plan: LevelPlan, deadline: float | None
) -> Floats | None:
    """Return that error, if the modes have the mean squares that they have in `loaded`."""
    levels = estimator.levels
    meshes, resolved = _measuring_meshes(estimator, plan)
    lead, *bands = np.split(resolved, [len(resolved) // 4, len(resolved) // 2])
    enough = len(resolved) >= _BANDED
    squares = [_squares(loaded, b) for b in (bands if enough else [levels.ranking[:1]])]
    if squares[0] is None:
        return None
    precision, info = levels.case.field.law.precision, levels.info(levels.own)
    if estimator.linear:  # the harmonic mean of a/ā falls by its variance, and not by half of it
        precision *= squares[0][2] / 2
    rest, known = squares[0][0] / precision, np.array([s[1] for s in squares if s]) / precision
    if not 0 < rest < math.inf:
        return np.full(len(info.norm_product), rest)
    peak = 1.0 if estimator.linear else _peak(loaded)
    growth = 2 * np.expm1(peak * rest / 2)  # exact where a acts by its harmonic or arithmetic mean
    if enough and known.all():
        lead = np.setdiff1d(levels.largest(meshes[-1].terms), np.concatenate(bands))
        size = points_for(levels, meshes[0], bands)
        with suppress(OutOfTime, TooLarge):
            found = [band_effects(levels, level, lead, bands, size, deadline) for level in meshes]
            return np.asarray(growth / peak * _factor(np.array(found), known))
    spread = 1.0 if info.variances is None else np.exp(info.variances[0].sum() / 2)
    return np.asarray(growth / 2 * spread * estimator.norm_product(plan))


def _peak(loaded: LoadedCase) -> float:
    """Return the largest variance left out, over its mean: a quantity may lie there. Collective."""
    source, mesh, terms = loaded.case.field.modes, loaded.mesh, loaded.terms
    modes = None if isinstance(source, Covariance) else _untruncated(loaded)

    def measure() -> float:
        if modes is not None:
            cells, reference, weights = probe_points(mesh)
            functions, numbers = mode_functions(modes, mesh), range(terms + 1, terms + _SPREAD + 1)
            later = [functions[0]] * _SPREAD if modes is source else functions[terms:]
            variances = np.zeros(weights.shape)
            with suppress(Exception), np.errstate(all="ignore"):  # as in `series_sum`
                for function, j in zip(later, numbers, strict=False):
                    variances += np.nan_to_num(function.bind(cells, reference)(j)) ** 2
        elif isinstance(source, Covariance) and not isinstance(source.kernel, Matern):
            points, weights = even_quadrature(mesh)
            parts = np.array_split(points, 1 + len(points) // 32)
            variances = np.concatenate([np.diagonal(source.kernel(part, part)) for part in parts])
        else:
            return 1.0
        mean = np.average(variances, weights=weights)
        return float(variances.max() / mean) if mean > 0 else 1.0

    return on_root(loaded.comms.world, measure)


def _untruncated(loaded: LoadedCase) -> Modes | None:
    """Return a series, or a list that is longer than `terms`; else None. Collective."""
    source, mesh = loaded.case.field.modes, loaded.mesh
    assert not isinstance(source, Covariance)
    if isinstance(source, FormulaModes) and source.series:
        return source
    if (longer := source.untruncated()) is None:
        return None
    whole = field_modes(loaded.case, mesh, loaded.comms.world, longer)
    return whole.on(mesh, 0) if whole.count > loaded.terms else None


def _measuring_meshes(estimator: MultilevelEstimator, plan: LevelPlan) -> tuple[list[Level], Ints]:
    """Return the coarsest mesh that resolves the most modes, the one before it, and those modes."""
    levels, best = estimator.levels, (list[Level](), np.zeros(0, int))
    for i in range(min(1, len(plan.log2_sizes) - 1), len(plan.log2_sizes)):
        meshes = [estimator.level(plan, mesh) for mesh in range(i, max(i - 2, -1), -1)]
        fine = levels.info(meshes[0])
        seen = levels.largest(meshes[0].terms)[(fine.resolved_fraction > _SEEN) & (fine.beta > 0)]
        shared = levels.ranking[: meshes[-1].terms]
        if len(resolved := shared[np.isin(shared, seen)]) > len(best[1]):
            best = meshes, resolved
    return best


def _factor(effects: Floats, variances: Floats) -> Floats:
    """Return the most that a unit of variance adds to each mean, given two bands' `variances`.

    Their `effects` are (meshes, shifts, bands, quantities), the finer mesh first.
    """
    # Each is brought to the field with both bands, again as for a harmonic or arithmetic mean.
    later = np.array([variances[1], 0])
    slopes = effects / (-2 * np.expm1(-variances / 2) * np.exp(-later / 2))[:, None]
    step = (slopes[0] - slopes[-1]) / 3  # Richardson's, for order 2
    limits = slopes[0] + step
    earlier, last = limits.mean(axis=0)
    doubt = np.abs(last - earlier) + np.abs(step[:, 1].mean(axis=0))
    return np.asarray(np.abs(last) + doubt + 2 * standard_errors(limits[:, 1]))


def _effects(levels: Levels, probed: Ints) -> Floats:
    """Return the sum of the sizes of the modes' effects, by a two-point Gauss rule in each."""
    y = np.zeros((2 * len(probed) + 1, probed[-1] + 1))
    node = levels.case.field.law.gauss_point
    rows = np.arange(len(probed))
    y[2 * rows + 1, probed], y[2 * rows + 2, probed] = node, -node
    values = levels.probe(y)
    return np.asarray(np.abs((values[1::2] + values[2::2]) / 2 - values[0]).sum(axis=0))


def _squares(loaded: LoadedCase, probed: Ints) -> tuple[float, float, float] | None:
    """Return the mean squares of all modes beyond `terms`, of the probed, and of ā. Collective."""
    case, mesh, world, terms = loaded.case, loaded.mesh, loaded.comms.world, loaded.terms
    source, details = case.field.modes, loaded.modes.details
    centre = loaded.modes.field(mesh, 0, probed[:1])[0] if details.measurements else case.field.mean
    mean = on_root(world, lambda: _mean_squares(mesh, [(cell_function(centre, mesh), 0)], False)[0])
    if isinstance(source, Covariance):
        assert details.share is not None
        values = np.array(details.eigenvalues) * case.field.law.precision / cell_volumes(mesh).sum()
        return max(1 / details.share - 1, 0) * math.fsum(values), math.fsum(values[probed]), mean
    if (modes := _untruncated(loaded)) is None:
        return None
    if details.measurements:  # further modes would also change the kriged mean and every mode
        return math.nan, 1.0, mean

    def measure() -> tuple[float, float, float] | None:
        functions = mode_functions(modes, mesh)
        squares = partial(
            _mean_squares, mesh, narrow=_is_narrow(functions[probed[0]], probed[0] + 1)
        )
        known = math.fsum(squares([(functions[j], j + 1) for j in probed.tolist()]))
        if modes is source:
            rest = series_sum(lambda js: squares([(functions[0], j) for j in js]), terms)
        else:
            later = list(enumerate(functions, start=1))[terms:]
            rest = math.fsum(squares([(function, j) for j, function in later]))
        return None if rest is None else (rest, known, mean)

    return on_root(world, measure)


def series_sum(squares: Callable[[list[int]], list[float]], terms: int) -> float | None:
    """Return Σ_{j > terms} of the mean squares, or None if the formula has no such modes."""
    blocks: list[float] = []
    low = terms
    while len(blocks) < 4 or blocks[-1] > (_DECAY if len(blocks) == 4 else 0.6) * blocks[-2]:
        if len(blocks) >= 4 and low > _FURTHEST:
            return math.inf
        count = min(low, _SPREAD)
        # Consecutive runs, not an even spread, so that a pattern in j does not alias.
        starts = low + 1 + (np.arange(0, count, 4) * low) // count
        numbers = np.add.outer(starts, np.arange(4)).ravel()[:count].tolist()
        try:
            block = low * math.fsum(squares(numbers)) / count
        except Exception:  # a user's function need not know of such j
            block = math.nan
        if math.isnan(block):
            return math.fsum(blocks) if blocks else None
        if math.isinf(block):
            return block
        blocks.append(block)
        low *= 2
    ratio = blocks[-1] / blocks[-2] if blocks[-1] else 0.0
    return math.fsum(blocks) + blocks[-1] * ratio / (1 - ratio)


def _is_narrow(mode: CellFunction, j: int) -> bool:
    search = CellSearch(mode.mesh)
    return (
        is_local(mode, [j], search)[0]
        and narrow_place(mode, j, cut_cells(mode, j, search, 0)) is not None
    )


def _mean_squares(
    mesh: MeshData, modes: Sequence[tuple[CellFunction, int]], narrow: bool
) -> list[float]:
    """Return each function's mean square for its j, from scattered points.

    Those would miss `narrow` modes, whose cut cells are then integrated.
    """
    cells, reference, weights = probe_points(mesh)
    bound = {function: function.bind(cells, reference) for function in dict(modes)}
    search, volumes, found = CellSearch(mesh), cell_volumes(mesh), []
    for mode, j in modes:
        with np.errstate(all="ignore"):
            squares, within = bound[mode](j) ** 2, 0.0
        if narrow and mode.programs:
            cut = cut_cells(mode, j, search, 0, further=lambda _, __, values: [values**2])
            squares[np.isin(cells, cut.rows)] = 0
            within = float(volumes[cut.rows] @ cut.further[:, 0] / volumes.sum())
        found.append(float(np.average(squares, weights=weights) + within))
    return found
