"""Fast component-by-component construction of rank-1 lattices for SPOD weights."""

import numpy as np
from numpy.typing import ArrayLike

from puq_hpc.rules.cbc.correlation import Correlation
from puq_hpc.rules.cbc.cyclic_group import cycles, folded, search_bytes
from puq_hpc.rules.cbc.korobov import korobov_table
from puq_hpc.rules.cbc.recursion import Recursion
from puq_hpc.rules.cbc.threads import thread_count
from puq_hpc.rules.points.sizes import check_size, first_components
from puq_hpc.rules.weights import Weights, check_alpha
from puq_hpc.support import memory
from puq_hpc.support.types import Ints, Progress, silent


def cbc(
    n: int,
    weights: Weights,
    alpha: float,
    *,
    start: ArrayLike = (),
    threads: int | None = None,
    progress: Progress = silent,
) -> Ints:
    """Return a lattice's generating vector, each component of which minimises P_α in its turn.

    Among components that tie, the least is taken, so the vector depends on neither the machine nor
    `threads`.

    Args:
        n: The number of points, a prime or a prime power.
        weights: From `general_weights`. The vector has a component for each of their dimensions.
        alpha: The smoothness α, any number above 1.
        start: The first components, if they are given. Otherwise the first is 1.
        threads: How many to use; by default, as many as pay.
        progress: Called with ("lattice", components done, all components).

    >>> from puq_hpc import general_weights
    >>> cbc(101, general_weights([1, 0.5, 0.25], orders=[1, 1, 1]), alpha=2).tolist()
    [1, 39, 14]
    """
    dims = weights.dims
    check_size(n, dims)
    check_alpha(alpha)
    n = int(n)
    z = first_components(start, n, dims).tolist()
    threads = thread_count(threads, n)
    memory.require(search_bytes(n), f"A lattice with {n} points", "Use fewer points.")
    progress("lattice", 0, dims)

    order = cycles(n)
    table = korobov_table(n, alpha)
    multiplicity = np.where(2 * order.points % n == 0, 1.0, 2.0)
    recursion = Recursion(weights, multiplicity, table[0, 0], float(n) ** -alpha, threads)
    memory.require(search_bytes(n), f"A lattice with {n} points", "Use fewer points.")
    search = Correlation(table.take(order.points, axis=1), order.lengths, order.candidates, threads)
    for j in range(dims):
        if j < len(z):
            omega = table.take(folded(order.points, z[j], n), axis=1)
        else:
            turn = search.best(recursion.x, recursion.bracket)
            z.append(int(order.candidates[turn]))
            omega = search.turned(turn)
        recursion.advance(omega)
        progress("lattice", j + 1, dims)
    return np.array(z, dtype=np.int64)
