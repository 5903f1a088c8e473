"""Arrays in double-double precision."""

from collections.abc import Iterable
from fractions import Fraction

import numpy as np

from puq_hpc.support.bridge import Kernels
from puq_hpc.support.types import Floats

type DoubleDouble = Floats
"""Shape (2, count), C-contiguous. Number i is the unevaluated sum of column i: 32 digits."""

_KERNELS = Kernels(__file__, wide=True)


def rounded(values: Iterable[Fraction]) -> DoubleDouble:
    """Return exact numbers rounded to double-double."""
    parts = [(float(value), float(value - Fraction(float(value)))) for value in values]
    return np.array(parts).T.copy()


def add(a: DoubleDouble, b: DoubleDouble) -> DoubleDouble:
    """Return a + b, elementwise."""
    return _elementwise("add_arrays", a, b)


def multiply(a: DoubleDouble, b: DoubleDouble) -> DoubleDouble:
    """Return a·b, elementwise."""
    return _elementwise("multiply_arrays", a, b)


def _elementwise(name: str, a: DoubleDouble, b: DoubleDouble) -> DoubleDouble:
    a, b = map(np.ascontiguousarray, np.broadcast_arrays(a, b))
    result = np.empty(a.shape)
    _KERNELS.call(name, a.shape[1], a, b, result)
    return result
