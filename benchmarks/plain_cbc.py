"""The baseline: the paper's fast CBC for SPOD weights, in plain NumPy with SciPy's FFT."""

import math

import numpy as np
from scipy import fft, special


def plain_cbc(n: int, b: np.ndarray, alpha: int, start: tuple[int, ...] = (1,)) -> np.ndarray:
    """Return the generating vector for a prime n, an even α and the paper's weights of `b`."""
    generator = _primitive_root(n)
    points = np.ones(n - 1, dtype=np.int64)
    for i in range(1, n - 1):
        points[i] = points[i - 1] * generator % n
    bernoulli = special.bernoulli(alpha) * special.comb(alpha, np.arange(alpha + 1))
    factor = (-1) ** (alpha // 2 + 1) * (2 * np.pi) ** alpha / math.factorial(alpha)
    table = factor * np.polyval(bernoulli, np.arange(n) / n)
    spectrum = fft.rfft(table[points])
    stirling = special.stirling2(alpha, np.arange(alpha + 1), exact=True)

    p = np.zeros((alpha * len(b) + 1, n - 1))  # the point 0 adds the same to every candidate
    p[0] = 1
    sums = np.zeros_like(p)
    z = list(start)
    for j, size in enumerate(b):
        top = alpha * (j + 1)
        for order in range(1, top + 1):
            sums[order] = 0
            for w in range(1, min(order, alpha) + 1):
                sums[order] += math.perm(order, w) * size**w * stirling[w] * p[order - w]
        if j >= len(z):
            x = sums[1 : top + 1].sum(axis=0)
            best = points[np.argmin(fft.irfft(np.conj(fft.rfft(x)) * spectrum, n - 1))]
            z.append(int(min(best, n - best)))
        omega = table[points * z[j] % n]
        for order in range(1, top + 1):
            p[order] += omega * sums[order]
    return np.array(z)


def _primitive_root(n: int) -> int:
    divisors = [d for d in range(1, n - 1) if (n - 1) % d == 0]
    return next(g for g in range(1, n) if all(pow(g, d, n) != 1 for d in divisors))
