"""The SPOD recursion, for any kernel and any set of points.

After j components, row r holds at each point

    u_r = Σ over ν ∈ {0 … σ}^j of Γ_{|ν|+r}/Γ_r · Π_{i: ν_i > 0} γ_{i,ν_i} ω_i.

A further component turns it into u_r + ω·Σ_w γ_{j+1,w} Γ_{r+w}/Γ_r · u_{r+w}. The merit is the mean
of row 0, less its first term; so the component adds the mean of ω·x, with x = Σ_w γ_{j+1,w} Γ_w u_w.
A row matters only through the components still to come, so ever fewer rows are needed.
"""

import numpy as np

from puq_hpc import memory
from puq_hpc.hints import Floats
from puq_hpc.rules.orders import Schedule, schedule
from puq_hpc.rules.pairs import Pairs, call
from puq_hpc.rules.threads import in_parallel
from puq_hpc.rules.weights import Weights

TILE = 64  # points that the C kernel takes at once


class Recursion:
    """`x` is the vector that the next component's kernel is multiplied with.

    Point i counts multiplicity[i] times, and x includes that factor. `peak` and `least` are as in
    `orders.schedule`; too small a `least` only costs time.
    """

    def __init__(
        self, weights: Weights, multiplicity: Floats, peak: float, least: float, threads: int = 1
    ) -> None:
        size = len(multiplicity)
        plan = schedule(weights, size, peak, least)
        tiles = -(-size // TILE)
        memory.require(
            8 * TILE * tiles * int(plan.kept[0] + plan.precise[0] + 3),
            f"A search with {plan.kept[0]} orders of weights",
            "Use fewer points or smaller weights.",
        )
        counts = np.zeros((tiles, 1, TILE))
        counts.reshape(-1)[:size] = multiplicity
        self._his = counts * plan.initial[:, None]
        self._los = np.zeros((tiles, plan.precise[0], TILE))
        self._plan = plan_arguments(weights, plan)
        edges = [min(size, TILE * (tiles * t // threads)) for t in range(threads + 1)]
        self._pieces = [(edges[t], edges[t + 1]) for t in range(threads)]
        self._dims, self._done = weights.dims, -1
        self.x: Pairs = np.zeros((2, size))
        self.advance(self.x)

    def advance(self, omega: Pairs) -> None:
        """Take in a component, given by its kernel's value at each point, and overwrite `x`."""
        if omega.shape != self.x.shape:
            raise ValueError(f"The kernel has shape {omega.shape}, not {self.x.shape}.")
        self._done += 1
        if self._done >= self._dims:
            return
        state = (self._done, omega.shape[1], omega, self._his, self._los, self.x)
        in_parallel(
            lambda piece: call("recursion.c", "advance", *self._plan, *state, *piece), self._pieces
        )


def plan_arguments(weights: Weights, plan: Schedule) -> tuple[int | np.ndarray, ...]:
    """Return the first arguments of the functions in recursion.c."""
    return weights.sigma, plan.cap, weights.gamma, weights.ratios, plan.kept, plan.precise
