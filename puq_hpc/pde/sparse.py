"""A sparse matrix as the three arrays that PETSc and the kernels take."""

from typing import NamedTuple, Self

import numpy as np

from puq_hpc.pde.fem.indices import as_int32, require_count
from puq_hpc.support.types import Floats, Ints


class Sparse(NamedTuple):
    """Compressed rows, with the columns ascending in each."""

    start: Ints
    column: Ints
    value: Floats

    @classmethod
    def from_entries(cls, height: int, rows: Ints, columns: Ints, values: Floats) -> Self:
        """Return the matrix with these entries, each given once."""
        require_count(max(height, len(rows)), "A sparse matrix has {} rows or entries")
        order = np.argsort(rows.astype(np.int64) << 32 | columns, kind="stable")
        start = np.concatenate([[0], np.cumsum(np.bincount(rows, minlength=height))])
        return cls(as_int32(start), as_int32(columns[order]), values[order])

    @property
    def height(self) -> int:
        """Return the number of rows."""
        return len(self.start) - 1

    @property
    def rows(self) -> Ints:
        """Return the row of each entry."""
        return np.repeat(np.arange(self.height, dtype=np.int32), np.diff(self.start))

    def times(self, x: Floats) -> Floats:
        """Return the product with a vector."""
        sums = np.bincount(self.rows, self.value * x[self.column], minlength=self.height)
        return sums.astype(float, copy=False)
