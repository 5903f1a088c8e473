"""The facets on which a boundary part that a test chooses begins or ends."""

from dataclasses import dataclass

import numpy as np

from puq_hpc.expressions.enclosure import enclose
from puq_hpc.expressions.formulas import ONE, restricted
from puq_hpc.mesh.cells import basis
from puq_hpc.mesh.geometry import placed
from puq_hpc.parallel.collective import collective_errors
from puq_hpc.pde.fem.cell_functions import values_at
from puq_hpc.pde.fem.facets import FACET_SHAPES, Facets
from puq_hpc.pde.fem.quadrature import quadrature
from puq_hpc.pde.fem.space import Space
from puq_hpc.problem import Formula
from puq_hpc.support.types import Bools, Floats, Ints

# What a test such as x1 > 0.999 may take beyond a corner: of the mesh's size, and of its own part.
_ALLOWANCE, _OF_PART = 4e-3, 0.02
_SAMPLED = {2: 39, 3: 15}  # by dimension: the degree of the rule that samples a Python function


@dataclass(frozen=True, eq=False)
class Misfit:
    """The local facets that lie partly within a patch."""

    facets: Facets
    share: Floats  # within the patch
    taken: Bools  # counted as part of the patch
    indivisible: Bools  # the patch only reaches round a corner into it, or is a Python function's
    isolated: Bools  # neither the corners nor the facets nearby show an end of the patch
    places: Floats  # a point of each that is on the wrong side

    @property
    def areas(self) -> Floats:
        """Return the measure of each that is on the wrong side."""
        return self.facets.areas * np.where(self.taken, 1 - self.share, self.share)

    def largest(self, formula: Formula) -> Floats:
        """Return about a formula's largest size on each."""
        sizes = np.abs(self.facets.values(formula, self.facets.corners.mean(axis=1)))
        if cut := self.facets.cut(formula):
            sizes[cut.rows] = np.maximum(cut.high, -cut.low)
        return sizes


def misfit_of(space: Space, outer: Ints, test: Formula | None, taken: Ints) -> Misfit | None:
    """Return where the facets `taken` differ from the part on which `test` holds. Collective."""
    data = space.data
    if test is None or data.dimension == 1:
        return None
    every, truth = Facets(space, outer), restricted(ONE, test)
    with collective_errors(space.comms.world):
        rows, share, extremes = _shares(every, truth)
    if not space.anywhere(len(rows)):
        return None
    nodes, normals, chosen = every.nodes, every.normals, np.isin(outer, taken)
    places = every.places(rows, extremes[np.arange(len(rows)), np.where(chosen[rows], 0, 1)])
    corners = data.nodes[nodes]
    ways = [corners[rows] + t * (places[:, None] - corners[rows]) for t in (1e-3, 0.5)]
    with collective_errors(space.comms.world):
        holds, within = _holds(truth, corners), _holds(truth, places)
        joined = _holds(truth, np.array(ways)).all(axis=0)  # the patch links place and corner

    def at_corners(values: Floats) -> Floats:
        sums = np.zeros((len(data.nodes), values.shape[1]))
        np.add.at(sums, nodes, values[:, None])
        return space.total(sums)[nodes]

    def cosines(sums: Floats) -> Floats:
        lengths = np.linalg.norm(sums, axis=2)
        return np.where(lengths > 0, np.einsum("fcd,fd->fc", sums, normals), 1) / (
            lengths + (lengths == 0)
        )

    turn = np.arccos(np.minimum(cosines(at_corners(normals)).max(axis=1), 1))
    bent = cosines(at_corners(normals * chosen[:, None])) < 0.9  # towards the taken facets there
    beyond = ~chosen & bent.any(axis=1)
    beyond[rows] &= ~within | (joined & bent[rows]).any(axis=1)  # else it is another piece
    mixed = holds.any(axis=1) & ~holds.all(axis=1) & ~beyond
    touching = at_corners(np.stack([mixed, chosen, ~chosen], axis=1).astype(float)).any(axis=1)
    isolated = ~touching.all(axis=1) & ~(beyond & holds.any(axis=1))
    size = np.linalg.norm(np.ptp(corners[rows], axis=1), axis=1)
    rounded = holds[rows].all(axis=1) & (turn[rows] > 1e-6)
    if truth.program:  # on a round boundary the test holds on the curve, a little off the facet
        step = (size * turn[rows])[:, None] * normals[rows]
        rounded &= enclose(truth.program, 0, np.stack([places - step, places + step], 1)).high > 0
    allowed = beyond[rows] & (share * size < _ALLOWANCE * np.ptp(data.nodes, axis=0).max())
    slivers = space.total((share * every.areas[rows])[allowed].sum())
    allowed &= slivers <= _OF_PART * space.total(every.areas[chosen].sum())
    kept = ~rounded & ~allowed & (np.abs(share - chosen[rows]) > 1e-11)
    rows = rows[kept]
    if not space.anywhere(len(rows)):
        return None
    facets, indivisible = Facets(space, outer[rows]), beyond[rows] | (not truth.program)
    return Misfit(facets, share[kept], chosen[rows], indivisible, isolated[rows], places[kept])


def _shares(facets: Facets, truth: Formula) -> tuple[Ints, Floats, Floats]:
    """Return the rows that a test may cut, its share of each, and a point without and within it."""
    data = facets.space.data
    if truth.program and (cut := facets.cut(truth)):
        return cut.rows, cut.average, cut.extremes
    if truth.program or not len(facets.numbers):
        return np.zeros(0, dtype=int), np.zeros(0), np.zeros((0, 2, data.dimension))
    points, weights = quadrature(shape := FACET_SHAPES[data.cell], _SAMPLED[data.dimension])
    reference = basis(shape, 1, points) @ facets.corners
    holds = _holds(truth, placed(data, facets.cells, reference))
    rows = np.flatnonzero(holds.any(axis=1) & ~holds.all(axis=1))
    ends = np.column_stack([holds[rows].argmin(axis=1), holds[rows].argmax(axis=1)])
    return rows, holds[rows] @ weights / weights.sum(), reference[rows[:, None], ends]


def _holds(truth: Formula, points: Floats) -> Bools:
    """Tell where a test holds. The last axis of `points` is that of the coordinates."""
    *shape, d = points.shape
    x = np.zeros((3, points.size // d))
    x[:d] = points.reshape(-1, d).T
    return (values_at(truth, x, d) if points.size else x[0]).reshape(shape) != 0
