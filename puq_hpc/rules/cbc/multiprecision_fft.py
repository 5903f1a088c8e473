"""All entries of a correlation at once, to any precision that double-double can hold.

Both vectors are cut into limbs of a few bits and a real remainder. Correlations of limbs are whole
numbers small enough for an FFT in double precision to find exactly. Only the remainders' part is
rounded, and each limb makes that part smaller by a factor 2^bits.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from puq_hpc.rules.cbc.double_double import DoubleDouble
from puq_hpc.rules.cbc.fourier import Spectrum, Transform
from puq_hpc.support.types import Floats

FFT_ERROR = 2.0**-49  # of an entry, over the two Euclidean norms; tests find under a quarter of it
_NORM_BITS = 21  # no limb has a Euclidean norm above 2^21, so FFT_ERROR leaves whole numbers intact


class MultiprecisionCorrelation:
    """Estimates Σ over blocks of Σ_i x[i]·kernel[(i + c) mod length], for all c < lengths[0].

    The blocks lie one after another from column 0, and each length divides the one before.
    """

    def __init__(
        self, kernel: DoubleDouble, norm: float, lengths: Sequence[int], threads: int
    ) -> None:
        edges = [0, *itertools.accumulate(lengths)]
        self._blocks = [
            (slice(first, last), Transform(last - first, threads))
            for first, last in itertools.pairwise(edges)
        ]
        self._size = edges[-1]
        self._kernel, self._unit = kernel[:, : self._size], _unit(norm)
        self._spectra: dict[int, list[list[Spectrum]]] = {}
        self.bits = _NORM_BITS + 1 - math.ceil(math.log2(self._size) / 2)
        self.most = next(limbs for limbs in itertools.count() if self.error(limbs) < 2.0**-103)

    def error(self, limbs: int) -> float:
        """Return a bound on an entry's error over the product of the two norms."""
        return FFT_ERROR * (4 * (limbs + 1) * 2.0 ** (-self.bits * limbs) if limbs else 1)

    def estimate(self, x: DoubleDouble, norm: float, offset: list[float], limbs: int) -> Floats:
        """Return the entries plus the pair `offset`, which is at most twice the norms' product.

        The next call may overwrite the result.
        """
        if limbs == 0:
            entries = self._diagonals(x[:1], 0)[0]
            entries += offset[0]
            return entries
        unit = _unit(norm)
        diagonals = self._diagonals(self._split(x[:, : self._size] * unit, limbs), limbs)
        diagonals += self._split(np.array(offset)[:, None] * (unit * self._unit), limbs)
        # From the top down: the sum is exact until it is so large that nothing can cancel it.
        total = diagonals[0]
        for diagonal in diagonals[1:]:
            total = total * 2.0**self.bits + diagonal
        return total * (2.0 ** (-self.bits * limbs) / (unit * self._unit))

    def _split(self, values: DoubleDouble, limbs: int) -> Floats:
        """Return rows p_i with values = Σ p_i 2^(−bits·i), all but the last of whole numbers."""
        hi, lo = values
        parts = np.empty((limbs + 1, len(hi)))
        for part in parts[:-1]:
            rest = hi - np.rint(hi, out=part)
            hi = rest + lo
            hi, lo = hi * 2.0**self.bits, (lo - (hi - rest)) * 2.0**self.bits
        parts[-1] = hi
        return parts

    def _kernel_spectra(self, limbs: int) -> list[list[Spectrum]]:
        if limbs not in self._spectra:
            self._spectra = {key: self._spectra[key] for key in self._spectra if key < 2}
            parts = self._split(self._kernel * self._unit, limbs) if limbs else self._kernel[:1]
            self._spectra[limbs] = [
                [transform.kernel(part[block]) for part in parts]
                for block, transform in self._blocks
            ]
        return self._spectra[limbs]

    def _diagonals(self, parts: Floats, limbs: int) -> Floats:
        """Return in row d the correlations of parts i and j, summed over min(i + j, limbs) = d."""
        total = None
        for (block, transform), kernel in zip(
            reversed(self._blocks), reversed(self._kernel_spectra(limbs)), strict=True
        ):
            if limbs == 0:
                spectrum = transform.forward(parts[0, block])
                spectrum *= kernel[0]
                rows = transform.inverse(spectrum)[None]
            else:
                rows = self._products(transform, parts[:, block], kernel)
            if total is not None:
                periods = rows.reshape(limbs + 1, -1, total.shape[1])
                periods += total[:, None]
            total = rows
        assert total is not None
        return total

    def _products(self, transform: Transform, parts: Floats, kernel: list[Spectrum]) -> Floats:
        limbs = len(parts) - 1
        spectra = [transform.forward(part).copy() for part in parts]
        rows = np.empty_like(parts)
        for d in range(limbs):
            product = spectra[0] * kernel[d]
            for i in range(1, d + 1):
                product += spectra[i] * kernel[d - i]
            np.rint(transform.inverse(product), out=rows[d])
        tail = kernel[limbs]
        product = spectra[0] * tail
        for i in range(1, limbs + 1):
            tail = kernel[limbs - i] + tail * 2.0**-self.bits
            product += spectra[i] * tail
        rows[limbs] = transform.inverse(product)
        return rows


def _unit(norm: float) -> float:
    """Return the power of two that brings `norm` just below 2^_NORM_BITS."""
    return math.ldexp(1, _NORM_BITS - math.frexp(norm)[1])
