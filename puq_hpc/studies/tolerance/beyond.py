"""What the modes beyond `field.terms` would add to each mean, where the series goes on.

Fast modes add in proportion to their mean square. The factor is measured on the smallest modes
that the case's mesh resolves, and the mean squares come from the formula, the list or the file.
"""

import math
from collections.abc import Sequence

import numpy as np

from puq_hpc.case.load import vary
from puq_hpc.case.records import Covariance, ModesFile
from puq_hpc.fields.models import AMPLITUDE
from puq_hpc.hints import Floats, Ints
from puq_hpc.pde.meshes.data import MeshData
from puq_hpc.pde.problem import FormulaModes, Modes
from puq_hpc.pde.sampled import Sampled, sampled_modes
from puq_hpc.rules.montecarlo import MonteCarlo
from puq_hpc.rules.rule import Rule
from puq_hpc.sampling.collective import on_root
from puq_hpc.sampling.loop import Block
from puq_hpc.studies.expansion import field_modes
from puq_hpc.studies.model import Setting
from puq_hpc.studies.tolerance.levels import Levels
from puq_hpc.studies.tolerance.pairs import in_batches
from puq_hpc.studies.tolerance.subcell import scattered

_PROBED = 7  # modes; with both signs and y = 0 they fill one batch
_SPREAD = 16  # modes that stand for all from j to 2j


def beyond_terms(levels: Levels) -> Floats | None:
    """Return the effect on each mean, or None if the case takes every mode there is. Collective."""
    facts = levels.facts(levels.own)
    ranking = levels.ranking[np.array(facts.beta)[levels.ranking] > 0]
    resolved = ranking[np.array(facts.seen)[ranking] > 0.8]
    probed = np.sort((resolved if len(resolved) else ranking[:1])[-_PROBED:])
    share = _share(levels.setting, probed)
    if share is None:
        return None
    if not share:
        return np.zeros(len(facts.reach))
    if not len(resolved):  # the bound of the second order stands in
        size = facts.beta[probed[0]] / AMPLITUDE[levels.case.field.model]
        return share * size**2 / 12 * np.array(facts.reach)
    return share * _effects(levels, probed)


def _effects(levels: Levels, probed: Ints) -> Floats:
    """Return the sum of the sizes of the modes' effects, by a two-point Gauss rule in each."""
    y = np.zeros((2 * len(probed) + 1, probed[-1] + 1))
    node = 1 / 8 if levels.case.field.model == "periodic" else math.sqrt(1 / 12)  # Θ² = 1/12
    rows = np.arange(len(probed))
    y[2 * rows + 1, probed], y[2 * rows + 2, probed] = node, -node
    once = Rule(MonteCarlo(1, 1))  # the loop stores the one block, and shares a failure
    samples = levels.sample(
        levels.own,
        "probes",
        once,
        lambda model: lambda _: Block(in_batches(model, y).values.reshape(1, -1)),
        each=len(y),
    )

    def reduce() -> Floats:
        assert samples is not None
        values = samples.values.reshape(len(y), -1)
        return np.abs((values[1::2] + values[2::2]) / 2 - values[0]).sum(axis=0)

    return on_root(levels.world, reduce)


def _share(setting: Setting, probed: Ints) -> float | None:
    """Return the mean squares of all modes beyond `terms` over those of the probed. Collective."""
    case, mesh, world, terms = setting.case, setting.mesh, setting.team.world, setting.terms
    source, details = case.field.modes, setting.modes.details
    if isinstance(source, Covariance):
        values = np.array(details["eigenvalues"])
        return max(1 / details["share"] - 1, 0) * math.fsum(values) / math.fsum(values[probed])
    if isinstance(source, ModesFile) and source.terms is None:
        return None
    modes: Modes
    if isinstance(source, FormulaModes) and not isinstance(case.resolved["field"]["modes"], list):
        modes = source
    else:
        whole = field_modes(vary(case, {"field.terms": None}), mesh, world)
        if whole.count == terms:
            return None
        modes = whole.on(mesh, 0)

    def measure() -> float:
        functions = sampled_modes(modes, mesh)
        known = math.fsum(_mean_squares(mesh, [(functions[j], j + 1) for j in probed.tolist()]))
        if modes is source:
            rest = _series(mesh, functions[0], terms)
        else:
            later = list(enumerate(functions, start=1))[terms:]
            rest = math.fsum(_mean_squares(mesh, [(function, j) for j, function in later]))
        return rest / known if known > 0 else 0.0

    return on_root(world, measure)


def _series(mesh: MeshData, function: Sampled, terms: int) -> float:
    """Return Σ_{j > terms} of the mean squares; 0 if the formula cannot be meant to go on."""
    ends = [(function, j) for j in (*range(1, terms + 1)[:2], *range(1, terms + 1)[-2:])]
    first, second, *last = _mean_squares(mesh, ends) if terms > 2 else (1, 1)
    if math.fsum(last) > 0.8 * (first + second):
        return 0.0  # modes of one size are a set, such as one for each region
    blocks = []
    for low in (terms, 2 * terms, 4 * terms, 8 * terms):
        count = min(low, _SPREAD)
        # Consecutive runs, not an even spread, so that a pattern in j does not alias.
        starts = low + 1 + (np.arange(0, count, 4) * low) // count
        numbers = np.add.outer(starts, np.arange(4)).ravel()[:count].tolist()
        try:
            squares = _mean_squares(mesh, [(function, j) for j in numbers])
        except Exception:  # a user's function need not know of such j
            return 0.0
        blocks.append(low * math.fsum(squares) / count)
    if not all(map(math.isfinite, blocks)) or blocks[-1] > 0.75 * blocks[-2]:
        return 0.0  # with all its modes the coefficient would not stay positive
    ratio = blocks[-1] / blocks[-2] if blocks[-1] else 0.0
    return math.fsum(blocks) + blocks[-1] * ratio / (1 - ratio)


def _mean_squares(mesh: MeshData, modes: Sequence[tuple[Sampled, int]]) -> list[float]:
    """Return each function's mean square for its j, from scattered points."""
    cells, reference, weights = scattered(mesh)
    bound = {function: function.bind(cells, reference) for function in dict(modes)}
    with np.errstate(all="ignore"):
        return [float(np.average(bound[mode](j) ** 2, weights=weights)) for mode, j in modes]
