"""Small services of PETSc on plain arrays."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from puq_hpc.pde.sparse import Sparse
from puq_hpc.support.types import Bools, Ints


@contextmanager
def _matrix(matrix: Sparse) -> Iterator[PETSc.Mat]:
    rows = (matrix.start.astype(PETSc.IntType), matrix.column.astype(PETSc.IntType), matrix.value)
    A = PETSc.Mat().createAIJWithArrays(matrix.height, rows, comm=MPI.COMM_SELF)
    try:
        A.setOption(PETSc.Mat.Option.SPD, True)
        yield A
    finally:
        A.destroy()


def add_mass(A: PETSc.Mat, mass: Any, fixed: Bools) -> None:
    """Add a SciPy matrix on the local dofs, but for the rows and columns that are `fixed`.

    Collective on the matrix's ranks.
    """
    rows = np.repeat(np.arange(len(fixed)), np.diff(mass.indptr))
    values = np.where(fixed[rows] | fixed[mass.indices], 0, mass.data)
    start, columns = (array.astype(PETSc.IntType) for array in (mass.indptr, mass.indices))
    numbers = np.arange(len(fixed), dtype=PETSc.IntType)
    A.assemble(PETSc.Mat.AssemblyType.FLUSH)  # DOLFINx has inserted the fixed rows' diagonal
    A.setValuesLocalIJV(start, columns, values, PETSc.InsertMode.ADD_VALUES, numbers)


@cache
def best_ordering() -> str:
    """Return the best fill-reducing ordering that this build of PETSc has."""
    with _matrix(Sparse(np.array([0, 2, 4]), np.array([0, 1, 0, 1]), np.ones(4))) as A:
        for name in ("metisnd", "amd"):
            with suppress(PETSc.Error):
                for indices in A.getOrdering(name):
                    indices.destroy()
                return name
    return "nd"


def ordering(matrix: Sparse) -> Ints:
    """Return the unknowns of a symmetric matrix in a good order of elimination."""
    if len(matrix.column) == matrix.height:  # METIS needs an edge
        return np.arange(matrix.height, dtype=np.int32)
    with _matrix(matrix) as A:
        rows, columns = A.getOrdering(best_ordering())
        order = rows.getIndices().astype(np.int32)
        rows.destroy()
        columns.destroy()
    return order


def interpolations(matrix: Sparse) -> list[Sparse]:
    """Return the interpolation matrices of GAMG's smoothed aggregation, the finest first."""
    settings = {"threshold": 0.02, "aggressive_coarsening": 1, "coarse_eq_limit": 400}
    database, pc = PETSc.Options("puq_batched_pc_gamg_"), PETSc.PC().create(MPI.COMM_SELF)
    try:
        for name, value in settings.items():
            database[name] = value
        with _matrix(matrix) as A:
            pc.setOptionsPrefix("puq_batched_")
            pc.setOperators(A)
            pc.setType("gamg")
            pc.setFromOptions()
            pc.setUp()
            levels = range(pc.getMGLevels() - 1, 0, -1)
            found = [pc.getMGInterpolation(level).getValuesCSR() for level in levels]
    finally:
        pc.destroy()
        for name in settings:
            database.delValue(name)
    return [Sparse(s.astype(np.int32), c.astype(np.int32), v) for s, c, v in found]


def reason_name(reason: int) -> str:
    """Return PETSc's name for the outcome of a solve."""
    names = vars(PETSc.KSP.ConvergedReason).items()
    return next((name for name, value in names if value == reason), str(reason))
