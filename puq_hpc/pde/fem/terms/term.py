"""What a term adds to the weak form ∫ a K∇u·∇v + m(u, v) = load(v)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import dolfinx
import numpy as np

from puq_hpc.pde.fem.separable.pieces import Piece
from puq_hpc.problem import Patch
from puq_hpc.support.types import Floats, Ints


class Entries(NamedTuple):
    """A matrix on a rank's local dofs, not summed over the ranks. Repeated entries add up."""

    rows: Ints
    columns: Ints
    values: Floats


@dataclass(frozen=True, eq=False)
class Term:
    """Pieces of the load, and of m, which is symmetric and positive semidefinite."""

    loads: Sequence[Piece[Floats]] = ()
    matrices: Sequence[Piece[Entries]] = ()
    coupled: Ints | None = None  # each row has dofs that m may couple; None if there is no m
    # For a term on the boundary: what of it lies on a patch, which has these facets. Collective.
    on_patch: Callable[[Patch, Ints], "Term"] | None = None


def assemble_entries(form: dolfinx.fem.Form) -> Entries:
    """Return the entries of a bilinear form that are not zero."""
    matrix = dolfinx.fem.assemble_matrix(form)
    held = np.flatnonzero(matrix.data)
    rows = np.repeat(np.arange(len(matrix.indptr) - 1), np.diff(matrix.indptr))
    return Entries(rows[held], matrix.indices[held], matrix.data[held])
