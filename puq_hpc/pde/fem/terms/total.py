"""The sum of the terms beside the diffusion."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from puq_hpc.pde.fem.boundary import Boundary
from puq_hpc.pde.fem.separable.pieces import Piece, Separated
from puq_hpc.pde.fem.space import Space
from puq_hpc.pde.fem.terms.neumann import neumann
from puq_hpc.pde.fem.terms.reaction import reaction
from puq_hpc.pde.fem.terms.robin import robin
from puq_hpc.pde.fem.terms.source import source
from puq_hpc.pde.fem.terms.term import Entries, Term
from puq_hpc.problem import Equation, Patch
from puq_hpc.support.types import Floats, Ints

TERMS = (source, neumann, reaction, robin)


@dataclass(frozen=True, eq=False)
class Mass:
    """The matrix of m(u, v), which has no derivatives, on a rank's local dofs."""

    size: int
    rows: Ints  # with the next: every entry that a sample may have, in ascending order
    columns: Ints
    values: Separated

    def matrix(self, values: Floats) -> Any:
        """Return the SciPy matrix with these entries."""
        from scipy.sparse import csr_array

        start = np.searchsorted(self.rows, np.arange(self.size + 1))
        return csr_array((values, self.columns, start), shape=(self.size, self.size))


@dataclass(frozen=True, eq=False)
class WeakForm:
    """The terms on a space."""

    space: Space
    terms: Sequence[Term]  # those on the boundary
    load: Separated
    mass: Mass | None

    def outflow(self, patch: Patch, facets: Ints) -> tuple[Separated, Separated]:
        """Return g and c such that the terms let g·u + c out through a patch. Collective."""
        space = self.space
        parts = [term.on_patch(patch, facets) for term in self.terms if term.on_patch]
        sums = (
            Piece(factor, np.bincount(entries.columns, entries.values, space.size))
            for part in parts
            for factor, entries in part.matrices
        )
        given = (
            Piece(factor, np.array([-space.total(load.sum())]))
            for part in parts
            for factor, load in part.loads
        )
        return Separated.of(space.size, sums), Separated.of(1, given)


def weak_form(space: Space, boundary: Boundary, equation: Equation) -> WeakForm:
    """Integrate every term. Collective."""
    terms = [term(space, boundary, equation) for term in TERMS]
    load = Separated.of(space.size, (piece for term in terms for piece in term.loads))
    mass = _mass(space.size, terms)
    return WeakForm(space, [term for term in terms if term.on_patch], load, mass)


def _mass(size: int, terms: Sequence[Term]) -> Mass | None:
    groups = [term.coupled.astype(np.int64) for term in terms if term.coupled is not None]
    if not groups:
        return None
    keys = np.unique(np.concatenate([(g[:, :, None] * size + g[:, None]).ravel() for g in groups]))

    def gathered(entries: Entries) -> Floats:
        wanted = entries.rows.astype(np.int64) * size + entries.columns
        held = np.isin(wanted, keys)  # the others are rounding, from dofs that are off a facet
        return np.bincount(np.searchsorted(keys, wanted[held]), entries.values[held], len(keys))

    pieces = (Piece(f, gathered(entries)) for term in terms for f, entries in term.matrices)
    return Mass(size, *np.divmod(keys, size), Separated.of(len(keys), pieces))
