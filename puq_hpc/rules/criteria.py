"""The criteria by name: search for a rule under one, or rate a given rule.

A search is imported only when it is used, since a run's start-up time counts.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from puq_hpc.rules.points.lattice import Lattice
from puq_hpc.rules.points.polynomial import PolynomialLattice
from puq_hpc.rules.points.rule import Structured
from puq_hpc.rules.theory import alpha_from_decay
from puq_hpc.support.errors import InputError
from puq_hpc.support.types import Floats, Progress, silent

if TYPE_CHECKING:
    from puq_hpc.rules.weights import Weights

NAMES = ("product", "pod", "spod", "analytic", "interlaced")
DRIVING_SUM = 0.5  # of the β_j that drive an analytic search, when their own is 1 or more


@dataclass(frozen=True, eq=False)
class Criterion:
    """What a search minimises."""

    name: str
    sizes: Floats  # γ_j for product and pod, b_j for spod and interlaced, β_j for analytic
    alpha: float | None = None  # None: 2 for γ_j, and from the decay of b_j
    shifted: bool = False  # the form of the analytic criterion


@dataclass(frozen=True, eq=False)
class ScoredRule:
    """A point set with its value of a criterion."""

    point_set: Lattice | PolynomialLattice
    alpha: float | None
    merit: float | None
    warnings: tuple[str, ...] = ()
    repeats: bool = False  # it repeats components that matter


def check_search(name: str, n: int, dims: int) -> type:
    """Refuse a size that the search cannot take, or return the type that it will find."""
    if name == "interlaced":
        from puq_hpc.rules.cbc.interlaced import check_degree

        check_degree(n, dims)
        return PolynomialLattice
    from puq_hpc.rules.points.sizes import check_size

    check_size(n, dims)
    return Lattice


def search(
    criterion: Criterion,
    n: int,
    *,
    start: Sequence[int] = (),
    threads: int | None = None,
    progress: Progress = silent,
) -> ScoredRule:
    """Return the n-point rule that CBC finds, after the components `start`."""
    sizes, alpha = criterion.sizes, _alpha(criterion)
    if criterion.name == "interlaced":
        from puq_hpc.rules.cbc.interlaced import check_degree, interlaced_search, stall_warnings

        m = check_degree(n, len(sizes))
        rule, merit = interlaced_search(
            m, sizes, alpha, start=start, threads=threads, progress=progress
        )
        warnings = stall_warnings(rule, sizes)
        return ScoredRule(rule, rule.factor, merit, warnings, repeats=bool(warnings))

    from puq_hpc.rules.cbc.repeated_components import stall_warning

    if criterion.name == "analytic":
        from puq_hpc.rules.cbc.analytic import analytic_cbc

        total = math.fsum(sizes)
        beta = sizes if total < 1 else DRIVING_SUM / total * sizes
        z = analytic_cbc(
            n, beta, shifted=criterion.shifted, start=start, threads=threads, progress=progress
        )
        warning = (
            f"The analytic criterion needs Σβ_j < 1, and the sum is {total:.3g}. The search used "
            f"β_j scaled to a sum of {DRIVING_SUM}; with these β_j there is no merit and no bound."
        )
        found = (
            rate(criterion, Lattice(z, n))
            if total < 1
            else ScoredRule(Lattice(z, n), None, None, (warning,))
        )
    else:
        from puq_hpc.rules.cbc.spod import cbc

        z = cbc(n, _weights(criterion), alpha, start=start, threads=threads, progress=progress)
        found = rate(criterion, Lattice(z, n))
    stall = stall_warning(z, n, sizes)
    return replace(found, warnings=(*found.warnings, stall), repeats=True) if stall else found


def rate(criterion: Criterion, base: Structured) -> ScoredRule:
    """Return the criterion's value for a lattice, or for a polynomial lattice if `interlaced`."""
    name, sizes = criterion.name, criterion.sizes
    if name == "interlaced" and isinstance(base, PolynomialLattice) and base.factor > 1:
        from puq_hpc.rules.cbc.interlaced import interlaced_merit

        if criterion.alpha not in (None, base.factor):
            raise InputError(
                f"α is {criterion.alpha:g}, and the rule's interlacing factor is {base.factor}. "
                "They are one and the same: leave α out."
            )
        return ScoredRule(base, base.factor, interlaced_merit(base, sizes))
    if name == "interlaced" or not isinstance(base, Lattice):
        raise InputError(
            f"The {name} criterion is not one for this rule. Rank-1 lattices have product, pod, "
            "spod and analytic; interlaced polynomial lattices, given by their polynomials, have "
            "interlaced; other nets have none."
        )
    if name == "analytic":
        from puq_hpc.rules.cbc.analytic import analytic_merit

        value = analytic_merit(base.z, base.n, sizes, shifted=criterion.shifted)
        return ScoredRule(base, None, value)
    from puq_hpc.rules.cbc.merit import merit

    alpha = _alpha(criterion)
    return ScoredRule(base, alpha, merit(base.z, base.n, _weights(criterion), alpha))


def _alpha(criterion: Criterion) -> float:
    if criterion.alpha is not None:
        return criterion.alpha
    return 2 if criterion.name in ("product", "pod") else alpha_from_decay(criterion.sizes)


def _weights(criterion: Criterion) -> "Weights":
    from puq_hpc.rules.weights import pod_weights, product_weights, spod_weights

    if criterion.name == "spod":
        return spod_weights(criterion.sizes, _alpha(criterion))
    return (pod_weights if criterion.name == "pod" else product_weights)(criterion.sizes)
