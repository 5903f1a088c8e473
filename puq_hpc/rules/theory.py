"""The theory of Kaarnioja, Kuo and Sloan for the periodic model, with b_j = sup|ψ_j|/(√6 a_min).

Its bounds are in units of ‖f‖ ‖G‖ / a_min, with the norms of H⁻¹. Every run reports them, so
nothing here imports SciPy. Throughout, `b` holds the b_j, `alpha` is the smoothness α, a whole
number above 1, and `n` is the number of points, a prime or a prime power.
"""

import ctypes
import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from puq_hpc.support.bridge import Kernels
from puq_hpc.support.errors import InputError
from puq_hpc.support.types import Floats

LARGEST_DEFAULT_ALPHA = 4
_KERNELS = Kernels(__file__, wide=True)


@functools.cache
def stirling(n: int, k: int) -> int:
    """Return S(n, k), the number of ways to divide `n` things into `k` non-empty sets.

    >>> stirling(4, 2)
    7
    """
    return sum((-1) ** (k - i) * math.comb(k, i) * i**n for i in range(k + 1)) // math.factorial(k)


def zeta(x: float) -> float:
    """Return Riemann's ζ at `x` > 1, by the Euler–Maclaurin formula.

    >>> round(zeta(2), 6)
    1.644934
    """
    cut = 16
    total = sum(k**-x for k in range(1, cut)) + cut ** (1 - x) / (x - 1) + cut**-x / 2
    term = x * cut ** (-x - 1)
    for i, weight in enumerate((1 / 12, -1 / 720, 1 / 30240, -1 / 1209600, 1 / 47900160)):
        total += weight * term
        term *= (x + 2 * i + 1) * (x + 2 * i + 2) / cut**2
    return total


def decay_rate(b: Floats) -> float | None:
    """Return the r of the fit b_j ≈ c j^−r to the sorted sizes `b`; None with fewer than two.

    Each decade of j counts the same. Sizes at the rounding level of the largest are left out.

    >>> round(decay_rate([1, 1 / 4, 1 / 9]), 6)
    2.0
    """
    sizes = np.sort(np.asarray(b, float))[::-1]
    sizes = sizes[sizes > 1e-14 * sizes.max(initial=0)]
    if len(sizes) < 2:
        return None
    j = np.arange(1, len(sizes) + 1)
    x = np.log(j) - np.average(np.log(j), weights=1 / j)
    return max(0.0, float(-np.sum(x * np.log(sizes / sizes[0]) / j) / np.sum(x * x / j)))


def alpha_from_decay(b: Floats) -> int:
    """Return α = ⌊1/p⌋ + 1 for p just above 1/r, which is ⌈r⌉, kept within 2 … 4.

    r is the `decay_rate` of the sizes `b`, and up to a quarter above an integer it counts as that
    integer. Where the decay steepens, as an exponential one does, r is that of the leading modes:
    they make the error.

    >>> alpha_from_decay([1, 1 / 8, 1 / 27])
    3
    """
    sizes = _descending(b)
    leading = sizes[: max(int(np.sum(sizes > 1e-3 * sizes.max(initial=0))), 2)]
    rate = min(decay_rate(sizes) or 0, decay_rate(leading) or 0)
    return min(max(math.ceil(rate - 0.25), 2), LARGEST_DEFAULT_ALPHA)


def summability(b: Floats) -> float | None:
    """Return the infimum 1/r of the p with Σ b_j^p < ∞; None if the sizes `b` give no p ≤ 1.

    >>> round(summability([1, 1 / 4, 1 / 9]), 6)
    0.5
    """
    rate = decay_rate(b)
    return 1 / rate if rate is not None and rate > 1 + 1e-9 else None


def truncation_rate(p: float) -> float:
    """Return the exponent 2/p − 1 of the truncation error O(s^(−2/p+1)), for summability `p`.

    >>> truncation_rate(0.5)
    3.0
    """
    return 2 / p - 1


def p_one_limit(alpha: int) -> float:
    """Return 1/(2α ζ(α) max S(α, k)) for the smoothness `alpha`.

    For p = 1, the bound is uniform in s if Σ b_j is below it.

    >>> round(p_one_limit(2), 4)
    0.152
    """
    return 1 / (2 * alpha * zeta(alpha) * max(stirling(alpha, k) for k in range(1, alpha + 1)))


def p_one(b: Floats, alpha: int) -> dict[str, Any]:
    """Return the sum of the sizes `b`, the `p_one_limit` of `alpha`, and whether it is kept.

    >>> p_one([0.1, 0.01], 2)["holds"]
    True
    """
    total, limit = float(np.sum(b)), p_one_limit(alpha)
    return {"sum": total, "limit": limit, "holds": total < limit}


def derivative_bound(b: Floats, nu: Sequence[int]) -> float:
    """Return (2π)^|ν| Σ_{m≤ν} |m|! b^m Π S(ν_j, m_j): a bound on ‖∂^ν u‖ over ‖f‖/a_min.

    `b` holds the sizes, and `nu` the order of the derivative in each y_j; missing ones are 0.

    >>> round(derivative_bound([0.1, 0.05], [1, 0]), 4)
    0.6283
    """
    if len(nu) > len(b) or min(nu, default=0) < 0:
        raise InputError(f"ν = {list(nu)} must have at most {len(b)} entries, none negative.")
    by_order = np.ones(1)
    for size, order in zip(b, map(int, nu), strict=False):
        by_order = np.convolve(by_order, [size**m * stirling(order, m) for m in range(order + 1)])
    factorials = np.cumprod(np.maximum(np.arange(len(by_order), dtype=float), 1))
    return float((2 * math.pi) ** sum(nu) * (factorials @ by_order))


def cbc_bound_at(b: Floats, alpha: int, n: int, exponent: float) -> float:
    """Return (Σ_u γ_u^λ (2ζ(αλ))^|u| / φ(n))^(1/λ) at λ = `exponent`, in (1/α, 1].

    The weights are the paper's for the sizes `b` and smoothness `alpha`, and there are `n` points.
    As in the paper, the λ-th power of the sum in γ_u is bounded by the sum of the λ-th powers.

    >>> round(cbc_bound_at([0.1, 0.01], 2, 1009, 1.0), 6)
    0.000454
    """
    return _exp(_log_bound(_descending(b), alpha, _totient(n), exponent))


def cbc_bound(b: Floats, alpha: int, n: int) -> tuple[float, float]:
    """Return the least `cbc_bound_at` for `b`, `alpha` and `n`, and its λ. It may overflow.

    >>> bound, exponent = cbc_bound([0.1, 0.01], 2, 1009)
    >>> round(bound, 6), round(exponent, 2)
    (0.000207, 0.72)
    """
    at = functools.partial(_log_bound, _descending(b), alpha, _totient(n))
    # The logarithm is convex in 1/λ, so a golden section finds the minimum.
    golden, low, high = (math.sqrt(5) - 1) / 2, 1 / alpha, 1.0
    left, right = high - golden * (high - low), low + golden * (high - low)
    at_left, at_right = at(left), at(right)
    while high - low > 1e-4:
        if at_left < at_right:
            high, right, at_right = right, left, at_left
            at_left = at(left := high - golden * (high - low))
        else:
            low, left, at_left = left, right, at_right
            at_right = at(right := low + golden * (high - low))
    least, exponent = min((at_left, left), (at_right, right), (at(1.0), 1.0))
    return _exp(least), exponent


def rates(b: Floats) -> dict[str, Any]:
    """Return what the decay of the sizes `b` implies in either model and for any rule.

    >>> {name: round(value, 6) for name, value in rates([1, 1 / 4, 1 / 9]).items()}
    {'decay': 2.0, 'p': 0.5, 'truncation_rate': 3.0}
    """
    p = summability(b)
    return {"decay": decay_rate(b), "p": p, "truncation_rate": p and truncation_rate(p)}


def spod_theory(b: Floats, alpha: int, n: int) -> dict[str, Any]:
    """Return what holds for CBC with the paper's weights for `b` and `alpha`, on `n` points.

    >>> theory = spod_theory([0.1, 0.01], 2, 1009)
    >>> round(theory["cbc_bound"], 6), round(theory["lambda"], 2), theory["p_one"]["holds"]
    (0.000207, 0.72, True)
    """
    bound, exponent = cbc_bound(b, alpha, n)
    return {
        "cbc_bound": bound if math.isfinite(bound) else None,
        "lambda": exponent if math.isfinite(bound) else None,
        "p_one": p_one(b, alpha),
    }


def _descending(b: Floats) -> Floats:
    return -np.sort(-np.asarray(b, float))


def _exp(x: float) -> float:
    return math.exp(x) if x < 700 else math.inf


def _totient(n: int) -> int:
    prime = next((d for d in range(2, math.isqrt(n) + 1) if n % d == 0), n)
    return max(n - n // prime, 1)


def _log_bound(b: Floats, alpha: int, totient: int, exponent: float) -> float:
    _KERNELS.load().weight_sum.restype = ctypes.c_double
    numbers = np.array([stirling(alpha, m) for m in range(1, alpha + 1)], float)
    work = np.empty((2, alpha * len(b) + 1))
    factor = float(2 * zeta(alpha * exponent))
    total = _KERNELS.call("weight_sum", len(b), alpha, b, numbers, float(exponent), factor, *work)
    return (math.log(total) - math.log(totient)) / exponent if total > 0 else -math.inf
