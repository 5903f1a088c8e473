"""The kernel ω(x) = Σ_{h≠0} e^{2πihx}/|h|^α and the cosine, at x = k/n for k = 0 … n/2."""

import functools
import math
from fractions import Fraction

import numpy as np

from puq_hpc.rules.cbc.double_double import DoubleDouble, rounded
from puq_hpc.support.bridge import Kernels

_PI = Fraction("3.14159265358979323846264338327950288419716939937510582")
_TERMS = 56  # of a series in x² ≤ 1/4
_KERNELS = Kernels(__file__, wide=True)


def korobov_table(n: int, alpha: float) -> DoubleDouble:
    """Return ω(k/n), to about 31 digits, for any α > 1."""
    if alpha % 2 == 0 and alpha <= 20:
        return _polynomial(n, 0.0, _bernoulli_coefficients(int(alpha)))
    coefficients, degree, factor, peak = _clausen_coefficients(float(alpha))
    table = _polynomial(n, 0.0, coefficients)
    if degree < 2 * _TERMS:
        _KERNELS.call("add_singular", n, degree, float(alpha - 1 - degree), factor, table)
    table[:, :1] = peak
    return table


def cosine_table(n: int) -> DoubleDouble:
    """Return cos(2πk/n), to about 32 digits."""
    return _polynomial(n, n / 4, _sine_coefficients())


def _polynomial(n: int, centre: float, coefficients: DoubleDouble) -> DoubleDouble:
    table = np.empty((2, n // 2 + 1))
    _KERNELS.call("polynomial", n, centre, coefficients.shape[1], coefficients, table)
    return table


@functools.cache
def _sine_coefficients() -> DoubleDouble:
    """Return the series of −sin(2πv), which has little cancellation for |v| ≤ 1/4."""
    terms, term = [Fraction(0)], Fraction(1)
    for i in range(1, 38):
        term = Fraction(round(term * 2 * _PI / i * 2**160), 2**160)
        terms.append(term * (0, -1, 0, 1)[i % 4])
    return rounded(terms)


@functools.cache
def _bernoulli_coefficients(alpha: int) -> DoubleDouble:
    """Return the coefficients of (−1)^(α/2+1) (2π)^α B_α(x)/α!."""
    numbers = [Fraction(1)]
    for m in range(1, alpha + 1):
        numbers.append(-sum(math.comb(m + 1, k) * numbers[k] for k in range(m)) / Fraction(m + 1))
    factor = (-1) ** (alpha // 2 + 1) * (2 * _PI) ** alpha / math.factorial(alpha)
    return rounded(factor * math.comb(alpha, i) * numbers[alpha - i] for i in range(alpha + 1))


@functools.lru_cache(maxsize=16)
def _clausen_coefficients(alpha: float) -> tuple[DoubleDouble, int, DoubleDouble, DoubleDouble]:
    """Return (p, d, c, ω(0)) with ω(x) = p(x) + c x^d (x^δ − 1)/δ and δ = α − 1 − d.

    The polylogarithm's series is ω(x) = A x^(α−1) + 2 Σ_k (−1)^k ζ(α − 2k) (2πx)^2k/(2k)!.
    At odd α both A and the term of degree d have a pole. Taken together, as here, they have none.
    """
    import mpmath

    mp = mpmath.mp.clone()
    degree = 2 * round((alpha - 1) / 2)

    def term(a: mpmath.mpf, i: int) -> mpmath.mpf:
        return 2 * (-1) ** (i // 2) * mp.zeta(a - i) * (2 * mp.pi) ** i / mp.factorial(i)

    mp.dps = 40
    series = [mp.zero] * (2 * _TERMS)
    for i in range(0, 2 * _TERMS, 2):
        series[i] = mp.zero if i == degree else term(mp.mpf(alpha), i)
    peak, factor = 2 * mp.zeta(alpha), mp.zero
    if degree < 2 * _TERMS:
        mp.dps = 130
        a = mp.mpf(alpha) + mp.mpf(10) ** -40
        singular = mp.pi * (2 * mp.pi) ** (a - 1) / (mp.gamma(a) * mp.cospi(a / 2))
        series[degree], factor = singular + term(a, degree), singular * (a - 1 - degree)

    def pairs(*values: mpmath.mpf) -> DoubleDouble:
        return np.array([[float(v) for v in values], [float(v - float(v)) for v in values]])

    return pairs(*series), degree, pairs(factor), pairs(peak)
