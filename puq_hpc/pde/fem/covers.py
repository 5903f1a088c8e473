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
        partial = np.setdiff1d(misfit.facets.numbers[~misfit.indivisible], dirichlet_facets)
    return [(np.setdiff1d(facets, partial), ()), (partial, (patch.test,))]


def disjoint(space: Space, parts: Sequence[tuple[Patch, Ints, Cover]]) -> list[Cover]:
    """Return the covers of patches, each with the facets that it was given, without overlaps.

    Within a facet, the patch that was given it comes first, then the others in order, and last one
    for the whole boundary. Collective.
    """
    named = [(i, given, cover) for i, (p, given, cover) in enumerate(parts) if not p.is_whole]
    covers = []
    for i, (patch, own, cover) in enumerate(parts):
        if patch.is_whole:
            cut = [np.intersect1d(given, f) for _, given, c in named for f, tests in c if tests]
            cover = [(union([own, *cut]), ())]
        for k, given, other in named:
            for facets, tests in other if k != i else ():
                if not patch.is_whole:
                    facets = np.setdiff1d(facets, own) if k < i else np.intersect1d(facets, given)
                cover = _without(space, cover, facets, tests)
        covers.append(cover)
    return covers


def _without(space: Space, cover: Cover, facets: Ints, tests: tuple[Formula, ...]) -> Cover:
    """Return a cover without some facets, or without their part on which one test holds."""
    shared = [
        (np.intersect1d(own, facets), (*given, negation(test)))
        for own, given in cover
        for test in tests
    ]
    cover = [(np.setdiff1d(own, facets), given) for own, given in cover]
    return cover + [item for item in shared if space.anywhere(len(item[0]))]


def covered(cover: Cover, value: Formula) -> list[FacetValues]:
    """Return a function on a cover: zero on the rest of its facets."""
    return [(facets, reduce(restricted, tests, value)) for facets, tests in cover]
