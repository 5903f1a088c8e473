"""Digital nets in base 2, and the interlacing of their digits."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from puq_hpc.support.types import Ints

type Words = NDArray[np.uint64]
"""64 binary digits of a fraction, the first in the highest bit. A point keeps 53 of them."""


@dataclass(frozen=True, eq=False)
class DigitalNet:
    """2^m points: coordinate j of point k is the XOR of columns[j, i] over the bits i of k."""

    columns: Words  # (dims, m)

    @property
    def n(self) -> int:
        """Return the number of points."""
        return 1 << self.columns.shape[1]

    @property
    def dims(self) -> int:
        """Return the number of coordinates."""
        return len(self.columns)

    def select(self, coordinates: Ints) -> Self:
        """Return the projection on these coordinates, in this order."""
        return type(self)(self.columns[coordinates])


def interlace(columns: Words, factor: int) -> Words:
    """Merge every `factor` rows into one, whose digits are theirs in turn; the first 64 stay."""
    if factor == 1:
        return columns
    merged = np.zeros_like(columns[::factor])
    for place in range(64):
        digit, component = divmod(place, factor)
        merged |= (columns[component::factor] >> (63 - digit) & 1) << (63 - place)
    return merged
