"""From the sizes of a field's modes to the rule that a case asks for."""

import math
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from puq_hpc.problem import ParameterLaw
from puq_hpc.rules import theory
from puq_hpc.rules.cbc.repeated_components import stall_warning
from puq_hpc.rules.choice import choose_rule
from puq_hpc.rules.criteria import check_search
from puq_hpc.rules.io.reading import read_source
from puq_hpc.rules.points.lattice import Lattice
from puq_hpc.rules.points.montecarlo import MonteCarlo
from puq_hpc.rules.points.polynomial import FACTORS
from puq_hpc.rules.points.rule import PointSet, Rule
from puq_hpc.rules.points.sizes import MAX_POINTS
from puq_hpc.rules.searches import by_size, construct, rule_on, size_factor
from puq_hpc.rules.spec import Kind, RuleSpec
from puq_hpc.rules.trial_functions import relative_errors
from puq_hpc.support.errors import InputError, about
from puq_hpc.support.types import Floats, Progress, silent

# Errors in mean, variance and kurtosis, over Monte Carlo's, above which a rule counts as stalled.
# An even function sees only half of an antithetic rule's points, which alone allows √2.
_STALLED = {"mean": 1.0, "variance": 1.5, "kurtosis": 2.0}


@dataclass(frozen=True)
class Theory:
    """The rates that the decay of the modes implies; None where the theory is silent."""

    decay: float | None
    p: float | None
    truncation_rate: float | None
    cubature_rate: float | None
    cbc_bound: float | None = None  # on the merit, if the rule is the paper's
    spod: dict[str, Any] = field(default_factory=dict)  # all of `theory.spod_theory`, to write out


@dataclass(frozen=True)
class RuleDetails:
    """What a result records of its rule."""

    kind: Kind
    points: int
    alpha: float | None
    scale: float | None
    merit: float | None
    shifts: int
    seed: int
    tent: bool
    fixed_shift: bool
    chosen: str | None
    stalled: bool
    theory: Theory

    def to_json(self) -> dict[str, Any]:
        """Return the entry of result.json."""
        entry = asdict(self)
        del entry["theory"]["cbc_bound"]
        entry["theory"] |= entry["theory"].pop("spod")
        return entry


@dataclass(frozen=True)
class Design:
    """A rule, what a result records of it, and what its user should be told."""

    rule: Rule
    details: RuleDetails
    warnings: tuple[str, ...] = ()
    doubtful: tuple[str, ...] = ()  # the moments in which it may be worse than Monte Carlo


def check_rule(spec: RuleSpec, law: ParameterLaw, dims: int | None) -> None:
    """Refuse what can be refused before any work. `dims` is None while it is not known."""
    n = spec.points
    if spec.kind == "file":
        if spec.file is None:
            raise InputError(
                'is needed with kind = "file". Name a lattice or net file.', key="rule.file"
            )
        n = read_source(spec.file, points=spec.points, dims=dims).point_set.n
    if n is None:
        raise InputError(f'is needed with kind = "{spec.kind}". Give a number.', key="rule.points")
    if not 1 <= n <= MAX_POINTS:
        raise InputError(f"{n} points are outside the limits. Give 1 to 2^30.", key="rule.points")
    if spec.kind == "analytic" and not law.periodic:
        where = "Some of this case's are not, so" if law.stand_in else f"In the {law.name} model"
        raise InputError(
            f'"analytic" is made for periodic parameters. {where} leave the kind '
            'out, or use "interlaced", or "spod" with shifts.',
            key="rule.kind",
        )
    if spec.kind in ("file", "montecarlo"):
        return
    if spec.kind in ("auto", "spod", "product") and spec.alpha is not None and not spec.alpha > 1:
        raise InputError(f"is {spec.alpha:g}, and must be above 1. Try 2.", key="rule.alpha")
    if spec.kind == "interlaced" and spec.alpha not in (None, *FACTORS):
        raise InputError(
            f"is {spec.alpha:g}, and an interlacing factor is 2, 3 or 4. "
            "Give one of them, or leave it out.",
            key="rule.alpha",
        )
    with about("rule.points"):
        check_search(spec.kind, n, dims or 1)


def design_rule(
    spec: RuleSpec,
    law: ParameterLaw,
    b: Floats,
    beta: Floats,
    *,
    threads: int | None = None,
    progress: Progress = silent,
) -> Design:
    """Return the rule for modes of sizes b_j (for SPOD weights) and β_j, in any order."""
    b, beta = np.asarray(b, float), np.asarray(beta, float)
    both = np.concatenate([b, beta], axis=None)
    if b.ndim != 1 or b.shape != beta.shape or not b.size or not np.all(np.isfinite(both)):
        raise InputError("A rule needs one finite size for each of one or more parameters.")
    if both.min() < 0:
        raise InputError("The sizes of the parameters cannot be negative. Give absolute values.")
    check_rule(spec, law, len(b))
    spec = choose_rule(spec, law, b, beta, progress)
    base: PointSet
    fixed_shift = False
    alpha, scale, merit, warnings, repeats = None, None, None, tuple[str, ...](), False
    if spec.kind == "montecarlo":
        base = MonteCarlo(spec.points or 0, len(b))
    elif spec.kind == "file" and spec.file is not None:
        source = read_source(spec.file, points=spec.points, dims=len(b))
        base = source.point_set
        if not source.in_mode_order:
            base = base.select(np.argsort(by_size(b)))
        flaws = _flaws(spec.file, base, b)
        warnings, repeats = (*source.warnings, *flaws), bool(flaws)
        fixed_shift = source.fixed_shift
    else:
        found = construct(spec, law, b, beta, threads, progress)
        base, alpha, merit = found.point_set, found.alpha, found.merit
        scale = size_factor(spec, law, b)
        if spec.chosen is None:  # their advice is to change keys that the user did not give
            warnings, repeats = found.warnings, found.repeats
    rule = rule_on(base, spec, law)
    rule = replace(rule, fixed_shift=rule.fixed_shift or fixed_shift)
    doubtful = tuple(_STALLED) if repeats else _behind_monte_carlo(rule, law, beta)
    details = RuleDetails(
        spec.kind,
        rule.n,
        alpha,
        scale,
        merit,
        spec.shifts,
        spec.seed,
        rule.tent,
        rule.fixed_shift,
        spec.chosen,
        stalled=bool(doubtful),
        theory=_theory(spec, law, rule, b, alpha),
    )
    return Design(rule, details, warnings, doubtful)


def bound_factor(rule: Rule, law: ParameterLaw, beta: Floats) -> tuple[float | None, str | None]:
    """Return (factor, None) with |Q G − I G| ≤ C · factor, or (None, why there is no bound).

    Any rank-1 lattice has it. The bound for a shifted copy holds for their mean too. I is the
    integral over the rule's own dimensions: modes beyond them are truncated.
    """
    from puq_hpc.rules.cbc.analytic import analytic_merit

    base, beta = rule.point_set, np.asarray(beta, float)[: rule.dims]
    if not law.has_bound:
        return None, "the bound needs the periodic model"
    if not isinstance(base, Lattice) or rule.tent:
        return None, "the bound needs a rank-1 lattice"
    if not (total := math.fsum(beta)) < 1:
        return None, f"the bound needs Σ sup|ψ_j/ā|/√6 < 1, and that sum is {total:.3g}"
    order = by_size(beta)
    shifted = rule.shifts > 0 or rule.fixed_shift
    try:
        return analytic_merit(base.z[order], base.n, beta[order], shifted=shifted), None
    except InputError as error:  # the estimate stands without its bound
        return None, f"the bound could not be computed: {error}"


def _behind_monte_carlo(rule: Rule, law: ParameterLaw, sizes: Floats) -> tuple[str, ...]:
    if isinstance(rule.point_set, MonteCarlo):
        return ()
    errors = zip(_STALLED, relative_errors(rule, law, sizes), strict=True)
    return tuple(moment for moment, error in errors if error > _STALLED[moment])


def _flaws(path: Path, base: PointSet, b: Floats) -> tuple[str, ...]:
    """Return a warning if a lattice from a file is a poor one for modes of these sizes."""
    if not isinstance(base, Lattice):
        return ()
    coarse = np.flatnonzero((np.gcd(base.z, base.n) > 1) & (b > 0))
    if len(coarse):
        flaw = f"the component for mode {coarse[0] + 1} shares a factor with the {base.n} points"
    elif stall_warning(base.z, base.n, b):
        flaw = f"with {base.n} points it repeats components, and cannot tell those modes apart"
    else:
        return ()
    return (f"{path}: {flaw}, so the error may be large. Check the file, or use another kind.",)


def _theory(
    spec: RuleSpec, law: ParameterLaw, rule: Rule, b: Floats, alpha: float | None
) -> Theory:
    """Return the rates that the theory gives, and the paper's bound if the rule is the paper's."""
    found = Theory(**theory.rates(b), cubature_rate=0.5 if spec.kind == "montecarlo" else None)
    if law.stand_in:
        return replace(found, decay=None, p=None, truncation_rate=None)
    if not law.bounded:  # the rates need sup|ψ_j|, and these sizes are mean squares
        return replace(found, p=None, truncation_rate=None)
    if spec.chosen and law.has_bound:  # a case with no kind has these keys, whichever is chosen
        p_one = theory.p_one(b, math.ceil(spec.alpha or theory.alpha_from_decay(b)))
        found = replace(found, spod={"cbc_bound": None, "lambda": None, "p_one": p_one})
    if alpha is None or rule.tent or spec.kind == "product" or not law.link.linear:
        return found
    if found.p is not None:
        found = replace(found, cubature_rate=min(1 / found.p, alpha))
    if law.has_bound and spec.kind == "spod" and spec.scale == 1 and alpha == int(alpha):
        spod = theory.spod_theory(b, int(alpha), rule.n)
        found = replace(found, cbc_bound=spod["cbc_bound"], spod=spod)
    return found
