"""The candidate with the least score, the same on every machine.

A candidate's score is a sum in double-double precision in a fixed order, so its bits never vary.
The choice is defined by those scores alone. The FFT, whose rounding does vary, only rules out
candidates that cannot win, and works in higher precision when too many remain.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np

from puq_hpc.hints import Floats, Ints
from puq_hpc.rules.limbs import Estimator
from puq_hpc.rules.pairs import Pairs, call

TIE = 2.0**-33  # scores within this share of the least one tie
FLOOR = 2.0**-100  # and so do all scores below this share of ‖x‖·‖kernel‖
SHORTLIST = 32  # so many scores cost about as much as a more precise FFT


class Correlation:
    """Candidate c scores Σ_k x[k]·turned(c)[k]; among ties, the least labels[c] wins.

    The kernel's columns form blocks of the given lengths, each of which divides the one before.
    Candidate c < lengths[0] turns every block by c places. Scores must not be negative, which holds
    when the points that no candidate moves are included, as blocks of length 1.
    """

    def __init__(
        self, kernel: Pairs, lengths: Sequence[int], labels: Ints, threads: int = 1
    ) -> None:
        self._kernel, self._labels = np.ascontiguousarray(kernel), labels
        self._moving = np.array([length for length in lengths if length > 1], dtype=np.int64)
        self._fixed = np.ones(len(lengths) - len(self._moving), dtype=np.int64)
        self._edges = list(itertools.pairwise([0, *itertools.accumulate(lengths)]))
        self._size = int(self._moving.sum())
        self._limbs = 0
        if self._size:
            self._norm = math.sqrt(self._entry(self._kernel, self._kernel, 0)[0, 0])
            self._estimator = Estimator(self._kernel, self._norm, self._moving.tolist(), threads)

    def turned(self, c: int) -> Pairs:
        """Return candidate c's kernel: entry i of a block is its entry (i + c) mod length."""
        pieces = []
        for first, last in self._edges:
            middle = first + c % (last - first)
            pieces += [self._kernel[:, middle:last], self._kernel[:, first:middle]]
        return np.concatenate(pieces, axis=1)

    def best(self, x: Pairs) -> int:
        """Return the candidate with the least score."""
        if x.shape != self._kernel.shape:
            raise ValueError(f"The vector has shape {x.shape}, not {self._kernel.shape}.")
        moving = x[0, : self._size]
        largest = max(moving.max(initial=0), -moving.min(initial=0))
        if largest == 0:
            return int(np.argmin(self._labels))
        if not 1e-100 < largest < 1e100:
            x = np.ldexp(x, -math.frexp(largest)[1])
        norm = math.sqrt(self._entry(x, x, 0)[0, 0])
        scale = norm * self._norm
        offset = self._offset(x, scale)

        @functools.cache
        def score(c: int) -> float:
            return math.fsum([*self._entry(x, self._kernel, c).flat, *offset.flat])

        def limit(least: float) -> float:
            return max(least + TIE * abs(least), FLOOR * scale)

        estimator, limbs = self._estimator, self._limbs
        while True:
            estimates = estimator.estimate(x, norm, offset, limbs)
            least = score(int(estimates.argmin()))
            error = (estimator.error(limbs) + FLOOR / 4) * scale + 2.0**-48 * abs(least)
            shortlist = np.flatnonzero(estimates <= limit(least) + error)
            if len(shortlist) <= SHORTLIST or limbs == estimator.most:
                break
            limbs = min(2 * limbs + 1, estimator.most)
        self._limbs = self._enough_limbs(least / scale)
        shortlist = shortlist[np.argsort(self._labels[shortlist])]
        return _first_tied(shortlist, estimates[shortlist] - error, least, score, limit)

    def _entry(self, x: Pairs, y: Pairs, c: int) -> Pairs:
        result = np.empty((2, 1))
        blocks = (0, len(self._moving), self._moving)
        call("correlation.c", "entry", x.shape[1], *blocks, c, x, y, result)
        return result

    def _offset(self, x: Pairs, scale: float) -> Pairs:
        """Return the fixed points' part of the score, capped so that it cannot drown the rest."""
        result = np.empty((2, 1))
        blocks = (self._size, len(self._fixed), self._fixed)
        call("correlation.c", "entry", x.shape[1], *blocks, 0, x, self._kernel, result)
        return result if abs(result[0, 0]) <= 2 * scale else np.array([[2 * scale], [0.0]])

    def _enough_limbs(self, share: float) -> int:
        """Guess the precision for the next component from this one's score."""
        most = self._estimator.most
        return next((k for k in (0, 1, 3) if k < most and self._estimator.error(k) < share), most)


def _first_tied(
    shortlist: Ints,
    lower: Floats,
    upper: float,
    score: Callable[[int], float],
    limit: Callable[[float], float],
) -> int:
    """Return the first candidate whose score is at most limit(least score).

    The least score lies between min(lower) and `upper`. It is found only if that leaves a doubt,
    so that thousands of ties do not cost thousands of scores.
    """
    least = float(lower.min())
    for c, bound in zip(map(int, shortlist), lower, strict=True):
        if bound > limit(upper):
            continue
        if limit(least) < score(c) <= limit(upper):
            upper = min(upper, score(c))
            for rival in np.argsort(lower):
                if lower[rival] > upper or score(c) > limit(upper):
                    break
                upper = min(upper, score(int(shortlist[rival])))
        if score(c) <= limit(upper):
            return c
    raise ArithmeticError("The FFT is less accurate than its error bound.")
