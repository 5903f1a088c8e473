"""Cases on the unit interval, and their exact moments."""

import itertools

import numpy as np


def line(modes, *, model="periodic", mean="1", cells=8, terms=None, **tables):
    """Return −(a u′)′ = 1 with u = 0 at both ends, and the quantity q = ∫u."""
    field = {"model": model, "mean": mean, "modes": modes} | ({"terms": terms} if terms else {})
    return {
        "domain": {"shape": "interval", "cells": cells},
        "field": field,
        "pde": {"source": "1"},
        "quantities": {"q": {"integral": "1"}},
        **tables,
    }


def exact(modes, model="periodic", breaks=(), nodes=16):
    """Return the mean, variance, skewness and kurtosis of ∫u for a = 1 + Σ Θ_j modes[j](x)."""
    t, w = np.polynomial.legendre.leggauss(nodes)
    theta, weights = t / 2, w / 2
    if model == "periodic":
        theta, weights = (
            np.cos(np.pi * (np.arange(nodes) + 0.5) / nodes) / 6**0.5,
            0 * w + 1 / nodes,
        )
    index = np.array(list(itertools.product(range(nodes), repeat=len(modes))))
    ends = np.array(sorted({*np.linspace(0, 1, 33), *breaks}))
    x = (ends[:-1, None] + np.outer(np.diff(ends), t + 1) / 2).ravel()
    dx, weights = np.outer(np.diff(ends), w / 2).ravel(), weights[index].prod(axis=1)
    inverse = 1 / (1 + theta[index] @ [mode(x) + 0 * x for mode in modes])
    m0, m1, m2 = (inverse @ (dx * x**k) for k in range(3))
    values = m2 - m1**2 / m0
    mean = weights @ values
    second, third, fourth = (weights @ (values - mean) ** k for k in (2, 3, 4))
    return mean, second, third / second**1.5, fourth / second**2
