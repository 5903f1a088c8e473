"""The default rule: build a few candidates, and take the best on trial functions.

An unshifted rule starts at a corner of the cube, and a search favours small components, so at its
first points all the Θ(y_j) are alike. With many modes of like size those are outliers, which spoil
the higher moments. So candidates are balanced by one fixed shift. A periodic lattice is also tried
without: its points then pair as y and −y, which is better for the mean if the modes decay fast.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from puq_hpc.problem import ParameterLaw
from puq_hpc.rules.criteria import DRIVING_SUM
from puq_hpc.rules.points.polynomial import FACTORS
from puq_hpc.rules.points.sizes import next_prime
from puq_hpc.rules.searches import by_size, construct, rule_on, size_factor
from puq_hpc.rules.spec import Kind, RuleSpec
from puq_hpc.rules.trial_functions import relative_errors
from puq_hpc.support.errors import InputError
from puq_hpc.support.types import Floats, Ints, Progress, silent

MARGIN = 2.5  # by which another candidate must beat the first: trial functions are only a model
GOOD_ENOUGH = 0.03  # of Monte Carlo's errors: the rule made for the guaranteed bound then stands
_TASK = "choosing a rule"
_SPOD_SUMS = (0.1, 0.25, 0.03)  # of the sizes that drive a search
_PILOT_POINTS, _PILOT_MODES = 4096, 256  # at most


def choose_rule(
    spec: RuleSpec, law: ParameterLaw, b: Floats, beta: Floats, progress: Progress = silent
) -> RuleSpec:
    """Return `spec` with its kind settled. The choice depends on no seed, clock or solve."""
    if spec.kind != "auto":
        return spec
    if not law.bounded:
        return replace(spec, kind="product", chosen="product, the rule for normal parameters")
    rated: list[tuple[float, RuleSpec]] = []
    listed = candidates(spec, law, b, beta)
    for candidate, errors in _trials(listed, law, b, beta, progress):
        first = not rated
        rated.append((_score(errors) * (1 if first else MARGIN), candidate))
        if first and candidate.kind == "analytic" and errors.max() < GOOD_ENOUGH:
            break
    progress(_TASK, len(listed), len(listed))
    best = min(rated, key=lambda pair: pair[0])[1] if rated else listed[0]
    name = f"balanced {best.kind}" if best.balanced else best.kind
    reason = "for its errors in mean, variance and kurtosis on trial functions"
    return replace(best, chosen=f"{name}, {reason}")


def candidates(spec: RuleSpec, law: ParameterLaw, b: Floats, beta: Floats) -> list[RuleSpec]:
    """Return the searches to make, the usual winner first. A given alpha or scale is kept."""

    def scaled(kind: Kind, total: float, alpha: float | None = None) -> RuleSpec:
        found = replace(spec, kind=kind, alpha=spec.alpha or alpha)
        own = size_factor(found, law, b) * math.fsum(beta if kind == "analytic" else b)
        keep = spec.scale != 1 or own < 1e-300 or (kind == "analytic" and own < 1)
        return found if keep else replace(found, scale=float(f"{total / own:.2g}"))

    listed = [scaled("spod", total) for total in _SPOD_SUMS]
    if not law.link.linear:  # the exponential of a sum is a product
        listed.insert(0, replace(spec, kind="product"))
    if law.periodic and spec.alpha is None:
        listed.insert(0, scaled("analytic", DRIVING_SUM))
    if (spec.points or 0).bit_count() == 1 and spec.alpha in (None, *FACTORS):
        listed += [scaled("interlaced", 0.25), scaled("interlaced", 1.0, 2)]
    return list(dict.fromkeys(listed))


def _trials(
    listed: list[RuleSpec], law: ParameterLaw, b: Floats, beta: Floats, progress: Progress
) -> Iterator[tuple[RuleSpec, Floats]]:
    """Yield each candidate with its errors on the trial functions, over Monte Carlo's."""
    leading = np.sort(by_size(beta)[:_PILOT_MODES])
    for done, spec in enumerate(listed):
        progress(_TASK, done, len(listed))
        base = None
        for balanced in _placements(spec, law):
            placed = replace(spec, balanced=balanced)
            if base is None or spec.kind == "analytic":  # only its criterion depends on a shift
                pilot = _pilot(placed, law, b, leading)
                try:
                    base = construct(pilot, law, b[leading], beta[leading]).point_set
                except InputError:  # the user's scale makes these weights overflow
                    break
            yield placed, relative_errors(rule_on(base, placed, law), law, beta[leading])


def _placements(spec: RuleSpec, law: ParameterLaw) -> tuple[bool, ...]:
    """Return whether to try the rule as it is found, balanced, or both."""
    if spec.shifts:
        return (False,)
    return (False, True) if law.periodic and spec.kind in ("analytic", "spod") else (True,)


def _pilot(spec: RuleSpec, law: ParameterLaw, b: Floats, leading: Ints) -> RuleSpec:
    """Return the search at a size that costs little, with the leading modes' weights kept."""
    n = spec.points or 0
    points = min(n, next_prime(_PILOT_POINTS) if n % 2 else _PILOT_POINTS)
    ratio = size_factor(spec, law, b) / size_factor(spec, law, b[leading])
    return replace(spec, points=points, scale=spec.scale * ratio)


def _score(errors: Floats) -> float:
    """Return the geometric mean, raised if any moment is worse than Monte Carlo's."""
    return float(np.cbrt(errors.prod()) * max(errors.max(), 1))
