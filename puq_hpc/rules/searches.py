"""Search for the rule of a given kind, for modes in any order."""

import math
from dataclasses import replace

import numpy as np

from puq_hpc.problem import ParameterLaw
from puq_hpc.rules.criteria import DRIVING_SUM, Criterion, ScoredRule, search
from puq_hpc.rules.points.lattice import Lattice
from puq_hpc.rules.points.rule import PointSet, Rule
from puq_hpc.rules.spec import RuleSpec
from puq_hpc.support.types import Floats, Ints, Progress, silent

LARGEST_SUM = 0.25  # of the b_j for interlaced and tent rules: larger ones repeat components
PRODUCT_SUM = 0.1  # of the weights of a product rule, which are in proportion to b_j²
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
    A product rule is always moved, and so is any where Θ is infinite at the corner.
    """
    tent = not law.periodic and isinstance(base, Lattice)
    always = not law.bounded or spec.kind == "product"
    moved = spec.balanced or (always and not spec.shifts)
    return Rule(base, spec.shifts, spec.seed, tent, fixed_shift=moved)


def by_size(sizes: Floats) -> Ints:
    """Return the order from the largest size down. Sizes equal up to rounding keep their order."""
    order = np.argsort(-sizes, kind="stable")
    falls = sizes[order[1:]] < (1 - EQUAL_SIZES) * sizes[order[:-1]]
    return order[np.lexsort((order, np.cumsum(np.r_[False, falls])[: len(order)]))]


def size_factor(spec: RuleSpec, law: ParameterLaw, b: Floats) -> float:
    """Return the factor on the sizes that drive the search."""
    if spec.kind == "product":
        return spec.scale / (math.hypot(*b) or 1)
    if law.link.linear and (spec.kind == "analytic" or (spec.kind == "spod" and law.periodic)):
        return spec.scale
    largest = DRIVING_SUM if spec.kind == "analytic" else LARGEST_SUM
    return spec.scale * largest / max(math.fsum(b), largest)


def _criterion(spec: RuleSpec, law: ParameterLaw, sizes: Floats) -> Criterion:
    if spec.kind == "analytic":
        return Criterion("analytic", sizes, shifted=spec.shifts > 0 or spec.balanced)
    if spec.kind == "product":
        return Criterion("product", PRODUCT_SUM * sizes**2, spec.alpha)
    if spec.kind == "spod" and not law.periodic:  # a tent gives no more smoothness than α = 2
        return Criterion("spod", sizes, spec.alpha or 2)
    return Criterion(spec.kind, sizes, spec.alpha)
