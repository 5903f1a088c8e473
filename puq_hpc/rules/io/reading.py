"""Read a lattice or net, and cut it to the size asked for if it was made for that size."""

import math
import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from puq_hpc.rules.io.integer_files import IntegerTable, read_table
from puq_hpc.rules.io.layouts import ADD_HEADER, Vector, recognise
from puq_hpc.rules.points.lattice import MOST_POINTS, Lattice
from puq_hpc.rules.points.nets import DigitalNet
from puq_hpc.rules.points.polynomial import PolynomialLattice
from puq_hpc.rules.points.rule import Structured
from puq_hpc.support.errors import InputError
from puq_hpc.support.types import Ints

FORMAT = 1
IN_MODE_ORDER = "coordinate j belongs to mode j"
FIXED_SHIFT = "an unshifted run gives it its fixed shift"

_SIZE = r"(2\^[0-9]{1,2}|[0-9]{1,18})"


@dataclass(frozen=True, eq=False)
class Source:
    """A file's point set, and what the file says about it."""

    point_set: Structured
    least: int | None  # the fewest points that it was made for; None: it does not say
    in_mode_order: bool = False  # its coordinates are matched to the modes of a field already
    warnings: tuple[str, ...] = ()
    fixed_shift: bool = False  # as in `Rule`


def read_source(path: Path, *, points: int | None = None, dims: int | None = None) -> Source:
    """Return the first `dims` coordinates of a file's rule with `points` points; None: all."""
    table = read_table(path)
    words = "\n".join(table.comments)
    version = re.search(r"puq_hpc format ([0-9]{1,9})", words)
    if version and int(version[1]) > FORMAT:
        raise InputError(
            f"{path}: has format {version[1]}, and this release reads up to {FORMAT}. "
            "Upgrade puq_hpc."
        )
    if points is not None and not 1 <= points <= MOST_POINTS:
        raise InputError(f"{path}: cannot give {points} points. Ask for 1 to 2^52.")
    source = _whole(table, points)
    if points not in (None, source.point_set.n):
        source = _with_points(source, int(points or 0), path)
    base = source.point_set
    if dims is not None:
        if dims > base.dims:
            raise InputError(
                f"{path}: has {base.dims} dimensions, and {dims} are needed. "
                "Use fewer terms, or a longer vector: `puq lattice build` makes one."
            )
        base = base.select(np.arange(dims))
    ordered, shifted = IN_MODE_ORDER in words, FIXED_SHIFT in words
    return replace(source, point_set=base, in_mode_order=ordered, fixed_shift=shifted)


def _whole(table: IntegerTable, points: int | None) -> Source:
    """Return all that the file holds. Its n may stand in its name, or be `points` on trust."""
    found, named = recognise(table), _range_in_name(table.path.name)
    if isinstance(found, Vector):
        if named and found.z.max() < named[1] <= MOST_POINTS:
            return Source(Lattice(found.z, named[1]), named[0])
        return _on_trust(found.z, points, table.path)
    if isinstance(found, PolynomialLattice) or found.n.bit_count() > 1:
        return Source(found, found.n)
    if named and named[1] == found.n:
        return Source(found, named[0])
    return Source(found, _least_in_comments("\n".join(table.comments), found.n))


def _range_in_name(name: str) -> tuple[int, int] | None:
    """Return the range of n in Kuo's names, lattice-ID-LEAST-MOST.S, and QMCPy's, NAME.S.M.npy."""
    if kuo := re.search(r"lattice-[0-9]+-([0-9]+)-([0-9]+)", name, re.IGNORECASE):
        least, most = int(kuo[1]), int(kuo[2])
        return (least, most) if least == most or most.bit_count() == 1 else None
    qmcpy = re.search(r"lattice_vec\.[0-9]+\.([0-9]{1,2})\.npy$", name)
    return (1, 2 ** int(qmcpy[1])) if qmcpy else None


def _least_in_comments(words: str, n: int) -> int | None:
    if re.search(r"\b(non-?|not )embedded", words):
        return n
    if stated := re.search(rf"(?:embedded from|for|from) (?:n ?= ?)?{_SIZE} (?:up )?to ", words):
        least = 2 ** int(stated[1][2:]) if "^" in stated[1] else int(stated[1])
        if least.bit_count() == 1 and least <= n:
            return least
    if re.search(r"embedded|extensible|sequence|up to (n|2\^)|(-m|--multilevel) true", words):
        return 1
    return n if "input command line" in words else None  # LatNet Builder, for one size


def _on_trust(z: Ints, points: int | None, path: Path) -> Source:
    """Take the user's n for a bare vector, unless the components speak against it."""
    if points is None:
        raise InputError(
            f"{path}: does not say how many points it was made for. "
            "Give that number: rule.points in a case, --points on the command line."
        )
    largest, shared = int(z.max()), z[np.gcd(z, points) > 1]
    # A search leaves its components spread over 1 … n/2 at least.
    chance = (len(set(z.tolist())) - 1) * math.log10(2 * max(largest, 1) / points)
    if len(shared):
        cause = f"the component {shared[0]} shares a factor with that number"
    elif largest >= points and points.bit_count() > 1:
        cause = f"it has the component {largest}"
    elif chance < -6:
        cause = f"its largest component is only {largest}"
    else:
        warning = (
            f"{path} does not say how many points it was made for; {points} is taken on trust."
        )
        return Source(Lattice(z, points), points, warnings=(warning,))
    raise InputError(
        f"{path}: was not made for {points} points: {cause}. Ask for the number that it was "
        f"made for. To insist, {ADD_HEADER}"
    )


def _with_points(source: Source, points: int, path: Path) -> Source:
    base, least = source.point_set, source.least
    fits = points.bit_count() == 1 and (least or 1) <= points < base.n
    if not fits or isinstance(base, PolynomialLattice):
        made = f"the powers of two from {least or 1} to {base.n}"
        raise InputError(
            f"{path}: was made for {base.n if least == base.n else made} points, and {points} are "
            "asked for. Change the number, or make a rule for it with `puq lattice build`."
        )
    doubt = (
        f"{path} was made for {base.n} points, and does not say that it is embedded. "
        f"If it is not, it may be a poor rule with {points}."
    )
    if isinstance(base, Lattice):
        return Source(Lattice(base.z, points), least, warnings=() if least else (doubt,))
    net = DigitalNet(base.columns[:, : points.bit_length() - 1])
    # Most nets are the start of a sequence. One whose first digits stand still is not.
    spread = least or np.all(np.any(net.columns >> 63, axis=1))
    return Source(net, least, warnings=() if spread else (doubt,))
