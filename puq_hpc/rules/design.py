"""From the sizes of a field's modes to the rule that a case asks for."""

import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from puq_hpc.errors import InputError
from puq_hpc.hints import Floats, Ints, Progress, silent
from puq_hpc.rules import theory
from puq_hpc.rules.lattice import Lattice
from puq_hpc.rules.montecarlo import MonteCarlo
from puq_hpc.rules.reading import read_source
from puq_hpc.rules.rule import Rule, Structured
from puq_hpc.rules.spec import RuleSpec

type Model = Literal["periodic", "affine"]

MOST_POINTS = 2**31
LARGEST_SUM = 0.9  # of the β_j that drive an analytic search for which there is no bound
TENT_SCALE = 0.2  # of b_j, in the weights for the affine model
EQUAL_SIZES = 1e-6  # modes that differ by less keep their order


@dataclass(frozen=True)
class Design:
    """A rule, what a result records of it, and what its user should be told."""

    rule: Rule
    details: dict[str, Any]  # ready for JSON
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class _Found:
    """A point set whose first coordinate is meant for the largest mode."""

    base: Structured
    alpha: float | None = None
    merit: float | None = None
    warnings: tuple[str, ...] = ()


def check_rule(spec: RuleSpec, model: Model, dims: int | None) -> None:
    """Refuse what can be refused before any work. `dims` is None while it is not known."""
    n = spec.points
    if spec.kind == "file":
        if spec.file is None:
            raise InputError('rule.file: is needed with kind = "file". Name a lattice or net file.')
        n = read_source(spec.file, points=spec.points, dims=dims).base.n
    if n is None:
        raise InputError(f'rule.points: is needed with kind = "{spec.kind}". Give a number.')
    if not 1 <= n <= MOST_POINTS:
        raise InputError(f"rule.points: {n} is outside the limits. Give 1 to {MOST_POINTS}.")
    if spec.kind == "analytic" and model != "periodic":
        raise InputError(
            'rule.kind: "analytic" is made for the periodic model. '
            'In the affine model use "interlaced", or "spod" with shifts.'
        )
    if spec.kind in ("file", "montecarlo"):
        return
    if spec.kind == "spod" and spec.alpha is not None and not spec.alpha > 1:
        raise InputError(f"rule.alpha: is {spec.alpha:g}, and must be above 1. Try 2.")
    key = "rule.points"
    try:
        if spec.kind == "interlaced":
            from puq_hpc.rules.interlaced import check_degree, check_factor

            check_degree(n, dims or 1)
            key = "rule.alpha"
            check_factor(2 if spec.alpha is None else spec.alpha)
        else:
            from puq_hpc.rules.sizes import check_size

            check_size(n, dims or 1)
    except InputError as error:
        raise InputError(f"{key}: {error}") from None


def design_rule(
    spec: RuleSpec,
    model: Model,
    b: Floats,
    beta: Floats,
    *,
    threads: int | None = None,
    progress: Progress = silent,
) -> Design:
    """Return the rule for modes of sizes b_j (for SPOD weights) and β_j, in any order."""
    b, beta = np.asarray(b, float), np.asarray(beta, float)
    sizes = np.concatenate([b, beta], axis=None)
    if b.ndim != 1 or b.shape != beta.shape or not b.size or not np.all(np.isfinite(sizes)):
        raise InputError("A rule needs one finite size for each of one or more parameters.")
    if sizes.min() < 0:
        raise InputError("The sizes of the parameters cannot be negative. Give absolute values.")
    check_rule(spec, model, len(b))
    n, facts = spec.points or 0, theory.rates(b)
    details: dict[str, Any] = {"kind": spec.kind, "points": n, "alpha": None, "merit": None}
    details |= {"shifts": spec.shifts, "seed": spec.seed, "tent": False, "theory": facts}
    if spec.kind == "montecarlo":
        facts["cubature_rate"] = 0.5
        return Design(Rule(MonteCarlo(n, len(b)), spec.shifts, spec.seed), details)

    order = by_size(beta if spec.kind == "analytic" else b)
    if spec.file is not None and spec.kind == "file":
        source = read_source(spec.file, points=spec.points, dims=len(b))
        found = _Found(source.base, warnings=source.warnings)
        order = np.arange(len(b)) if source.in_mode_order else order
    elif spec.kind == "analytic":
        found = _analytic(spec, n, beta[order], threads, progress)
    elif spec.kind == "interlaced":
        found = _interlaced(spec, n, b[order], progress)
    else:
        found = _spod(spec, n, model, b[order], threads, progress)

    tent = model == "affine" and isinstance(found.base, Lattice)
    rule = Rule(found.base.select(np.argsort(order)), spec.shifts, spec.seed, tent)
    merit = found.merit if found.merit is not None and math.isfinite(found.merit) else None
    details |= {"points": rule.n, "alpha": found.alpha, "merit": merit, "tent": tent}
    facts["cubature_rate"] = None
    if found.alpha is not None and facts["p"] is not None:
        facts["cubature_rate"] = min(1 / facts["p"], found.alpha, 2 if tent else math.inf)
    if spec.kind == "spod" and model == "periodic" and spec.scale == 1:
        alpha = float(found.alpha or 0)
        facts |= theory.spod_theory(b, int(alpha), n) if alpha.is_integer() else {}
    return Design(rule, details, found.warnings)


def bound_factor(rule: Rule, model: Model, beta: Floats) -> tuple[float | None, str | None]:
    """Return (factor, None) with |Q G − I G| ≤ C · factor, or (None, why there is no bound).

    Any rank-1 lattice has it. The bound for a shifted copy holds for their mean too. Parameters
    beyond len(beta) are taken to have no effect.
    """
    from puq_hpc.rules.analytic import analytic_merit

    base, beta = rule.base, np.asarray(beta, float)
    if model != "periodic":
        return None, "the bound needs the periodic model"
    if not isinstance(base, Lattice) or rule.tent:
        return None, "the bound needs a rank-1 lattice"
    if len(beta) > base.dims:
        raise ValueError(f"{len(beta)} sizes were given for a rule of {base.dims} dimensions.")
    if not (total := math.fsum(beta)) < 1:
        return None, f"the bound needs Σ sup|ψ_j/ā|/√6 < 1, and that sum is {total:.3g}"
    order = by_size(beta)
    try:
        return analytic_merit(base.z[order], base.n, beta[order], shifted=rule.shifts > 0), None
    except InputError as error:  # the estimate stands without its bound
        return None, f"the bound could not be computed: {error}"


def by_size(sizes: Floats) -> Ints:
    """Return the order from the largest size down. Sizes equal up to rounding keep their order."""
    order = np.argsort(-sizes, kind="stable")
    falls = sizes[order[1:]] < (1 - EQUAL_SIZES) * sizes[order[:-1]]
    return order[np.lexsort((order, np.cumsum(np.r_[False, falls])))]


def _spod(
    spec: RuleSpec, n: int, model: Model, b: Floats, threads: int | None, progress: Progress
) -> _Found:
    from puq_hpc.rules.cbc import cbc
    from puq_hpc.rules.merit import merit
    from puq_hpc.rules.weights import spod_weights

    if model == "periodic":
        alpha = spec.alpha or theory.alpha_from_decay(b)
        weights = spod_weights(spec.scale * b, alpha)
    else:
        alpha = spec.alpha or 2
        weights = spod_weights(TENT_SCALE * spec.scale * b, alpha)
    z = cbc(n, weights, alpha, threads=threads, progress=progress)
    return _Found(Lattice(z, n), alpha, merit(z, n, weights, alpha), _stalls(z, n, b))


def _analytic(
    spec: RuleSpec, n: int, beta: Floats, threads: int | None, progress: Progress
) -> _Found:
    from puq_hpc.rules.analytic import analytic_cbc, analytic_merit

    driving, warning = driving_sizes(beta, spec.scale)
    shifted = spec.shifts > 0
    z = analytic_cbc(n, driving, shifted=shifted, threads=threads, progress=progress)
    merit = None if warning else analytic_merit(z, n, driving, shifted=shifted)
    return _Found(Lattice(z, n), None, merit, (*warning, *_stalls(z, n, beta)))


def driving_sizes(beta: Floats, scale: float = 1.0) -> tuple[Floats, tuple[str, ...]]:
    """Return the β_j for an analytic search, which must sum to less than 1, and any warning."""
    total = math.fsum(beta)
    if scale * total < 1:
        return scale * beta, ()
    warning = (
        f"The analytic criterion needs Σβ_j < 1, and the sum is {scale * total:.3g}. "
        f"The search used β_j scaled down to a sum of {LARGEST_SUM}"
        + (", and there is no guaranteed bound." if total >= 1 else ".")
    )
    return LARGEST_SUM / total * beta, (warning,)


def _interlaced(spec: RuleSpec, n: int, b: Floats, progress: Progress) -> _Found:
    from puq_hpc.rules.interlaced import interlaced_search

    factor = int(spec.alpha or theory.alpha_from_decay(b))
    base, merit = interlaced_search(n.bit_length() - 1, spec.scale * b, factor, progress=progress)
    return _Found(base, factor, merit)


def _stalls(z: Ints, n: int, sizes: Floats) -> tuple[str, ...]:
    from puq_hpc.rules.stalls import stall_warning

    warning = stall_warning(z, n, sizes)
    return (warning,) if warning else ()
