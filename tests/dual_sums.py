"""P_α by brute force over subsets and dual vectors. No term is negative, so nothing cancels."""

import itertools
import math

import numpy as np
from scipy import special


def subset_weights(gamma, orders):
    """Return γ_u for every subset, straight from the definition; orders[ℓ] is Γ_ℓ."""
    dims, sigma = gamma.shape
    return {
        u: sum(
            orders[sum(m)] * math.prod(gamma[j, i - 1] for j, i in zip(u, m, strict=True))
            for m in itertools.product(range(1, sigma + 1), repeat=size)
        )
        for size in range(1, dims + 1)
        for u in itertools.combinations(range(dims), size)
    }


def residue_sums(n, alpha):
    """Return Σ |h|^−α over h ≠ 0 in each residue class modulo n."""
    one_sided = special.zeta(alpha, np.append(n, np.arange(1, n)) / n) / float(n) ** alpha
    return one_sided + one_sided[-np.arange(n)]


def increments(z, candidates, n, weights, alpha):
    """Return what each candidate for the component after z adds to P_α."""
    h, sums = np.arange(n), residue_sums(n, alpha)
    total = np.zeros(n)
    for u, weight in weights.items():
        if u[-1] == len(z):
            reached = np.append(weight, np.zeros(n - 1))  # by the value of h·z modulo n
            for j in u[:-1]:
                both = np.convolve(reached, np.bincount(h * z[j] % n, sums, n))
                reached = both[:n] + np.append(both[n:], 0)
            total += reached
    return np.array([total[h * c % n] @ sums for c in candidates])


def dual_merit(z, n, weights, alpha):
    return sum(increments(z[:j], [z[j]], n, weights, alpha)[0] for j in range(len(z)))


def units(n):
    return [c for c in range(1, n // 2 + 1) if math.gcd(c, n) == 1]


def dual_cbc(n, dims, weights, alpha):
    z, candidates = [1], units(n)
    while len(z) < dims:
        scores = increments(z, candidates, n, weights, alpha)
        z.append(candidates[np.argmax(scores <= scores.min() * (1 + 2.0**-30))])
    return z
