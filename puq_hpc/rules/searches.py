"""Search for the rule of a given kind, for modes in any order."""

import math
from dataclasses import replace

import numpy as np

from puq_hpc.problem import ParameterLaw
from puq_hpc.rules.criteria import Criterion, ScoredRule, search
from puq_hpc.rules.points.lattice import Lattice
from puq_hpc.rules.points.rule import PointSet, Rule
from puq_hpc.rules.spec import RuleSpec
from puq_hpc.support.types import Floats, Ints, Progress, silent

LARGEST_SUM = 0.25  # of the b_j for interlaced and tent rules: larger ones repeat components
PRODUCT_WEIGHT = 0.1  # γ_j/b_j² of a product rule
LARGEST_SQUARES = 3.0  # Σ b_j² for a product rule
EQUAL_SIZES = 1e-6  # modes that differ by less keep their order


def construct(
    spec: RuleSpec,
    law: ParameterLaw,
    b: Floats,
    beta: Floats,
    threads: int | None = None,
    progress: Progress = silent,
) -> ScoredRule:
    """Return the point set that the kind's search finds; coordinate j belongs to mode j."""
    sizes = beta if spec.kind == "analytic" else b
    order = by_size(sizes)
    criterion = _criterion(spec, law, size_factor(spec, law, b) * sizes[order])
    found = search(criterion, spec.points or 0, threads=threads, progress=progress)
    return replace(found, point_set=found.point_set.select(np.argsort(order)))


def rule_on(base: PointSet, spec: RuleSpec, law: ParameterLaw) -> Rule:
    """Return the rule that a point set gives in this model.

    The first point of an unshifted rule is a corner, where all the Θ(y_j) are alike: 0 in the
    periodic model. A search favours small components, so at the next points they all have one sign.
    With many modes of like size these are outliers that spoil the higher moments. To balance the
    rule is to move it by a fixed shift, which scatters the coordinates of every point.
    Where Θ is infinite at the corner, every rule is moved.
    """
    tent = not law.periodic and isinstance(base, Lattice)
    moved = spec.balanced or (math.isinf(law.amplitude) and not spec.shifts)
    return Rule(base, spec.shifts, spec.seed, tent, fixed_shift=moved)


def by_size(sizes: Floats) -> Ints:
    """Return the order from the largest size down. Sizes equal up to rounding keep their order."""
    order = np.argsort(-sizes, kind="stable")
    falls = sizes[order[1:]] < (1 - EQUAL_SIZES) * sizes[order[:-1]]
    return order[np.lexsort((order, np.cumsum(np.r_[False, falls])))]


def size_factor(spec: RuleSpec, law: ParameterLaw, b: Floats) -> float:
    """Return the factor on the sizes that drive the search."""
    if spec.kind == "analytic" or (spec.kind == "spod" and law.periodic):
        return spec.scale
    if spec.kind == "product":
        return spec.scale / max(math.hypot(*b) / math.sqrt(LARGEST_SQUARES), 1)
    return spec.scale * LARGEST_SUM / max(math.fsum(b), LARGEST_SUM)


def _criterion(spec: RuleSpec, law: ParameterLaw, sizes: Floats) -> Criterion:
    if spec.kind == "analytic":
        return Criterion("analytic", sizes, shifted=spec.shifts > 0 or spec.balanced)
    if spec.kind == "product":
        return Criterion("product", PRODUCT_WEIGHT * sizes**2, spec.alpha)
    if spec.kind == "spod" and not law.periodic:  # a tent gives no more smoothness than α = 2
        return Criterion("spod", sizes, spec.alpha or 2)
    return Criterion(spec.kind, sizes, spec.alpha)
