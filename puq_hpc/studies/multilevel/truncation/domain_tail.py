"""What the modes beyond `domain.terms` would add to each mean.

No bound is known for them, so the next ones are taken in and measured, in two bands. Those after
that add in proportion to the mean squares of their gradients. A mesh that does not resolve a mode
cannot follow it, and finds it more harmful than it is.
"""

import math
from functools import partial

import numpy as np

from puq_hpc.case.records import Case
from puq_hpc.mesh.data import MeshData
from puq_hpc.parallel.collective import on_root
from puq_hpc.sampling.loop import OutOfTime
from puq_hpc.studies.multilevel.error_budget import STANDARD_ERRORS
from puq_hpc.studies.multilevel.levels import Levels
from puq_hpc.studies.multilevel.off_centre import off_centre
from puq_hpc.studies.multilevel.sampled_features import Gradients
from puq_hpc.studies.multilevel.truncation.field_tail import series_sum
from puq_hpc.studies.multilevel.truncation.mode_effects import (
    band_effects,
    points_for,
    standard_errors,
)
from puq_hpc.support.errors import InputError, SolveError
from puq_hpc.support.types import Floats

_MEASURED = 8, 128  # further modes: as many as the case takes, within these limits


def with_domain_tail(
    of_field: Floats | None, levels: Levels, deadline: float | None = None
) -> tuple[Floats | None, list[str]]:
    """Return the field's `tail_error` plus the domain's, and which tables have one. Collective."""
    parts = {"field": of_field, "domain": _tail_error(levels, deadline)}
    cut = {table: part for table, part in parts.items() if part is not None}
    endless = {table: part for table, part in cut.items() if np.isinf(part).any()}
    cut = endless or cut
    return np.sum([*cut.values()], axis=0) if cut else None, list(cut)


def _tail_error(levels: Levels, deadline: float | None) -> Floats | None:
    mapping, inputs, count = levels.case.domain.mapping, levels.inputs, len(levels.case.quantities)
    if mapping is None or not (mapping.series or mapping.further):
        return None
    further = len(mapping.further) or int(np.clip(inputs.shapes, *_MEASURED))
    bands = [band for band in np.array_split(inputs.shapes + np.arange(further), 2) if len(band)]
    factor: float | None = 1.0
    if mapping.series:
        cases, mesh = off_centre(levels.case), levels.loaded.mesh
        numbers = list(range(inputs.shapes + 1, inputs.shapes + further + 1))
        factor = on_root(levels.world, lambda: _factor(cases, mesh, numbers))
    if factor is None:
        return None
    if not math.isfinite(factor):
        return np.full(count, factor)
    level, columns = levels.own._replace(further=further), [inputs.terms + b for b in bands]
    try:
        size = points_for(levels, level, columns)
        found = band_effects(levels, level, np.arange(inputs.terms), columns, size, deadline)
    except (InputError, SolveError, OutOfTime):  # with more modes the map may fold, or not fit
        return np.full(count, math.nan)
    effects = np.abs(found.mean(axis=0)) + STANDARD_ERRORS * standard_errors(found)
    return np.asarray(factor * effects.sum(axis=0))


def _factor(cases: list[Case], mesh: MeshData, measured: list[int]) -> float | None:
    """Return the mean squares of all further modes over the `measured` ones'; None without any."""
    gradients, factors = Gradients(mesh), []
    for case in cases:
        assert case.domain.mapping is not None
        squares = partial(gradients.mean_squares, case.domain.mapping.modes[0])
        try:
            known = math.fsum(squares(measured))
        except Exception:  # a user's function need not know of such j
            continue
        rest = series_sum(squares, measured[-1]) or 0.0
        if known > 0 or rest > 0:
            factors.append(1 + rest / known if known > 0 else math.nan)
    return float(np.max(factors)) if factors else None
