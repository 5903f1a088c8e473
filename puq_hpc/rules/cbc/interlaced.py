"""Interlaced polynomial lattice rules by fast CBC, after Dick, Kuo, Le Gia, Nuyens and Schwab.

The criterion is the SPOD one, with Ω_j = Π_t (1 + ω(y_{j,t})) − 1 over the α components of
coordinate j in place of a rank-1 lattice's kernel. Here

    ω(x) = (1 − 2^((α−1)⌊log₂ x⌋) (2^α − 1)) / (2^α − 2),    ω(0) = 1/(2^α − 2).

The modulus is the least primitive polynomial of its degree, and ties go to the least polynomial.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from fractions import Fraction

import numpy as np

from puq_hpc.rules.cbc.correlation import Correlation
from puq_hpc.rules.cbc.double_double import DoubleDouble, add, multiply, rounded
from puq_hpc.rules.cbc.merit import RESOLUTION
from puq_hpc.rules.cbc.recursion import Recursion
from puq_hpc.rules.cbc.repeated_components import stall_warning
from puq_hpc.rules.cbc.threads import thread_count
from puq_hpc.rules.points.polynomial import (
    FACTORS,
    PolynomialLattice,
    multiples,
    powers_of_x,
    primitive_modulus,
)
from puq_hpc.rules.points.sizes import check_limits
from puq_hpc.rules.weights import Weights, checked_sequence, general_weights
from puq_hpc.support import memory
from puq_hpc.support.errors import InputError
from puq_hpc.support.types import Floats, Ints, Progress, silent

WALSH_CONSTANT = 0.1  # with the theory's C of 1 or more, the error hardly falls
_BYTES_PER_POINT = 400  # beside the recursion's own


def check_degree(n: int, dims: int) -> int:
    """Return m for n = 2^m, or refuse the size, naming the nearest that work."""
    check_limits(n, dims, fewest=2)
    m = int(n).bit_length() - 1
    if n != 2**m:
        raise InputError(
            f"An interlaced rule has a power of two points, and {n} is none. "
            f"The nearest that work are {2**m} and {2 ** (m + 1)}."
        )
    return m


def interlaced_weights(b: Floats, factor: int) -> Weights:
    """Return Γ_ℓ = ℓ! and γ_{j,ν} = C 2^(α(α−1)/2) 2^[ν=α] b_j^ν, with α = `factor`."""
    with np.errstate(over="ignore"):
        gamma = np.cumprod(np.repeat(checked_sequence(b, "b")[:, None], factor, axis=1), axis=1)
        gamma *= WALSH_CONSTANT * 2.0 ** (factor * (factor - 1) // 2)
        gamma[:, -1] *= 2
    return general_weights(gamma, ratios=np.arange(1, gamma.size + 1))


def interlaced_search(
    m: int,
    b: Floats,
    factor: float,
    *,
    start: Sequence[int] = (),
    threads: int | None = None,
    progress: Progress = silent,
) -> tuple[PolynomialLattice, float]:
    """Return the rule of 2^m points for b_j = sup|ψ_j|/a_min, and its merit.

    Ties go to the least polynomial.
    """
    n, q = 2**m, [int(component) for component in start] or [1]
    check_degree(n, len(b))
    factor, threads = _checked(factor, n), thread_count(threads, n)
    count = factor * len(b)
    if len(q) > count or not all(0 < component < n for component in q):
        raise InputError(f"The start must be at most {count} polynomials, each from 1 to {n - 1}.")
    progress("lattice", 0, count)

    # Point x^i under the candidate x^c lies where point x^(i+c) lies under 1; the point 0 is last.
    modulus = primitive_modulus(m)
    powers = powers_of_x(modulus)
    search = Correlation(_kernel(np.append(powers, 0), m, factor), (n - 1, 1), powers, threads)

    def component(index: int, x: DoubleDouble) -> DoubleDouble:
        turn = int(np.argmax(powers == q[index])) if index < len(q) else search.best(x)
        q[index : index + 1] = [int(powers[turn])]
        progress("lattice", index + 1, count)
        return search.turned(turn)

    merit = _sweep(m, b, factor, component, threads)
    return PolynomialLattice(np.array(q, np.int64), modulus, factor), merit


def interlaced_merit(rule: PolynomialLattice, b: Floats) -> float:
    """Return Σ_u γ_u · mean over the points of Π_{j ∈ u} Ω_j, for any modulus."""
    check_limits(rule.n, rule.dims)
    m, factor = rule.degree, _checked(rule.factor, rule.n)
    if len(b) != rule.dims:
        raise InputError(f"The rule has {rule.dims} dimensions, and {len(b)} sizes are given.")

    def component(index: int, x: DoubleDouble) -> DoubleDouble:
        return _kernel(multiples(int(rule.q[index]), rule.modulus), m, factor)

    return _sweep(m, b, factor, component, thread_count(None, rule.n))


def stall_warnings(rule: PolynomialLattice, b: Floats) -> tuple[str, ...]:
    """Return a warning if coordinates that matter share their first component."""
    # Modulo 2n + 1 no two polynomials are each other's negative, so only true repeats count.
    if stall_warning(rule.q[:: rule.factor], 2 * rule.n + 1, b) is None:
        return ()
    return (
        "The interlaced rule repeats components. It can hardly tell those modes apart, so its "
        "error will stall as points are added. Weights that are too large cause this. "
        "Lower rule.scale or rule.alpha; outside a case, scale the b_j to a sum of about 0.25.",
    )


def _checked(factor: float, n: int) -> int:
    if factor not in FACTORS:
        raise InputError(f"The interlacing factor alpha is {factor:g}, and must be 2, 3 or 4.")
    memory.require(_BYTES_PER_POINT * n, f"An interlaced rule of {n} points", "Use fewer points.")
    return int(factor)


def _kernel(residues: Ints, m: int, alpha: int) -> DoubleDouble:
    """Return ω(y) for y = residue/modulus, whose ⌊log₂ y⌋ is the residue's degree less m."""
    falls = [Fraction(0), *(Fraction(2) ** ((alpha - 1) * (degree - m)) for degree in range(m))]
    table = rounded((1 - fall * (2**alpha - 1)) / (2**alpha - 2) for fall in falls)
    return table.take(np.frexp(residues)[1], axis=1)


def _sweep(
    m: int,
    b: Floats,
    factor: int,
    component: Callable[[int, DoubleDouble], DoubleDouble],
    threads: int,
) -> float:
    """Return the merit. `component(index, x)` gives the next ω, which adds the mean of x·ω."""
    n, at_zero = 2**m, 1 / (2**factor - 2)
    peak = (1 + at_zero) ** factor - 1
    least = at_zero * float(n) ** -factor / peak  # the mean of ω over all 2^m values, over the peak
    recursion = Recursion(interlaced_weights(b, factor), np.ones(n), peak, least, threads)
    terms = np.zeros((2, n))
    for first in range(0, factor * len(b), factor):
        block = component(first, recursion.x)
        for index in range(first + 1, first + factor):
            omega = component(index, add(recursion.x, multiply(recursion.x, block)))
            block = add(add(block, omega), multiply(block, omega))
        terms = add(terms, multiply(recursion.x, block))
        recursion.advance(block)
    total = math.fsum(itertools.chain(*(row.data for row in terms)))
    return max(total, RESOLUTION * float(np.abs(terms[0]).sum())) / n
