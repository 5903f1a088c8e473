"""An equal-weight cubature rule on [−1/2, 1/2]^dims: a point set and its random shifts."""

import hashlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from puq_hpc.rules.points.generation import lattice_points, net_points
from puq_hpc.rules.points.lattice import Lattice
from puq_hpc.rules.points.montecarlo import (
    MonteCarlo,
    fractions,
    random_points,
    random_words,
    shift_words,
)
from puq_hpc.rules.points.nets import DigitalNet, Words
from puq_hpc.rules.points.polynomial import PolynomialLattice
from puq_hpc.support.types import Floats

type Structured = Lattice | PolynomialLattice | DigitalNet
type PointSet = Structured | MonteCarlo

_GAUSS_NODE = 0.21132486540518713  # (1 − 1/√3)/2, the first of two on [0, 1]


@dataclass(frozen=True, eq=False)
class Rule:
    """Copies of a point set: a lattice shifted modulo 1, a net digitally, Monte Carlo redrawn."""

    point_set: PointSet  # coordinate j belongs to the user's mode j
    shifts: int = 0  # 0: the point set itself
    seed: int = 0
    tent: bool = False  # fold a rank-1 lattice by x → 1 − |2x − 1|, after its shift
    fixed_shift: bool = False  # without random shifts, move the set off the corner all the same

    @property
    def n(self) -> int:
        """Return the number of points in one copy."""
        return self.point_set.n

    @property
    def dims(self) -> int:
        """Return the number of coordinates."""
        return self.point_set.dims

    @property
    def copies(self) -> int:
        """Return the number of copies."""
        return max(self.shifts, 1)

    def points(self, copy: int, indices: range, *, centred: bool = True) -> Floats:
        """Return consecutive points of one copy, one a row; in [0, 1] if not `centred`."""
        point_set, offset = self.point_set, 0.5 * centred
        inside = 0 <= indices.start <= indices.stop <= self.n and 0 <= copy < self.copies
        if indices.step != 1 or not inside:
            raise IndexError(f"No {indices} in copy {copy} of {self.copies} × {self.n} points.")
        if isinstance(point_set, MonteCarlo):
            return random_points(point_set.dims, indices, self.seed, copy, offset)
        shift = shift_words(self.seed, copy, point_set.dims) if self.shifts else self._own_shift
        if isinstance(point_set, Lattice):
            return lattice_points(
                point_set.z, point_set.n, indices, fractions(shift), self.tent, offset
            )
        return net_points(point_set.columns, indices, shift, offset)

    @cached_property
    def _own_shift(self) -> Words:
        """Return the shift of a rule that has no random ones.

        Under a tent each coordinate is moved by whole steps, and by a part of one that makes it a
        composite Gauss rule: of two points if n is even, and of one if it is odd.
        """
        if not self.fixed_shift:
            return np.zeros(self.dims, np.uint64)
        words = random_words("fixed shift", 0, self.dims)
        if not self.tent:
            return words
        step = 2**64 // max(self.n, 2)
        part = step // 4 if self.n % 2 else _GAUSS_NODE * step
        return words % np.uint64(self.n) * np.uint64(step) + np.uint64(part)

    @property
    def digest(self) -> str:
        """Return a name for the points of every copy, however many copies are taken."""
        point_set = self.point_set
        if isinstance(point_set, MonteCarlo):
            kind, data = "random", b""
        elif isinstance(point_set, Lattice):
            kind, data = "tent" if self.tent else "lattice", point_set.z.astype("<i8").tobytes()
        else:
            kind, data = "net", point_set.columns.astype("<u8").tobytes()
        seed = self.seed if self.shifts or kind == "random" else None
        kind += ", fixed shift" * (self.fixed_shift and not self.shifts)
        return hashlib.sha256(f"{kind} {self.n} {self.dims} {seed} ".encode() + data).hexdigest()
