"""The analytic criterion (Q − I)[F], which bounds a lattice's error, and the search on it.

With x(y) = Σ β_j cos(2πy_j), F is 1/(1 − x²) for an unshifted lattice and 1/(1 − x) for a shifted
one. docs/bound.md derives the bound.
"""

import itertools
import math
from fractions import Fraction

import numpy as np
from numpy.typing import ArrayLike

from puq_hpc.rules.cbc.correlation import Correlation
from puq_hpc.rules.cbc.cyclic_group import cycles, search_bytes
from puq_hpc.rules.cbc.double_double import DoubleDouble, multiply, rounded
from puq_hpc.rules.cbc.korobov import cosine_table
from puq_hpc.rules.cbc.merit import matching_vector
from puq_hpc.rules.cbc.threads import thread_count
from puq_hpc.rules.points.sizes import check_limits, check_size, first_components
from puq_hpc.rules.weights import checked_sequence
from puq_hpc.support import memory
from puq_hpc.support.bridge import Kernels
from puq_hpc.support.errors import InputError
from puq_hpc.support.types import Floats, Ints, Progress, silent

ALLOWANCE = 2.0**-102  # for rounding, as a share of the size of the terms
INFLATED_SUM = 0.9
_KERNELS = Kernels(__file__, wide=True)


def analytic_cbc(
    n: int,
    beta: ArrayLike,
    *,
    shifted: bool = False,
    start: ArrayLike = (),
    threads: int | None = None,
    progress: Progress = silent,
) -> Ints:
    """Return a generating vector that begins with `start` and then minimises Q[F] step by step.

    n is a prime or a prime power, and Σβ < 1. Ties go to the least component, as in `cbc`;
    but of components whose scores are too small to resolve, the best for larger β is taken.
    """
    sizes = _checked(beta)
    dims = len(sizes)
    check_size(n, dims)
    n = int(n)
    given = first_components(start, n, dims)
    threads = thread_count(threads, n)
    memory.require(search_bytes(n), f"A lattice with {n} points", "Use fewer points.")
    progress("lattice", 0, dims)

    order = cycles(n)
    cosines = cosine_table(n)
    kernel = cosines.take(order.points, axis=1)
    search = Correlation(kernel, order.lengths, order.candidates, threads)
    z = np.zeros(dims, dtype=np.int64)
    z[: len(given)] = given
    x = np.zeros_like(cosines)

    def vector(j: int, factor: float) -> DoubleDouble:
        """Return the vector that scores component j when every β is multiplied by `factor`."""
        g = np.zeros(x.shape)
        scaled = x if factor == 1 else multiply(x, np.array([[factor], [0.0]]))
        _KERNELS.call("harmonics", n, int(shifted), factor * sizes[j], scaled, g)
        return g.take(order.points, axis=1)

    unresolved = True  # once a score is large enough to resolve, the later ones are too
    for j in range(dims):
        if j >= len(given):
            g = vector(j, 1.0)
            turn = search.best(g)
            if unresolved and sizes[j] > 0 and (unresolved := search.negligible(g, turn)):
                # Many components tie, and the least of them would be good for these β alone.
                rivals = (search.best(vector(j, factor)) for factor in _inflations(sizes[: j + 1]))
                turn = next((rival for rival in rivals if search.negligible(g, rival)), turn)
            z[j] = order.candidates[turn]
        _KERNELS.call("add_components", n, 1, z[j:], sizes[j:], cosines, x)
        progress("lattice", j + 1, dims)
    return z


def analytic_merit(z: ArrayLike, n: int, beta: ArrayLike, *, shifted: bool = False) -> float:
    """Return (Q − I)[F] for any z and any n, with an allowance for rounding added; Σβ < 1."""
    sizes = _checked(beta)
    check_limits(n, len(sizes))
    n = int(n)
    vector = matching_vector(z, n, len(sizes))
    memory.require(20 * n, f"The bound for {n} points", "Use fewer points.")
    terms = np.zeros((2, n // 2 + 1))
    _KERNELS.call("add_components", n, len(sizes), vector, sizes, cosine_table(n), terms)
    _KERNELS.call("excess", n, int(shifted), terms)
    integral = integral_excess(sizes)
    whole = rounded([-n * sum(map(Fraction, integral.flat), Fraction(0))])
    value = math.fsum(itertools.chain(terms.reshape(-1).data, whole.flat)) / n
    size = max(float(np.abs(terms[0]).sum()) / n, float(integral[0, 0]))
    # F′/F is at most 1/(1 − Σβ), and rounding errors in x grow by that.
    return max(value, 0.0) + ALLOWANCE * size / _gap(sizes)


def integral_excess(beta: Floats) -> DoubleDouble:
    """Return I[F] − 1 = ∫₀^∞ e^(−t) (Π I₀(tβ_j) − 1) dt, as one pair."""
    result = np.empty((2, 1))
    _KERNELS.call("integral", len(beta), beta, 90 / _gap(beta), result)
    return result


def _inflations(beta: Floats) -> list[float]:
    """Return the factors on β under which to choose among unresolved components, in turn."""
    most = INFLATED_SUM / max(math.fsum(beta), 1e-300)
    return [most, math.sqrt(most)] if most > 1 else []


def _gap(beta: Floats) -> float:
    return math.fsum([1.0, *(-beta).tolist()])


def _checked(beta: ArrayLike) -> Floats:
    sizes = checked_sequence(beta, "β")
    if sizes.max() >= 1 or _gap(sizes) < 2.0**-53:
        raise InputError(
            f"The analytic criterion needs Σβ_j < 1, and the sum is {sum(sizes.tolist()):.6g}. "
            "Scale the β_j down."
        )
    return sizes
