"""A quadrature rule for an expression that is not resolved in some cells or facets.

They are cut into simplices until the expression is resolved on each:

- along a plane on which it jumps or has a kink, which is exact;
- into lines across a curved interface or a smooth wall, once that is nearly flat, and each line is
  cut in the same way, so that the wall's thickness costs nothing;
- into fibres along an axis that it does not depend on, as for a vertical well;
- and otherwise in halves.

What is left when the budget is spent is integrated as it stands, and counted as doubt.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from puq_hpc.expressions.enclosure import Enclosure
from puq_hpc.expressions.programs import Program
from puq_hpc.mesh.data import CellType, MeshData
from puq_hpc.mesh.geometry import hulls
from puq_hpc.pde.fem.subcell import simplices
from puq_hpc.pde.fem.subcell.search import bounding_box, enclose_within
from puq_hpc.pde.fem.subcell.simplices import Simplices
from puq_hpc.support.types import Bools, Floats, Ints

_BUDGET = 100_000  # simplices for one function, and _EACH more for each one that it starts from
_EACH = 24
_AT_ONCE = 2048  # entities
_FLAT = 1 / 12  # the bend at which lines are good to about 1e-4
_FLATTER = {3: 1 / 200, 4: 1 / 40}  # by vertices: the bend that is sought while it is cheap
_CHEAP = 1000  # simplices
_EXTRA_DEGREE = {2: 17, 3: 14, 4: 9}  # by vertices, for a function that is just resolved
_ROUNDS = 140
_SHORTEST = 1e-14  # of a reference cell
_SIZABLE = 3e-7  # of the domain: the least extent over which a value is trusted as an extreme


@dataclass(frozen=True, eq=False)
class Points:
    """Some points of a rule, in groups of one size."""

    owner: Ints  # each group's entity
    reference: Floats  # (groups, q, dimension), in the entity's cell
    weights: Floats  # (groups, q), as shares of the entity
    sizable: bool  # else they may lie within rounding of an interface, or of a pole


@dataclass(eq=False)
class Subdivision:
    """The rule on entities with `corners` (entities, corners, d) in the reference cell of `cells`.

    It integrates the function times polynomials of `degree`, and `closely` if that is set.
    The doubts and `corners_seen` are complete when `points` has ended.
    """

    program: Program
    j: int
    mesh: MeshData
    cells: Ints
    shape: CellType
    corners: Floats
    degree: int
    closely: bool
    doubt: Floats = field(init=False)  # for each entity: the likely error of the function's mean
    relative_doubt: Floats = field(init=False)  # more of it, in units of the mean deviation
    corners_seen: list[tuple[Ints, Floats]] = field(init=False)  # owners, and points beside jumps

    def points(self) -> Iterator[Points]:
        """Yield the whole rule."""
        count = len(self.cells)
        (self.doubt, self.relative_doubt), self.corners_seen = np.zeros((2, count)), []
        self._least = np.zeros(count)  # a lower bound on the mean of |f|, so far
        sizes = np.ptp(self.mesh.nodes[self.mesh.cells[self.cells]], axis=1).max(axis=1, initial=0)
        self._smallest = np.minimum(
            _SIZABLE * np.ptp(bounding_box(self.mesh), axis=0).max() / sizes, 1e-3
        )
        for start in range(0, count, _AT_ONCE):
            rows = slice(start, start + _AT_ONCE)
            whole = simplices.of_entities(self.shape, self.corners[rows])
            whole.owner[:] += start
            budget = _BUDGET * len(self.cells[rows]) / count + _EACH * len(whole)
            yield from self._subdivide(whole, budget / (1 if self.closely else 3))

    def _subdivide(self, pending: Simplices, budget: float) -> Iterator[Points]:
        """Yield the points of simplices of one kind, and then those of what they turn into."""
        walls: list[tuple[Simplices, Floats]] = []
        fibres: list[Simplices] = []
        left, count = budget, pending.vertices
        for age in range(_ROUNDS, -1, -1):
            if not len(pending):
                break
            found = enclose_within(self.program, self.j, self.mesh, *self._hulls(pending))
            # What has the size of rounding is a jump's last place, or a pole.
            extent = np.ptp(pending.hulls[:, :count], axis=1).max(axis=1)
            tiny = extent < np.where(found.resolved, 1e-15, _SHORTEST)
            np.add.at(self.doubt, pending.owner[tiny], 10 * _least_masses(pending, found)[tiny])
            done = self._settled(pending, found) & ~tiny
            yield from self._gauss(pending[done], found.low[done], found.high[done])
            if (done := done | tiny).all():
                break
            pending, found = pending[~done], _rows(found, ~done)
            left -= len(pending)
            spent = not age or left < 2 * len(pending)
            if count == 2:
                if spent:
                    self._count(pending, found, np.ones(len(pending), dtype=bool))
                    yield from self._gauss(pending, found.low, found.high)
                    break
                pending = _narrowed(pending, found)
                continue
            interface = found.interface[:, :count]
            planar = (found.blur <= 1e-9 * np.ptp(interface, axis=1)) & _crosses(interface)
            places, slack = hulls(self.mesh, *self._hulls(pending))
            sought = _FLATTER[count] if self.closely and len(pending) < _CHEAP else _FLAT
            planar &= not spent
            flat = ~planar & ((found.bend <= sought) | spent)
            level = ~planar & ~flat & (count == 4) & (slack == 0) & np.isin(found.axes, (3, 5, 6))
            self._count(pending, found, flat)
            walls.append((pending[flat], found.guide[flat, :count]))
            if level.any():
                free = np.log2(7 - found.axes[level]).astype(int)
                fibres.append(simplices.fibred(pending[level], places[level], free))
            rest = ~(planar | flat | level)
            # Along a fibre nothing is to be found, so it has no part in the length of an edge.
            seen = found.axes[rest, None, None] >> np.arange(self.mesh.dimension) & 1
            places = places[rest, :count] * (seen if pending.fibred else 1)
            halves = simplices.bisected(pending[rest], places)
            pending = simplices.joined([simplices.cut(pending[planar], interface[planar]), halves])
        if fibres:
            yield from self._subdivide(simplices.joined(fibres), budget / 2)
        if any(len(part) for part, _ in walls):
            whole = simplices.joined([part for part, _ in walls])
            yield from self._across(whole, np.concatenate([guide for _, guide in walls]), budget)

    def _across(self, whole: Simplices, guide: Floats, budget: float) -> Iterator[Points]:
        """Yield the points of lines that cross the guide's level sets; fewer, if there are many."""
        spare = budget / len(whole) * (1 if self.closely else 0.1)
        extra = (8 if spare > 12 else 4 if spare > 3 else 2) // (whole.vertices - 2)
        for start in range(0, len(whole), _AT_ONCE):
            rows = slice(start, start + _AT_ONCE)
            parts, upper = simplices.joins(whole[rows], guide[rows])
            found = enclose_within(self.program, self.j, self.mesh, *self._hulls(parts))
            done = self._settled(parts, found)
            yield from self._gauss(parts[done], found.low[done], found.high[done])
            lines = simplices.lines(parts[~done], upper[~done], self.degree + extra)
            share = min(_AT_ONCE / len(whole), 1)
            yield from self._subdivide(lines, 8 * budget * share + 8 * len(lines))

    def _hulls(self, parts: Simplices) -> tuple[Ints, Floats]:
        return self.cells[parts.owner], parts.hulls

    def _settled(self, parts: Simplices, found: Enclosure) -> Bools:
        """Return those that are resolved, or too small and even to matter."""
        count = len(self.cells)
        masses = _least_masses(parts, found)
        least = (self._least + np.bincount(parts.owner, masses, count))[parts.owner]
        with np.errstate(invalid="ignore"):
            width = found.high - found.low
            even = (width <= 0.01 * least) & (width * parts.size <= 1e-12 * least)
        done = found.resolved | even
        self._least += np.bincount(parts.owner[done], masses[done], count)
        return done

    def _count(self, parts: Simplices, found: Enclosure, left: Bools) -> None:
        """Add the doubt of simplices that are left to lines, or to a Gauss rule."""
        bend = found.bend[left] if parts.vertices > 2 else np.ones(left.sum())
        owner, flat = parts.owner[left], bend <= _FLAT
        np.maximum.at(self.relative_doubt, owner[flat], bend[flat] ** 3)
        widths = np.nan_to_num((found.high - found.low)[left], nan=np.inf, posinf=np.inf)
        errors = (parts.size[left] * np.minimum(bend, 1) ** 3)[~flat] * widths[~flat]
        self.doubt += np.bincount(owner[~flat], errors, len(self.cells))

    def _gauss(self, parts: Simplices, low: Floats, high: Floats) -> Iterator[Points]:
        if not len(parts):
            return
        large = np.ptp(parts.hulls, axis=1).max(axis=1) > self._smallest[parts.owner]
        some = parts[large][:: large.sum() // 256 + 1]
        corners = some.hulls
        inside = corners + 1e-5 * (corners.mean(axis=1, keepdims=True) - corners)
        owners = np.repeat(some.owner, corners.shape[1])
        self.corners_seen.append((owners, inside.reshape(-1, parts.dimension)))
        extra = _EXTRA_DEGREE[parts.vertices] // (1 if self.closely else 2)
        for varies, sizable in itertools.product((False, True), repeat=2):
            if (chosen := ((low != high) == varies) & (large == sizable)).any():
                for found in simplices.gauss_points(parts[chosen], self.degree + varies * extra):
                    yield Points(*found, sizable)


def _rows(found: Enclosure, rows: Bools) -> Enclosure:
    return Enclosure(**{name: array[rows] for name, array in vars(found).items()})


def _least_masses(parts: Simplices, found: Enclosure) -> Floats:
    """Return lower bounds on the integrals of |f|."""
    least = np.maximum(np.maximum(found.low, -found.high), 0)
    return parts.size * np.where(np.isfinite(least), least, 0)


def _crosses(values: Floats) -> Bools:
    margin = 1e-9 * np.ptp(values, axis=1)
    return (values.min(axis=1) < -margin) & (values.max(axis=1) > margin)


def _narrowed(segments: Simplices, found: Enclosure) -> Simplices:
    """Cut segments on both sides of a jump's enclosure, as interval Newton does, or in halves."""
    start, end = found.interface[:, 0], found.interface[:, 1]
    with np.errstate(all="ignore"):
        root, blur = start / (start - end), 1.5 * found.blur / np.abs(end - start)
    sharp = blur < 0.2
    first, last = np.where(sharp, root - blur, 0.5), np.where(sharp, root + blur, 1)
    first, last = np.clip(first, 0, 1), np.clip(last, 0, 1)
    table, found_parts = segments.table, []
    for low, high in ((0 * first, first), (first, last), (last, 0 * last + 1)):
        ends = table[:, :1] + np.stack([low, high], axis=1)[..., None] * np.diff(table, axis=1)
        part = Simplices(segments.owner, segments.size * (high - low), ends, segments.dimension)
        found_parts.append(part[high > low])
    return simplices.joined(found_parts)
