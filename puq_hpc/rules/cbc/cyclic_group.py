"""The order of a lattice's points in which multiplying by a unit turns a few blocks.

For n = p^m, each k is (n/d)·u for a divisor d of n and a unit u modulo d. Up to sign, these units
are the powers of one generator g (Nuyens and Cools). An even kernel does not see the sign, so half
the points suffice, and the candidate z = ±g^c turns each divisor's block by c places.
"""

from dataclasses import dataclass

import numpy as np

from puq_hpc.rules.cbc.fourier import transform_length
from puq_hpc.rules.points.sizes import prime_factors
from puq_hpc.support.types import Ints


@dataclass(frozen=True, eq=False)
class Cycles:
    points: Ints  # each k from 0 to n/2 once
    lengths: tuple[int, ...]  # of the blocks, the longest first

    @property
    def candidates(self) -> Ints:
        """The component z ≤ n/2 that turns the blocks by 0, 1, 2 … places."""
        return self.points[: self.lengths[0]]


def cycles(n: int) -> Cycles:
    """Return the order for a prime power n."""
    (p,) = prime_factors(n)
    powers = _powers(_generator(p), _period(n, p), n)
    blocks, d = [], n
    while d > 1:
        blocks.append(folded(powers[: _period(d, p)], n // d, n))
        d //= p
    blocks.append(np.zeros(1, dtype=np.int64))
    return Cycles(np.concatenate(blocks), tuple(map(len, blocks)))


def folded(k: Ints, z: int, n: int) -> Ints:
    """Return ±k·z mod n, with the sign that brings it to n/2 or below."""
    product = k * z % n
    return np.minimum(product, n - product)


def search_bytes(n: int) -> int:
    """Return the memory for tables and transforms, should the highest precision be needed."""
    (p,) = prime_factors(n)
    period = _period(n, p)
    return int(160 * n + 160 * transform_length(period) * (n / 2 / period))


def _period(d: int, p: int) -> int:
    return max((d - d // p) // 2, 1)


def _generator(p: int) -> int:
    """Return a number whose powers are, up to sign, all units modulo every power of p."""
    if p == 2:
        return 5
    factors = prime_factors(p - 1)
    g = next(g for g in range(2, p) if all(pow(g, (p - 1) // q, p) != 1 for q in factors))
    return g if pow(g, p - 1, p * p) != 1 else g + p


def _powers(g: int, count: int, n: int) -> Ints:
    powers = np.ones(1, dtype=np.int64)
    while len(powers) < count:
        more = powers[: count - len(powers)] * pow(g, len(powers), n) % n
        powers = np.concatenate([powers, more])
    return powers
