"""The compiled loops of `vectorised.c`. Every array is contiguous and one-dimensional."""

import ctypes
import functools
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from puq_hpc.support import native
from puq_hpc.support.types import Floats, Ints

_SOURCE = Path(__file__).with_suffix(".c")


def _call(name: str, *arguments: int | np.ndarray) -> int:
    function = getattr(native.load(_SOURCE), name)
    return function(
        *(
            ctypes.c_int64(item) if isinstance(item, int) else ctypes.c_void_p(item.ctypes.data)
            for item in arguments
        )
    )


def sine(x: Floats, out: Floats | None = None, *, cosine: bool = False) -> Floats:
    """Return sin(x) or cos(x). NumPy's own are not vectorised in double precision everywhere."""
    out = np.empty_like(x) if out is None else out
    _call("sine", len(x), x, int(cosine), out)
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
        _call("expand", len(out), self.values, self.index, out)
        return out

    def times(self, other: "Packed") -> Floats:
        """Return the product of the two whole arrays, without making either."""
        out = np.empty(len(self.index))
        _call("indexed_product", len(out), self.values, self.index, other.values, other.index, out)
        return out


def pack(x: Floats) -> Packed | Floats:
    """Return x packed if at most a quarter of its values are distinct, and otherwise x."""
    most = min(len(x) // 4, 2**24)
    log_slots = most.bit_length() + 1
    slots = np.zeros(2**log_slots, np.int32)
    values, index = np.empty(most), np.empty(len(x), np.int32)
    count = _call("distinct", len(x), x, most, log_slots, slots, values, index)
    return x if count <= 0 else Packed(values[:count], index)
