"""How conditions divide the boundary among them, in any numbering of its facets."""

from collections.abc import Sequence

import numpy as np

from puq_hpc.problem import Equation, Patch
from puq_hpc.support.types import Ints


def shares(patches: Sequence[Patch], facets: Sequence[Ints]) -> list[Ints]:
    """Return each patch's facets. One for the whole boundary gets what the others leave."""
    pairs = list(zip(patches, facets, strict=True))
    named = union([part for patch, part in pairs if not patch.is_whole])
    return [np.setdiff1d(part, named) if patch.is_whole else part for patch, part in pairs]


def held(equation: Equation, outer: Ints, parts: Sequence[Ints]) -> Ints:
    """Return the Dirichlet facets, from the `shares` of all conditions, Dirichlet ones first."""
    if equation.dirichlet is None:
        return np.setdiff1d(outer, union(parts))
    return union(parts[: len(equation.dirichlet)])


def union(parts: Sequence[Ints]) -> Ints:
    """Return the facets that are in any of some parts."""
    return np.unique(np.concatenate([np.zeros(0, dtype=np.int32), *parts]))
