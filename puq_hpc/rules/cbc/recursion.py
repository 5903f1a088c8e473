"""The SPOD recursion, for any kernel and any set of points.

After j components, row r holds at each point

    u_r = Σ over ν ∈ {0 … σ}^j of Γ_{|ν|+r}/Γ_r · Π_{i: ν_i > 0} γ_{i,ν_i} ω_i.

A further component turns it into u_r + ω·Σ_w γ_{j+1,w} Γ_{r+w}/Γ_r · u_{r+w}. The merit is the
mean of row 0, less its first term. So that component adds the mean of ω·x, where
x = Σ_w γ_{j+1,w} Γ_w u_w.

A row matters only through the components still to come, so ever fewer rows are needed.
"""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from puq_hpc.rules.cbc.double_double import DoubleDouble
from puq_hpc.rules.cbc.order_truncation import Schedule, schedule
from puq_hpc.rules.weights import Weights
from puq_hpc.support import memory
from puq_hpc.support.bridge import Argument, Kernels, aligned
from puq_hpc.support.types import Floats

TILE = 64  # points that the C kernel takes at once


class Recursion:
    """`x` is the vector that the next component's kernel is multiplied with.

    Point i counts multiplicity[i] times, and x includes that factor. `peak` and `least` are as in
    `schedule`; too small a `least` only costs time.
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
        his, los = aligned((tiles, plan.kept[0], TILE)), aligned((tiles, plan.precise[0], TILE))
        np.multiply(counts, plan.initial[:, None], out=his)
        self.x: DoubleDouble = np.zeros((2, size))
        self._advance = recursion_kernel("advance", weights, plan, size, his, los, self.x)
        edges = [min(size, TILE * (tiles * t // threads)) for t in range(threads + 1)]
        self._pieces = [(edges[t], edges[t + 1]) for t in range(threads)]
        self._pool = ThreadPoolExecutor(threads)  # its threads end when this object is dropped
        self._gamma, self._gains = weights.gamma, _gains(weights, plan)
        self._dims, self._done = weights.dims, -1
        self.advance(self.x)

    @property
    def bracket(self) -> tuple[float, float] | None:
        """(low, high) with low·Y ≤ mean of ω·x ≤ high·Y, for Y the mean of ω·Γ₁·u₁.

        Y never falls, if the kernel has no negative Fourier coefficient.
        """
        if self._gains is None:
            return None
        gamma = self._gamma[self._done]
        return float(gamma[0]), float(gamma @ self._gains)

    def advance(self, omega: DoubleDouble) -> None:
        """Take in a component, given by its kernel's value at each point, and overwrite `x`."""
        if omega.shape != self.x.shape:
            raise ValueError(f"The kernel has shape {omega.shape}, not {self.x.shape}.")
        self._done += 1
        if self._done < self._dims:
            step = functools.partial(self._advance, self._done, omega)
            others = [self._pool.submit(step, *piece) for piece in self._pieces[1:]]
            step(*self._pieces[0])
            for other in others:
                other.result()


def _gains(weights: Weights, plan: Schedule) -> Floats | None:
    """Return for w = 1 … σ the greatest Γ_{ℓ+w}/Γ_{ℓ+1} among the orders in use, if finite."""
    if not weights.present.all():
        return None
    ratios = np.append(weights.ratios[1 : plan.kept[0]], np.zeros(weights.sigma))
    with np.errstate(all="ignore"):
        gains = np.cumprod(sliding_window_view(ratios, weights.sigma), axis=1).max(axis=0)
    return np.append(1.0, gains[:-1]) if np.all(gains < 1e100) else None


def recursion_kernel(
    name: str, weights: Weights, plan: Schedule, *more: Argument
) -> Callable[..., None]:
    """Return a function of recursion.c with the plan, and `more`, as its first arguments."""
    first = (plan.cap, weights.gamma, weights.ratios, plan.kept, plan.precise, *more)
    return Kernels(__file__, f"-DSIGMA={weights.sigma}", wide=True).bind_first(name, *first)
