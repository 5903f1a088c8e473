"""The candidate with the least score, the same on every machine.

A candidate's score is a sum in double-double precision in a fixed order, so its bits never vary.
The choice is defined by those scores alone. The FFT, whose rounding does vary, only rules out
candidates that cannot win, and works in higher precision when too many remain.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from puq_hpc.rules.cbc.candidate_pruning import FEWEST, Bracket, CandidatePruning, is_tight
from puq_hpc.rules.cbc.double_double import DoubleDouble
from puq_hpc.rules.cbc.multiprecision_fft import MultiprecisionCorrelation
from puq_hpc.support.bridge import Kernels
from puq_hpc.support.types import Floats, Ints

TIE = 2.0**-30  # scores within this share of the least one tie
FLOOR = 2.0**-100  # and so do all scores below this share of ‖x‖·‖kernel‖
SHORTLIST = 32  # so many scores cost about as much as a more precise FFT
_KERNELS = Kernels(__file__, wide=True)


class Correlation:
    """Candidate c scores Σ_k x[k]·turned(c)[k]; among ties, the least labels[c] wins.

    The kernel's columns form blocks of the given lengths, each of which divides the one before.
    Candidate c < lengths[0] turns every block by c places. Scores must not be negative, which holds
    when the points that no candidate moves are included, as blocks of length 1.
    """

    def __init__(
        self, kernel: DoubleDouble, lengths: Sequence[int], labels: Ints, threads: int = 1
    ) -> None:
        self._kernel, self._labels = np.ascontiguousarray(kernel), labels
        moving = [length for length in lengths if length > 1]
        self._edges = list(itertools.pairwise([0, *itertools.accumulate(lengths)]))
        self._size, self._limbs, self._result = sum(moving), 0, np.empty(3)
        size, shared = kernel.shape[1], (self._kernel, self._result)
        blocks = np.array(moving, dtype=np.int64)
        self._entry = _KERNELS.bind_first("entry", size, len(moving), blocks, *shared)
        self._measure = _KERNELS.bind_first("measure", size, self._size, *shared)
        self._rescore = _KERNELS.bind_first("rescore", len(moving), blocks, self._kernel)
        self._pruning: CandidatePruning | None = None
        self._measure(self._kernel)
        self._norm = math.sqrt(self._result[2])
        if moving:
            self._fft = MultiprecisionCorrelation(self._kernel, self._norm, moving, threads)

    def turned(self, c: int) -> DoubleDouble:
        """Return candidate c's kernel: entry i of a block is its entry (i + c) mod length."""
        pieces = []
        for first, last in self._edges:
            middle = first + c % (last - first)
            pieces += [self._kernel[:, middle:last], self._kernel[:, first:middle]]
        return np.concatenate(pieces, axis=1)

    def best(self, x: DoubleDouble, bracket: Bracket | None = None) -> int:
        """Return the candidate with the least score.

        A bracket, for `CandidatePruning`, saves FFTs in later calls and never changes the result.
        """
        scaled, norm, offset = self._prepared(x)
        if norm == 0:
            return int(np.argmin(self._labels))
        scale = norm * self._norm
        rescaled_or_capped = scaled is not x or offset[0] == 2 * scale
        if rescaled_or_capped or len(self._labels) < FEWEST or not (bracket and is_tight(bracket)):
            bracket = None
        known: dict[int, float] = {}

        def score(c: int) -> float:
            if c not in known:
                known[c] = self._score(scaled, c, offset)
            return known[c]

        def limit(least: float) -> float:
            return max(least + TIE * abs(least), FLOOR * scale)

        for candidates, estimates, error in self._estimates(scaled, norm, offset, bracket):
            least = float(estimates.min())
            error += 2.0**-40 * abs(least)
            near = (estimates <= limit(least + error) + error).nonzero()[0]
            shortlist = near if candidates is None else candidates[near]
            if len(shortlist) <= SHORTLIST:
                break
        self._limbs = self._enough_limbs(least / scale)
        if len(shortlist) == 1:
            return int(shortlist[0])
        order = np.argsort(self._labels[shortlist])
        lower = estimates[near[order]] - error
        return _first_tied(shortlist[order], lower, least + error, score, limit)

    def _estimates(
        self, x: DoubleDouble, norm: float, offset: list[float], bracket: Bracket | None
    ) -> Iterator[tuple[Ints | None, Floats, float]]:
        """Yield ever better (candidates, or None for all; their estimated scores; the error)."""
        fft, limbs = self._fft, self._limbs
        while True:
            error = (fft.error(limbs) + FLOOR / 4) * norm * self._norm
            if bracket and self._pruning and limbs == 0:
                found = self._pruning.contenders(x, offset[0], error, bracket)
                if found:
                    yield *found, error
            estimates = fft.estimate(x, norm, offset, limbs)
            if bracket and limbs == 0:
                self._pruning = CandidatePruning(estimates, error, bracket, self._rescore)
            yield None, estimates, error
            if limbs == fft.most:
                return
            limbs = min(2 * limbs + 1, fft.most)

    def negligible(self, x: DoubleDouble, c: int) -> bool:
        """Return whether candidate c's score is too small to resolve."""
        x, norm, offset = self._prepared(x)
        return norm == 0 or self._score(x, c, offset) <= FLOOR * norm * self._norm

    def _prepared(self, x: DoubleDouble) -> tuple[DoubleDouble, float, list[float]]:
        """Return x in a safe range, its norm on the moving points, and the others' part of a score.

        That part is capped, so that it cannot drown the differences between candidates.
        """
        if x.shape != self._kernel.shape:
            raise ValueError(f"The vector has shape {x.shape}, not {self._kernel.shape}.")
        self._measure(x)
        if not 1e-200 < self._result[2] < 1e200:
            x = np.ldexp(x, -math.frexp(np.abs(x[0, : self._size]).max(initial=0))[1])
            self._measure(x)
        *offset, square = self._result.tolist()
        norm = math.sqrt(square)
        cap = 2 * (norm * self._norm)
        return x, norm, offset if abs(offset[0]) <= cap else [cap, 0.0]

    def _score(self, x: DoubleDouble, c: int, offset: list[float]) -> float:
        self._entry(x, c)
        return math.fsum(self._result.tolist()[:2] + offset)

    def _enough_limbs(self, share: float) -> int:
        """Guess the precision for the next component from this one's score."""
        most = self._fft.most
        return next((k for k in (0, 1, 3) if k < most and self._fft.error(k) < share), most)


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
