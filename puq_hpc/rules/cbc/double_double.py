"""Arrays in double-double precision, and the way to the C kernels that work on them."""

import ctypes
import functools
from collections.abc import Callable, Iterable
from fractions import Fraction
from pathlib import Path

import numpy as np

from puq_hpc.support import native
from puq_hpc.support.types import Floats

type DoubleDouble = Floats
"""Shape (2, count), C-contiguous. Number i is the unevaluated sum of column i: 32 digits."""

type Argument = int | float | np.ndarray


def as_pairs(values: Floats) -> DoubleDouble:
    """Return doubles as pairs."""
    return np.stack([values, np.zeros(len(values))])


def rounded(values: Iterable[Fraction]) -> DoubleDouble:
    """Return the pairs nearest to exact numbers."""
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
    call("double_double.c", name, a.shape[1], a, b, result)
    return result


def call(file: str, name: str, *arguments: Argument) -> None:
    """Call a C function whose parameters are int64_t, double and pointers to contiguous arrays."""
    _function(file, name)(*map(_converted, arguments))


def bind(
    file: str, name: str, *first: Argument, flags: tuple[str, ...] = ()
) -> Callable[..., None]:
    """Return the C function with its first arguments converted once, for use in a loop."""
    function = functools.partial(_function(file, name, *flags), *map(_converted, first))
    return lambda *rest: function(*map(_converted, rest))


@functools.cache
def _function(file: str, name: str, *flags: str) -> Callable[..., None]:
    function = native.load(Path(__file__).with_name(file), *flags)[name]
    function.restype = None
    return function


def _converted(argument: Argument) -> object:
    """Return a C argument. That of an array keeps the array alive."""
    if isinstance(argument, float):
        return ctypes.c_double(argument)
    if not isinstance(argument, np.ndarray):
        return ctypes.c_int64(argument)
    if not argument.flags.c_contiguous or argument.itemsize != 8:
        raise TypeError("A kernel needs contiguous arrays of 64-bit numbers.")
    if argument.flags.writeable and argument.size:
        return ctypes.byref(ctypes.c_char.from_buffer(argument))  # much quicker than .ctypes
    return argument.ctypes.data_as(ctypes.c_void_p)
