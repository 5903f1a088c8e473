"""The limit of 32-bit indices, which the kernels, DOLFINx and most builds of PETSc use."""

from math import comb

import numpy as np

from puq_hpc.mesh.cells import REFERENCES
from puq_hpc.mesh.data import CellType, MeshData
from puq_hpc.mesh.limits import TooLarge
from puq_hpc.support.types import Ints

LARGEST = 2**31 - 1
_SPLIT = "Use fewer cells or a lower domain.degree, or split the mesh with a larger solver.group."
# The vertices, edges, faces and volumes for each cell of a large mesh of simplices.
_ENTITIES = {1: (1, 1), 2: (1 / 2, 3 / 2, 1), 3: (1 / 6, 7 / 6, 2, 1)}


def require_count(count: float, what: str, remedy: str = _SPLIT, key: str = "") -> None:
    """Refuse more things than an index can count. `what` has a {} for their number."""
    if count > LARGEST:
        what = what.replace("{}", f"{count:,.0f}")
        raise TooLarge(f"{what}, and 32-bit indices reach {LARGEST:,}. {remedy}", key=key)


def as_int32(indices: Ints) -> Ints:
    """Return indices or offsets as the kernels take them; a plain cast would wrap round."""
    require_count(int(indices.max(initial=0)), "A sparse matrix needs the index {}")
    return indices.astype(np.int32)


def entries_per_cell(cell: CellType, degree: int) -> float:
    """Return about how many entries the stiffness matrix of a large mesh has for each cell."""
    d = REFERENCES[cell].dimension
    if not REFERENCES[cell].simplex:
        return (degree * (degree + 2)) ** d

    def pairs(j: int) -> int:
        """Count the pairs of dofs that lie on a simplex of dimension j, and on no smaller one."""
        return sum(
            (-1) ** (j - i) * comb(j + 1, i + 1) * comb(degree + i, i) ** 2 for i in range(j + 1)
        )

    return sum(share * pairs(j) for j, share in enumerate(_ENTITIES[d]))


def require_space(mesh: MeshData, degree: int, group: int, key: str) -> None:
    """Refuse, before anything is built, a space that a group of so many ranks cannot index."""
    d, simplex, cells = mesh.dimension, REFERENCES[mesh.cell].simplex, len(mesh.cells)
    entries = entries_per_cell(mesh.cell, degree) * cells / group
    require_count(entries, "the matrix has about {} entries on a rank", key=key)

    # The coefficient and the source are polynomials on each cell, of the degrees in `Space`.
    top = (
        max(2 * degree - 2, degree) if simplex and mesh.order == 1 else max(2 * degree, degree + 2)
    )
    values = (comb(top + d, d) if simplex else (top + 1) ** d) * cells / group
    require_count(values, "the coefficient or the source has {} values on a rank", key=key)

    unknowns = cells * degree**d * (_ENTITIES[d][0] if simplex else 1)
    if unknowns > LARGEST:
        from petsc4py import PETSc

        if np.dtype(PETSc.IntType).itemsize < 8:
            remedy = "Use fewer cells or a lower domain.degree, or a PETSc with 64-bit indices."
            require_count(unknowns, "the problem has about {} unknowns", remedy, key)
