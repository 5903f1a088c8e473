"""Circular correlations of any length, by pyFFTW."""

import functools
import sys
import warnings
from types import ModuleType

import numpy as np
from numpy.typing import NDArray

from puq_hpc.rules.points.sizes import prime_factors
from puq_hpc.support.types import Floats

type Spectrum = NDArray[np.complex128]

THREADED_LENGTH = 2**18
_OPTIONAL = ("scipy.fftpack", "dask.array.fft")  # pyFFTW wraps these if they can be imported


@functools.cache
def fftw() -> ModuleType:
    """Return pyFFTW, without its wrappers for SciPy and Dask unless those are loaded already.

    They are not used here, and importing SciPy takes ten times as long as a small search.
    """
    hidden = [] if "pyfftw" in sys.modules else [n for n in _OPTIONAL if n not in sys.modules]
    sys.modules.update(dict.fromkeys(hidden))  # type: ignore[arg-type]  # None stops an import
    try:
        with warnings.catch_warnings(action="ignore"):  # about its defaults, which are not used
            import pyfftw
    finally:
        for name in list(sys.modules) if hidden else ():
            if name in hidden or name.partition(".")[0] == "pyfftw":
                del sys.modules[name]  # a user's own `import pyfftw` then gets all of it
    return pyfftw


def transform_length(period: int) -> int:
    """Return the period if FFTW is fast on it, or else a fast length that holds two periods."""
    if period == 1 or prime_factors(period)[-1] <= 13:
        return period
    return min(odd << ((2 * period - 2) // odd).bit_length() for odd in (1, 3, 5, 7, 9, 15, 25))


class Transform:
    """inverse(forward(x) · kernel(w))[c] = Σ_i x[i] w[(i + c) mod period]."""

    def __init__(self, period: int, threads: int = 1) -> None:
        self.period, self.length = period, transform_length(period)
        self._real = fftw().empty_aligned(self.length, np.float64)
        self._spectrum = fftw().empty_aligned(self.length // 2 + 1, np.complex128)
        # Measured plans would take longer to make than most searches take to run.
        options = {
            "flags": ("FFTW_ESTIMATE", "FFTW_DESTROY_INPUT"),
            "threads": threads if self.length >= THREADED_LENGTH else 1,
        }
        self._forward = fftw().FFTW(self._real, self._spectrum, **options)
        self._inverse = fftw().FFTW(self._spectrum, self._real, (0,), "FFTW_BACKWARD", **options)

    def kernel(self, w: Floats) -> Spectrum:
        """Return the spectrum of a kernel, in an array of its own."""
        turned = np.roll(w, 1)
        self._real[:] = 0
        self._real[: self.period] = turned
        self._real[self.length - self.period + 1 :] = turned[1:]
        self._forward.execute()
        return self._spectrum / self.length

    def forward(self, x: Floats) -> Spectrum:
        """Return the spectrum of a vector, in an array that the next call overwrites."""
        self._real[: self.period] = x[::-1]
        self._real[self.period :] = 0
        self._forward.execute()
        return self._spectrum

    def inverse(self, spectrum: Spectrum) -> Floats:
        """Return the correlation, in an array that the next call overwrites."""
        if spectrum is not self._spectrum:
            self._spectrum[:] = spectrum
        self._inverse.execute()
        return self._real[: self.period]
