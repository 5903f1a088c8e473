"""What groups of modes add to each mean, measured by coupled solves.

No perturbation bound holds in a logarithmic model, or with other random inputs. With ξ the modes
before a band and η those in it, the band adds E[(G(ξ, η) + G(ξ, −η))/2 − G(ξ, 0)]. The two signs
cancel what is odd in η, which would otherwise drown the effect.
"""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from puq_hpc.case.records import Covariance
from puq_hpc.mesh.geometry import cell_volumes
from puq_hpc.parallel.collective import on_root
from puq_hpc.pipeline.model import Model, in_batches
from puq_hpc.sampling.worker import BatchValues
from puq_hpc.studies.multilevel.antithetic import SHIFTS
from puq_hpc.studies.multilevel.error_budget import STANDARD_ERRORS
from puq_hpc.studies.multilevel.levels import Level, Levels
from puq_hpc.studies.multilevel.truncation.second_order import FEWEST_TERMS, term_counts
from puq_hpc.support.types import Floats, Ints

_SECONDS = 0.05  # modelled, that a measurement may take beyond its least
_LOG2_POINTS = 2, 5  # the least and the most


def homogenised_effects(levels: Levels) -> Floats:
    """Return how far each mode could move a mean if it were fast, in units of ‖u₀‖ ‖g‖.

    A fast mode of variance v acts as a factor on a, between the harmonic mean exp(−v/2) and the
    arithmetic mean exp(v/2). A mesh that does not resolve it may take the one for the other.
    """
    loaded, info = levels.loaded, levels.info(levels.own)
    assert info.variances is not None
    means, peaks = info.variances
    if isinstance(levels.case.field.modes, Covariance):  # together they are about even in space
        means = peaks = np.array(loaded.modes.details.eigenvalues) / cell_volumes(loaded.mesh).sum()
    return np.asarray(peaks * np.exp(means.sum() / 2))  # E[a/ā] and E[ā/a] are about that factor


def measured_effects(levels: Levels) -> Floats:
    """Return what leaving each mode out may cost, from the largest down, in units of ‖u₀‖ ‖g‖.

    The case's mesh measures the bands between the counts of terms that a run can take. For the part
    of a mode that this mesh does not see, the homogenised effect is added. Collective.
    """
    info, ranking = levels.info(levels.own), levels.ranking
    effects = (homogenised_effects(levels) * (1 - info.resolved_fraction))[ranking]
    counts = term_counts(len(ranking))
    if len(counts) == 1:
        return effects
    lead, *bands = np.split(ranking, counts[:-1])
    found = band_effects(levels, levels.own, lead, bands, points_for(levels, levels.own, bands))
    sizes = np.abs(found.mean(axis=0)) + STANDARD_ERRORS * standard_errors(found)
    with np.errstate(divide="ignore"):  # without a unit nothing is left out
        shares = np.divide(sizes, info.norm_product, out=np.zeros_like(sizes), where=sizes > 0)
    lengths = np.diff(counts)
    effects[FEWEST_TERMS:] += np.repeat(shares.max(axis=1) / lengths, lengths)
    return effects


def points_for(levels: Levels, level: Level, bands: Sequence[Ints]) -> int:
    """Return the logarithm of the number of points for a measurement on that level."""
    seconds = 2 * SHIFTS * (2 * len(bands) + 1) * levels.info(level).cost(level.terms)
    return int(np.clip(math.log2(_SECONDS / seconds), *_LOG2_POINTS))


def band_effects(
    levels: Levels,
    level: Level,
    lead: Ints,
    bands: Sequence[Ints],
    log2_points: int,
    deadline: float | None = None,
) -> Floats:
    """Return what each band adds to `lead` and the bands before: (shifts, bands, quantities).

    The modes are given by their places in y, with the level's further modes. All inputs that are
    not the field's vary too. Collective.
    """
    inputs = replace(levels.inputs, shapes=levels.inputs.shapes + level.further)
    held = inputs.with_others(levels.largest(level.terms))
    signs = np.zeros((2 * len(bands) + 1, inputs.count))
    signs[:, inputs.with_others(lead)] = 1
    signs[:, np.concatenate(bands)] = 0
    for i, band in enumerate(bands):
        signs[2 * i + 1, band], signs[2 * i + 2 :, band] = -1, 1

    def evaluate(model: Model, y: Floats) -> BatchValues:
        every = (y[:, None] * signs)[..., held].reshape(-1, len(held))
        values = in_batches(model, every, rows=len(signs)).values.reshape(len(y), len(signs), -1)
        effects = (values[:, 1::2] + values[:, 2::2]) / 2 - values[:, :-1:2]
        return BatchValues(effects.reshape(len(y), -1))

    rule = replace(levels.rule(levels.own.terms, log2_points, level.further), shifts=SHIFTS)
    name = f"bands{rule.n}-{hashlib.sha256(signs.astype(np.int8).tobytes()).hexdigest()[:16]}"
    samples = levels.sample(
        level,
        name,
        rule,
        lambda model: partial(evaluate, model),
        batch=16,
        each=len(signs),
        deadline=deadline,
    )

    def reduce() -> Floats:
        assert samples is not None
        return np.asarray(samples.values.mean(axis=1).reshape(SHIFTS, len(bands), -1))

    return on_root(levels.world, reduce)


def standard_errors(estimates: Floats) -> Floats:
    """Return the standard errors of the means over the first axis."""
    return np.asarray(estimates.std(axis=0, ddof=1) / math.sqrt(len(estimates)))
