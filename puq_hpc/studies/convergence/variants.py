"""The variants of a case that share a study's plot, and the numbers of points that rules take."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from puq_hpc.case.load import vary
from puq_hpc.case.records import Case
from puq_hpc.problem import ParameterLaw
from puq_hpc.rules.construction import check_rule
from puq_hpc.rules.io.reading import read_source
from puq_hpc.rules.points.sizes import MAX_POINTS, is_prime_power, next_prime
from puq_hpc.rules.spec import RuleSpec
from puq_hpc.support.errors import InputError, about

MOST_VARIANTS = 24
_SEARCHED = ("auto", "spod", "analytic", "product")  # they take a prime or a prime power


@dataclass(frozen=True, eq=False)
class Variant:
    """A case, and the keys in which it differs from the others, with their values as typed."""

    changes: dict[str, str]
    case: Case


def variants(case: Case, choices: Sequence[str], fixed: Sequence[str]) -> list[Variant]:
    """Return every combination of `choices`, each "KEY=a,b". The keys `fixed` may not vary."""
    options: dict[str, list[str]] = {}
    for choice in choices:
        key, _, listed = choice.partition("=")
        key, values = key.strip(), _split(listed)
        if not all(values) or len(set(values)) < len(values):
            raise InputError(
                f"--vary {choice}: needs a key and different values, as in "
                "--vary rule.kind=spod,analytic."
            )
        if plain_key(key) in map(plain_key, options):
            raise InputError(f"--vary {key}: is given twice. List all its values in one place.")
        if plain_key(key) in fixed:
            raise InputError(f"--vary {key}: is what this study changes. Use --values for it.")
        if plain_key(key) == "solver.group":
            raise InputError(f"--vary {key}: must be the same for the whole job. Use --set.")
        options[key] = values
    if (count := math.prod(map(len, options.values()))) > MOST_VARIANTS:
        raise InputError(
            f"--vary: gives {count} curves, and a plot takes {MOST_VARIANTS}. Split the study."
        )
    every = (dict(zip(options, row, strict=True)) for row in itertools.product(*options.values()))
    return [Variant(changes, _varied(case, changes)) for changes in every]


def nearest_points(kind: str, n: float) -> int:
    """Return the number of points nearest to n, as a ratio, that this kind of rule takes."""
    n = min(max(n, 2), MAX_POINTS)
    if kind == "interlaced":
        return 2 ** round(math.log2(n))
    if kind not in _SEARCHED:
        return round(n)
    below = next(m for m in range(math.floor(n), 1, -1) if is_prime_power(m))
    above = next(m for m in itertools.count(math.ceil(n)) if is_prime_power(m))
    return below if n * n <= below * above else above


def ladder_points(kind: str, n: float, law: ParameterLaw) -> int:
    """Return the power of two nearest to n, or for a lattice search a prime beside it.

    An open kind takes the power of two unless Θ is periodic, so that it may be interlaced too.
    """
    m = min(max(round(math.log2(n)), 1), 29)
    if kind not in _SEARCHED or (kind in ("auto", "product") and not law.periodic):
        return 2**m
    return next_prime(2**m - 1 if m < 8 else 256 if m == 8 else 500 * 2 ** (m - 9))


def halved(case: Case, spec: RuleSpec) -> RuleSpec:
    """Return the rule with half the points, or with a ladder's if near: that may be run anyway."""
    half = max((spec.points or 0) // 2, 2)
    near = ladder_points(spec.kind, half, case.law)
    return with_points(case, spec, near if abs(near / half - 1) < 0.1 else half)


def with_points(case: Case, spec: RuleSpec, n: int | None = None) -> RuleSpec:
    """Return `spec` with as near n points as it can have, by default its own, or refuse it."""
    if spec.file is not None:
        n = n or read_source(spec.file, points=spec.points).point_set.n
    spec = replace(spec, points=nearest_points(spec.kind, n or spec.points or 0))
    with about(case.name):
        check_rule(spec, case.law, case.dims)
    return spec


def _varied(case: Case, changes: dict[str, str]) -> Case:
    """Return the changed case. Another kind of rule takes the points nearest to the case's."""
    settings = [f"{key}={value}" for key, value in changes.items()]
    try:
        return vary(case, settings)
    except InputError:
        kind = vary(case, ["rule.points=none", *settings]).rule.kind
    points = with_points(case, case.rule).points or 0
    return vary(case, [f"rule.points={nearest_points(kind, points)}", *settings])


def plain_key(key: str) -> str:
    """Return a dotted key in its standard spelling."""
    parts = [part.strip(" \"'") for part in key.split(".")]
    is_users = parts[0].lower() in (
        "constants",
        "parameters",
        "quantities",
    )  # c and C may both exist
    return ".".join([parts[0].lower(), *(parts[1:] if is_users else map(str.lower, parts[1:]))])


def _split(text: str) -> list[str]:
    """Cut at the commas that lie outside brackets and quotes."""
    parts, depth, quote = [""], 0, ""
    for letter in text:
        if quote or letter in "\"'":
            quote = "" if letter == quote else quote or letter
        else:
            depth += (letter in "([{") - (letter in ")]}")
        if letter == "," and not depth and not quote:
            parts.append("")
        else:
            parts[-1] += letter
    return [part.strip() for part in parts]
