"""Points as arrays: those of a rule a few at a time, and given ones as a rule."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Self

from puq_hpc.rules.points.montecarlo import MonteCarlo
from puq_hpc.rules.points.rule import Rule
from puq_hpc.support.types import Floats

_NUMBERS = 2**19  # in a block


def blocks(rule: Rule) -> Iterator[tuple[int, range]]:
    """Yield the copy and indices of all points in their order, so few at once that they fit."""
    step = max(1, _NUMBERS // rule.dims)
    for copy in range(rule.copies):
        for start in range(0, rule.n, step):
            yield copy, range(start, min(start + step, rule.n))


@dataclass(frozen=True, eq=False)
class Listed(Rule):
    """Given points. Like Monte Carlo's, they have no structure."""

    y: Floats = field(kw_only=True)

    @classmethod
    def of(cls, y: Floats) -> Self:
        """Return the rule of the rows of y."""
        return cls(MonteCarlo(*y.shape), y=y)

    def points(self, copy: int, indices: range, *, centred: bool = True) -> Floats:
        """Return consecutive points, one a row."""
        return self.y[indices.start : indices.stop] + 0.5 * (not centred)

    @property
    def digest(self) -> str:
        """Return a name for the points."""
        return hashlib.sha256(self.y.tobytes()).hexdigest()
