"""Call the C kernels with NumPy arrays, and make the aligned arrays that they work on.

A kernel's parameters are int64_t, double and pointers. An `int`, a `float` and a contiguous array
(or None) are passed as those, so the type of a Python argument must be that of its parameter.
"""

import ctypes
import functools
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from puq_hpc.support import native

CACHE_LINE = 64

type Argument = int | float | np.ndarray | None


class Kernels:
    """The functions of the C file named like `module`, compiled when one is first asked for.

    With `wide`, an array is refused unless its entries have 64 bits.
    """

    def __init__(self, module: str | Path, *flags: str, wide: bool = False) -> None:
        self._source, self._flags, self._wide = Path(module).with_suffix(".c"), flags, wide

    def load(self) -> ctypes.CDLL:
        """Return the library."""
        return native.load(self._source, *self._flags)

    def call(self, name: str, *arguments: Argument) -> Any:
        """Call a function, and return its result: an int, unless its `restype` has been set."""
        return getattr(self.load(), name)(*map(self._converted, arguments))

    def bind(self, name: str, *arguments: Argument) -> Callable[..., Any]:
        """Return a function with all its arguments converted once. It keeps the arrays alive."""
        return functools.partial(getattr(self.load(), name), *map(self._converted, arguments))

    def bind_first(self, name: str, *first: Argument) -> Callable[..., Any]:
        """Return a function with its first arguments converted once, which takes the rest."""
        function, converted = self.bind(name, *first), self._converted
        return lambda *rest: function(*map(converted, rest))

    def _converted(self, argument: Argument) -> object:
        if isinstance(argument, float):
            return ctypes.c_double(argument)
        if not isinstance(argument, np.ndarray):
            return None if argument is None else ctypes.c_int64(argument)
        flags = argument.flags
        if not flags.c_contiguous or (self._wide and argument.itemsize != 8):
            raise TypeError(f"A kernel needs contiguous arrays{' of 64-bit numbers' * self._wide}.")
        if flags.writeable and argument.size:
            return ctypes.byref(ctypes.c_char.from_buffer(argument))  # much quicker than .ctypes
        return argument.ctypes


def from_boundary(block: NDArray[np.uint8], boundary: int = CACHE_LINE) -> NDArray[np.uint8]:
    """Return a block of bytes from its first address that is a multiple of `boundary`."""
    return block[-block.ctypes.data % boundary :]


def aligned(shape: tuple[int, ...], dtype: DTypeLike = np.float64) -> NDArray:
    """Return zeros that begin on a cache line, so that no vector load straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    return from_boundary(np.zeros(size + CACHE_LINE, np.uint8))[:size].view(dtype).reshape(shape)
