"""Where a Neumann or Robin condition holds, also within the facets that it shares with another."""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from puq_hpc.expressions.formulas import negation, restricted
from puq_hpc.pde.fem.shares import union
from puq_hpc.pde.fem.space import Space
from puq_hpc.pde.fem.subcell.patches import Misfit
from puq_hpc.problem import Formula, Patch
from puq_hpc.support.types import Ints

type FacetValues = tuple[Ints, Formula]
"""Some facets, and a function on them."""
type Cover = list[tuple[Ints, tuple[Formula, ...]]]
"""Sets of facets, each with the tests that all hold on the part of them that is covered."""


def cover_of(
    space: Space, dirichlet_facets: Ints, patch: Patch, facets: Ints, misfit: Misfit | None
) -> Cover:
    """Return the cover of a patch that was given `facets`."""
    if misfit is None or patch.test is None:
        return [(facets, ())]
    partial = facets[:0]
    if space.subdivide:
        partial = np.setdiff1d(misfit.facets.numbers[~misfit.beyond_corner], dirichlet_facets)
    return [(np.setdiff1d(facets, partial), ()), (partial, (patch.test,))]


def remainder(space: Space, facets: Ints, others: Sequence[tuple[Ints, Cover]]) -> Cover:
    """Return the cover of a condition for the whole boundary, which was given `facets`. Collective.

    It also takes what the others, each with the facets that it was given, leave of any facet.
    """
    ends = [(given, part, test) for given, cover in others for part, t in cover for test in t]
    left = (np.intersect1d(given, part) for given, part, _ in ends)
    cover: Cover = [(union([facets, *left]), ())]
    for _, part, test in ends:
        shared = [(np.intersect1d(own, part), (*tests, negation(test))) for own, tests in cover]
        cover = [(np.setdiff1d(own, part), tests) for own, tests in cover]
        cover += [item for item in shared if space.anywhere(len(item[0]))]
    return cover


def covered(cover: Cover, value: Formula) -> list[FacetValues]:
    """Return a function on a cover: zero on the rest of its facets."""
    return [(facets, reduce(restricted, tests, value)) for facets, tests in cover]
