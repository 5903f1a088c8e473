"""The distribution of a surrogate: exact along one parameter, by quasi-Monte Carlo in the others.

Fixing the others leaves a line, on which Ĝ = Σ_m C_m φ_m(y). The share of a line above a level is a
continuous function of the others, and so much easier to integrate than an indicator.

The true G is taken to lie within a margin of Ĝ. Side +1 means Ĝ plus the margin, and −1 minus it.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from puq_hpc.analysis.integration import sampling_error
from puq_hpc.analysis.records import COVERAGE, Exceedance, Quantile
from puq_hpc.support.bridge import Kernels
from puq_hpc.support.types import Floats, Ints

STEPS = 2**12  # of the grid along a line
_FEWEST_LINES = 16  # that must carry a probability, for the spread between copies to tell its error
_RESOLUTION = 3e-12  # the probability beyond the ends of a line along a normal parameter
_KERNELS = Kernels(__file__)


@dataclass(frozen=True, eq=False)
class Axis:
    """A grid along the lines. Between two of its points Ĝ is taken as linear in the probability."""

    below: Floats  # (STEPS + 1,): the probability before each point, from 0 to 1
    basis: Floats  # (STEPS + 1, functions): the φ_m there
    bend: Floats  # as `basis`: how far they are from their chords, in the middle of a step


class Lines:
    """Independent copies of a set of lines, each cut at nodes into pieces where Ĝ is monotone."""

    def __init__(
        self,
        axis: Axis,
        series: Floats,
        doubt: Floats,
        floor: float,
        hidden: Callable[[float], float],
    ) -> None:
        """Take the C_m of Ĝ as `series`, of the shape (copies, lines, functions).

        The margin is `floor` plus the absolute value of the series `doubt`. In a tail, G may be
        further off, by what `hidden` gives for the tail's probability.
        """
        self.axis, self.shape, self.floor, self.hidden = axis, series.shape[:2], floor, hidden
        self.series = series.reshape(-1, series.shape[2])
        pieces = 32 if series.shape[2] <= 16 else 64 if series.shape[2] <= 32 else 128
        # The steps at both ends show which way a line starts.
        nodes = np.r_[0, 1, np.arange(1, pieces) * (STEPS // pieces), STEPS - 1, STEPS]
        self.nodes = np.tile(nodes.astype(np.int32), (len(self.series), 1))
        self.values = self.series @ axis.basis[nodes].T
        self.margins = np.abs(doubt.reshape(self.series.shape) @ axis.basis[nodes].T)
        self.margins += np.abs(self.series @ axis.bend[nodes].T) + floor
        self._move_nodes_to_extrema()
        tables = axis.basis, axis.below, self.series, self.nodes, self.values, self.margins
        self._kernel = _KERNELS.bind_first("shares", series.shape[2], len(nodes), *tables)

    def quantile(self, level: float, guess: float, scale: float) -> Quantile:
        """Return the quantile, which is sought from `guess` in steps of the order of `scale`."""

        def excess(x: float, side: int = 0, copies: int | None = 1) -> float:
            return float(self._shares(x, side, copies).mean()) - (1 - level)

        rough = _root(excess, guess, scale, 1e-3 * scale)
        value = _root(lambda x: excess(x, 0, None), rough, scale / 8, self.floor / 16)
        shares = self._shares(value, 0)
        if not self._unseen(shares) < min(level, 1 - level) / 2:
            return Quantile(level, value, None)
        # One copy tells well enough how the probability changes from here.
        here = float(shares.mean() - shares[0].mean())
        step, width = max(self.floor, scale / 64), self._integration_error(shares)
        ends = (
            _root(
                lambda x, s=s: excess(x, s) + here + s * width, value, step, self.floor / 16, 0.02
            )
            for s in (-1, 1)
        )
        error = max(self.floor, *(abs(end - value) for end in ends))
        error += self.hidden(min(level, 1 - level))
        return Quantile(level, value, error if math.isfinite(error) else None)

    def exceedance(self, threshold: float) -> Exceedance:
        """Return the probability above the threshold."""
        estimate = float(self._shares(threshold, 0).mean())
        inwards = 1 if estimate < 0.5 else -1
        bound = functools.cache(lambda side, shift: self._bound(threshold - side * shift, side))

        def lacking(shift: float) -> float:
            """Return what may hide in the tail that begins `shift` further in, less the shift."""
            tail = bound(1, shift) if inwards > 0 else 1 - bound(-1, shift)
            return self.hidden(max(tail, _RESOLUTION)) - shift

        shift = _root(lacking, 0.0, lacking(0.0), self.floor / 4, 0.1)
        low, high = bound(-1, shift), bound(1, shift)
        return Exceedance.between(threshold, low, estimate, high, "surrogate")

    def between(self, edges: Floats) -> tuple[Floats, Floats]:
        """Return the probability between each two neighbouring edges, and its error."""
        above = self._shares(edges, 0).mean(axis=1).T
        shares = np.maximum(above[:-1] - above[1:], 0)
        # One copy tells well enough what the margin moves.
        low, high = (self._shares(edges, side, 1)[0].mean(axis=0) for side in (-1, 1))
        moved = np.maximum(high - above[:, 0], above[:, 0] - low)
        errors = moved[:-1] + moved[1:] + sampling_error(shares) + 1 / len(self.series)
        return shares.mean(axis=1), errors

    def _bound(self, level: float, side: int) -> float:
        """Return the most (side +1) or the least (−1) that P(G > level) may be."""
        shares = self._shares(level, side)
        return float(shares.mean() + side * self._integration_error(shares))

    def _integration_error(self, shares: Floats) -> float:
        return float(sampling_error(shares.mean(axis=1))) + self._unseen(shares)

    def _unseen(self, shares: Floats) -> float:
        """Return the probability that may lie on lines unlike any of these."""
        rare = shares if shares.mean() < 0.5 else 1 - shares
        carrying = rare.sum() ** 2 > _FEWEST_LINES * np.sum(rare * rare)
        return _RESOLUTION if carrying else COVERAGE**2 / shares.size

    def _shares(self, levels: Floats | float, side: int, copies: int | None = None) -> Floats:
        """Return the share of each line above a level, as (copies, lines), or above rising ones."""
        copies, lines = copies or self.shape[0], self.shape[1]
        shares = np.zeros((copies, lines, *np.shape(levels)))
        rising = np.array(levels, float, ndmin=1)
        self._kernel(copies * lines, float(side), len(rising), rising, shares)
        return shares.clip(0, 1, out=shares)

    def _move_nodes_to_extrema(self) -> None:
        """Move each node that is above or below both its neighbours, so no crossings hide there."""
        rises = np.diff(self.values, axis=1)
        line, node = np.nonzero(rises[:, :-1] * rises[:, 1:] < 0)
        series, sign = self.series[line], np.sign(rises[line, node])
        left, right = self.nodes[line, node], self.nodes[line, node + 2]
        slopes = np.diff(self.axis.basis, axis=0, append=self.axis.basis[-1:])
        while (wide := left < right).any():
            middle = (left + right) >> 1
            onwards = wide & (sign * _sums(series, slopes, middle) > 0)
            left, right = np.where(onwards, middle + 1, left), np.where(onwards, right, middle)
        self.nodes[line, node + 1] = left
        self.values[line, node + 1] = _sums(series, self.axis.basis, left)


def _sums(series: Floats, table: Floats, points: Ints) -> Floats:
    return np.asarray(np.einsum("km,km->k", series, table.take(points, axis=0)))


def _root(
    falling: Callable[..., float], start: float, step: float, xtol: float, rtol: float = 1e-12
) -> float:
    """Return where a falling function passes 0, or ±∞. `rtol` is of the way from the start."""
    at = functools.cache(lambda way: falling(start + way))
    near, far = 0.0, math.copysign(step, at(0.0))
    for _ in range(32):
        if at(near) * at(far) <= 0:
            return start + float(brentq(at, near, far, xtol=xtol, rtol=rtol))
        near, far = far, 4 * far
    return math.copysign(math.inf, far)
