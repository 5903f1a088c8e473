"""The facets on which a boundary part that a test chooses begins or ends."""

from dataclasses import dataclass

import numpy as np

from puq_hpc.expressions.enclosure import enclose
from puq_hpc.expressions.formulas import ONE, restricted
from puq_hpc.parallel.collective import collective_errors
from puq_hpc.pde.fem.cell_functions import values_at
from puq_hpc.pde.fem.facets import Facets
from puq_hpc.pde.fem.space import Space
from puq_hpc.problem import Formula
from puq_hpc.support.types import Bools, Floats, Ints

_ALLOWANCE = 4e-3  # of the mesh's size: what a test such as x1 > 0.999 takes beyond a corner


@dataclass(frozen=True, eq=False)
class Misfit:
    """The local facets that lie partly within a patch."""

    facets: Facets
    share: Floats  # within the patch
    taken: Bools  # counted as part of the patch
    beyond_corner: Bools  # not taken, and at an angle to the taken ones that it touches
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
    if test is None:
        return None
    every, data, truth = Facets(space, outer), space.data, restricted(ONE, test)
    with collective_errors(space.comms.world):
        cut = every.cut(truth)
    if not space.anywhere(cut):
        return None
    assert truth.program is not None
    nodes, normals, chosen = every.nodes, every.normals, np.isin(outer, taken)
    x = np.zeros((3, nodes.size))
    x[: data.dimension] = data.nodes[nodes.ravel()].T
    with collective_errors(space.comms.world):
        holds = values_at(truth, x, data.dimension).reshape(nodes.shape) != 0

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
    beyond = ~chosen & (cosines(at_corners(normals * chosen[:, None])).min(axis=1) < 0.9)
    mixed = holds.any(axis=1) & ~holds.all(axis=1) & ~beyond
    touching = at_corners(np.stack([mixed, chosen, ~chosen], axis=1) * 1.0).any(axis=1)
    isolated = ~touching.all(axis=1) & ~(beyond & holds.any(axis=1))
    if cut is None:
        rows = np.zeros(0, dtype=int)
        share, wrong = np.zeros(0), np.zeros((0, data.dimension))
    else:
        rows, share = cut.rows, cut.average
        wrong = cut.extremes[np.arange(len(rows)), np.where(chosen[rows], 0, 1)]
    places = every.places(rows, wrong)
    size = np.linalg.norm(np.ptp(data.nodes[nodes[rows]], axis=1), axis=1)
    # On a round boundary the test holds on the curve, which lies a little off the facet.
    step = (size * turn[rows])[:, None] * normals[rows]
    on_curve = enclose(truth.program, 0, np.stack([places - step, places + step], axis=1)).high > 0
    rounded = holds[rows].all(axis=1) & (turn[rows] > 1e-6) & on_curve
    allowed = beyond[rows] & (share * size < _ALLOWANCE * np.ptp(data.nodes, axis=0).max())
    kept = ~rounded & ~allowed & (np.abs(share - chosen[rows]) > 1e-11)
    rows = rows[kept]
    if not space.anywhere(len(rows)):
        return None
    facets = Facets(space, outer[rows])
    return Misfit(facets, share[kept], chosen[rows], beyond[rows], isolated[rows], places[kept])
