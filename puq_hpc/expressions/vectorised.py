"""The compiled loops of `vectorised.c`. Every array is contiguous and one-dimensional."""

import functools
from dataclasses import dataclass

import numpy as np

from puq_hpc.support.bridge import Kernels
from puq_hpc.support.types import Floats, Ints

KERNELS = Kernels(__file__)


def sine(x: Floats, out: Floats | None = None, *, cosine: bool = False) -> Floats:
    """Return sin(x) or cos(x). NumPy's own are not vectorised in double precision everywhere."""
    out = np.empty_like(x) if out is None else out
    KERNELS.call("sine", len(x), x, int(cosine), out)
    return out


@dataclass(frozen=True, eq=False)
class Packed:
    """The array `values[index]`, held by its few distinct values."""

    values: Floats
    index: Ints  # 32-bit

    @functools.cached_property
    def full(self) -> Floats:
        """Return the whole array."""
        out = np.empty(len(self.index))
        KERNELS.call("expand", len(out), self.values, self.index, out)
        return out

    def times(self, other: "Packed") -> Floats:
        """Return the product of the two whole arrays, without making either."""
        out = np.empty(len(self.index))
        factors = self.values, self.index, other.values, other.index
        KERNELS.call("indexed_product", len(out), *factors, out)
        return out


def pack(x: Floats) -> Packed | Floats:
    """Return x packed if at most a quarter of its values are distinct, and otherwise x."""
    most = min(len(x) // 4, 2**24)
    log_slots = most.bit_length() + 1
    slots = np.zeros(2**log_slots, np.int32)
    values, index = np.empty(most), np.empty(len(x), np.int32)
    count = KERNELS.call("distinct", len(x), x, most, log_slots, slots, values, index)
    return x if count <= 0 else Packed(values[:count], index)
