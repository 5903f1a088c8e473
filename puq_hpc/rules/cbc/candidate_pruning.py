"""Find the next component among the best candidates of an earlier one, without an FFT.

For each candidate let low·Y ≤ score ≤ high·Y, where Y never falls from one component to the next.
An old score then bounds all later ones from below. Once the weights are small, a component changes
the scores so little that only a few candidates need a new one.
"""

from collections.abc import Callable

import numpy as np

from puq_hpc.rules.cbc.double_double import DoubleDouble
from puq_hpc.support.types import Floats, Ints

type Bracket = tuple[float, float]
"""(low, high) for one component."""

FEWEST = 4096  # with fewer candidates an FFT is as quick
POOL = 1024  # candidates that are followed
BUDGET = 64  # so many scores in double precision cost about half an FFT
MARGIN = 2.0**-20  # relative; far more than the order cut, rounding and the width of a tie


class CandidatePruning:
    """The best candidates by the estimates of one FFT, each with a lower bound on its Y.

    `rescore` is the function of that name in correlation.c, given the kernel.
    """

    def __init__(
        self, estimates: Floats, error: float, bracket: Bracket, rescore: Callable[..., None]
    ) -> None:
        best = np.argpartition(estimates, POOL)[: POOL + 1].astype(np.int64)
        bounds = _lower_bounds(estimates[best], error, bracket)
        self._pool, self._bounds, self._others = best[:-1], bounds[:-1], bounds[-1]
        self._rescore = rescore

    def contenders(
        self, x: DoubleDouble, offset: float, error: float, bracket: Bracket
    ) -> tuple[Ints, Floats] | None:
        """Return candidates that include every possible winner, with estimates of their scores.

        Return None if the bounds are too old to single out a few.
        """
        order = self._bounds.argsort()[: BUDGET + 1]
        pool, lower = self._pool[order], bracket[0] * np.minimum(self._bounds[order], self._others)
        estimates = np.full(BUDGET, np.inf)
        self._rescore(x, offset, BUDGET, pool, lower / (1 + MARGIN) - error, estimates)
        count = np.count_nonzero(estimates < np.inf)
        if not lower[count] / (1 + MARGIN) - error > estimates.min():
            return None
        self._bounds[order[:count]] = _lower_bounds(estimates[:count], error, bracket)
        return pool[:count], estimates[:count]


def is_tight(bracket: Bracket) -> bool:
    """Return whether bounds from a component with this bracket can be close enough to help."""
    return bracket[1] < 1.02 * bracket[0]


def _lower_bounds(estimates: Floats, error: float, bracket: Bracket) -> Floats:
    return (estimates - error) / (bracket[1] * (1 + MARGIN))
