"""Sums of arrays whose bits do not depend on the order or the grouping of the terms.

The binary places of a double are cut into bins of 32 bits at fixed exponents, so no scale need be
known. Each entry keeps the four bins from the highest that any of its terms has reached, each as a
64-bit integer. Nothing carries between bins, so each holds the exact sum of its own digits (for up
to 2^31 terms), whenever the lower ones were dropped. A term within 2^-44 of the entry's largest
is added whole; a smaller one loses only what lies below 2^-96 of that largest.

Bins at fixed exponents are the idea of Demmel and Nguyen's reproducible summation.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from puq_hpc.support.bridge import Kernels
from puq_hpc.support.types import Floats

BINS = 4
KERNELS = Kernels(__file__)


@dataclass(frozen=True)
class Sum:
    """A running sum. Its arrays change in place."""

    top: NDArray[np.uint8]  # the number of each entry's highest bin
    bins: NDArray[np.int64]  # (*top.shape, BINS), the highest first

    def add(self, terms: Floats) -> None:
        """Add finite `terms`, of the sum's shape."""
        self._call("add", np.asarray(terms, np.float64, order="C"))

    def align(self, top: NDArray[np.uint8]) -> None:
        """Raise the entries' highest bins to at least `top`."""
        self._call("align", top)

    def total(self) -> Floats:
        """Return the sum, to within one unit in the last place."""
        high = _carried(self.bins)[..., 0]
        sign = np.where(high < 0, -1, 1)
        digits = _carried(self.bins * sign[..., None])  # all non-negative: nothing cancels now
        size = np.zeros(self.top.shape)
        for k in reversed(range(BINS)):
            size = size * 2.0**-32 + digits[..., k]
        return sign * np.ldexp(size, 32 * self.top.astype(np.int32) - 1074)

    def _call(self, name: str, array: NDArray[np.generic]) -> None:
        if array.shape != self.top.shape:
            raise ValueError(f"the sum has shape {self.top.shape}, not {array.shape}")
        KERNELS.call(name, array.size, array, self.top, self.bins)


def zero(shape: tuple[int, ...]) -> Sum:
    """Return a sum of no terms."""
    return Sum(np.zeros(shape, np.uint8), np.zeros((*shape, BINS), np.int64))


def average(values: Floats) -> float:
    """Return the exact mean of finite `values`, rounded once. This keeps all 66 bins."""
    terms, total = np.ascontiguousarray(values, np.float64).reshape(-1), 0
    for start in range(0, terms.size, 2**30):
        part, bins = terms[start : start + 2**30], np.zeros(66, np.int64)
        KERNELS.call("add_all", part.size, part, bins)
        total += sum(digit << 32 * place for place, digit in enumerate(bins.tolist()) if digit)
    return total / (terms.size << 1074)


def _carried(bins: NDArray[np.int64]) -> NDArray[np.int64]:
    """Return the same numbers, with every bin but the highest in [0, 2^32)."""
    digits = bins.copy()
    for k in range(BINS - 1, 0, -1):
        digits[..., k - 1] += digits[..., k] >> 32
        digits[..., k] &= 2**32 - 1
    return digits
