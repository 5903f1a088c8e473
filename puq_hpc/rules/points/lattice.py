"""Rank-1 lattices."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from puq_hpc.support.errors import InputError
from puq_hpc.support.types import Ints

MOST_POINTS = 2**52  # sums of two residues stay exact in double precision


@dataclass(frozen=True, eq=False)
class Lattice:
    """The points {k z / n}, k = 0 … n − 1. The components are kept modulo n."""

    z: Ints
    n: int

    def __post_init__(self) -> None:
        if not 1 <= self.n <= MOST_POINTS:
            raise InputError(f"A lattice has from 1 to 2^52 points, and {self.n} is not that.")
        object.__setattr__(self, "n", int(self.n))
        object.__setattr__(self, "z", np.asarray(self.z, np.int64) % self.n)

    @property
    def dims(self) -> int:
        """Return the number of coordinates."""
        return len(self.z)

    def select(self, coordinates: Ints) -> Self:
        """Return the projection on these coordinates, in this order."""
        return type(self)(self.z[coordinates], self.n)
