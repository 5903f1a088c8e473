"""An equal-weight cubature rule on [−1/2, 1/2]^dims: a point set and its random shifts."""

import hashlib
from dataclasses import dataclass

import numpy as np

from puq_hpc.hints import Floats
from puq_hpc.rules.lattice import Lattice
from puq_hpc.rules.montecarlo import MonteCarlo, fractions, random_points, shift_words
from puq_hpc.rules.nets import DigitalNet
from puq_hpc.rules.points import lattice_points, net_points
from puq_hpc.rules.polynomial import PolynomialLattice

type Structured = Lattice | PolynomialLattice | DigitalNet
type Base = Structured | MonteCarlo


@dataclass(frozen=True, eq=False)
class Rule:
    """Copies of `base`: a lattice is shifted modulo 1, a net digitally, Monte Carlo redrawn."""

    base: Base  # coordinate j belongs to the user's mode j
    shifts: int = 0  # 0: the base itself
    seed: int = 0
    tent: bool = False  # fold a rank-1 lattice by x → 1 − |2x − 1|, after its shift

    @property
    def n(self) -> int:
        """Return the number of points in one copy."""
        return self.base.n

    @property
    def dims(self) -> int:
        """Return the number of coordinates."""
        return self.base.dims

    @property
    def copies(self) -> int:
        """Return the number of copies."""
        return max(self.shifts, 1)

    def points(self, copy: int, indices: range, *, centred: bool = True) -> Floats:
        """Return consecutive points of one copy, one a row; in [0, 1] if not `centred`."""
        base, offset = self.base, 0.5 * centred
        inside = 0 <= indices.start <= indices.stop <= self.n and 0 <= copy < self.copies
        if indices.step != 1 or not inside:
            raise IndexError(f"No {indices} in copy {copy} of {self.copies} × {self.n} points.")
        if isinstance(base, MonteCarlo):
            return random_points(base.dims, indices, self.seed, copy, offset)
        if self.shifts:
            shift = shift_words(self.seed, copy, base.dims)
        else:
            shift = np.zeros(base.dims, np.uint64)
        if isinstance(base, Lattice):
            return lattice_points(base.z, base.n, indices, fractions(shift), self.tent, offset)
        return net_points(base.columns, indices, shift, offset)

    @property
    def digest(self) -> str:
        """Return a name for the points of every copy, however many copies are taken."""
        base = self.base
        if isinstance(base, MonteCarlo):
            kind, data = "random", b""
        elif isinstance(base, Lattice):
            kind, data = "tent" if self.tent else "lattice", base.z.astype("<i8").tobytes()
        else:
            kind, data = "net", base.columns.astype("<u8").tobytes()
        seed = self.seed if self.shifts or kind == "random" else None
        return hashlib.sha256(f"{kind} {self.n} {self.dims} {seed} ".encode() + data).hexdigest()
