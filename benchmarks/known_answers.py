"""Means without puq_hpc: by closed forms, by series, and by a small spectral program."""

import itertools
import math

import numpy as np
from numpy.polynomial import legendre

NAMES = {"sin": np.sin, "cos": np.cos, "exp": np.exp, "where": np.where, "pi": np.pi}


def value(text, x, j=0):
    """Evaluate one of this file's own formulas at x, a list of coordinates."""
    names = {**NAMES, "j": float(j), **{f"x{i + 1}": xi for i, xi in enumerate(x)}}
    return eval(text, names) + 0 * sum(x)


def texts(field):
    modes = field["modes"]
    return modes if isinstance(modes, list) else [modes] * field["terms"]


def parameters(model, count, most=2**14):
    """Return Θ and weights: a tensor Gauss rule, or for many modes pairs of Sobol' points."""
    if count <= 5:
        n = min(round(most ** (1 / count)), 24)
        nodes, weights = np.sin(np.pi * ((np.arange(n) + 0.5) / n - 0.5)) / 6**0.5, np.ones(n) / n
        if model == "affine":
            nodes, weights = (part / 2 for part in legendre.leggauss(n))
        index = np.array(list(itertools.product(range(n), repeat=count)))
        return nodes[index], weights[index].prod(axis=1)
    from scipy.stats import qmc

    y = qmc.Sobol(count, seed=1).random(most) - 0.5
    y = y if model == "affine" else np.sin(2 * np.pi * y) / 6**0.5
    return np.vstack([y, -y]), np.full(2 * most, 0.5 / most)


def gauss(breaks, n):
    """Return a composite Gauss rule, and the matrix that integrates from 0 to each point."""
    t, w = legendre.leggauss(n)
    primitive = legendre.legval(t, legendre.legint(np.eye(n), lbnd=-1)).T
    local = primitive @ np.linalg.inv(legendre.legvander(t, n - 1))
    halves = np.diff(breaks) / 2
    x = (np.array(breaks[:-1])[:, None] + np.outer(halves, t + 1)).ravel()
    weights, before = np.outer(halves, w).ravel(), np.tri(len(halves), k=-1)
    return x, weights, np.kron(before, np.ones((n, n))) * weights + np.kron(np.diag(halves), local)


def layered(case, jumps=()):
    """Return the means where all depends on x1 alone: a u′ = c − ∫f, integrated twice."""
    field, pde = case["field"], case["pde"]
    points = [q["point"][0] for q in case["quantities"].values() if "point" in q]
    x, w, integrate = gauss(sorted({*np.linspace(0, 1, 9), *jumps, *points}), 20)
    modes = np.array([value(text, [x], j) for j, text in enumerate(texts(field), start=1)])
    theta, weights = parameters(field["model"], len(modes))
    inverse = 1 / (value(field["mean"], [x]) + theta @ modes)
    load, ends = integrate @ value(pde["source"], [x]), pde.get("dirichlet", {})
    left, right = float(ends.get("left", 0)), float(ends.get("right", 0))
    inflow = (right - left + inverse @ (w * load)) / (inverse @ w)
    flow = inflow[:, None] - load
    slope, means = weights @ (flow * inverse), []
    for quantity in case["quantities"].values():
        if "point" in quantity:
            means.append(left + (w * slope)[x < quantity["point"][0]].sum())
        elif "integral" in quantity:
            means.append((w * value(quantity["integral"], [x])) @ (left + integrate @ slope))
        elif "energy" in quantity:
            means.append(weights @ (flow * flow * inverse) @ w)
        else:  # the outflow on the left
            means.append(weights @ inflow)
    return means


def spectral(case, size, most):
    """Return the means on the unit square or cube, by polynomials that vanish on its boundary."""
    field, d = case["field"], 2 if case["domain"]["shape"] == "square" else 3
    series = np.eye(size + 2)[:, :size] - np.eye(size + 2)[:, 2:]
    t, w = legendre.leggauss(size + 14)
    tables = legendre.legval(t, series), 2 * legendre.legval(t, legendre.legder(series))
    x = np.meshgrid(*[(t + 1) / 2] * d, indexing="ij")

    def moments(values, factors):
        for factor in factors:
            values = np.tensordot(values, factor * w / 2, axes=(0, -1))
        return values

    def stiffness(a):
        products = [table[:, None] * table for table in tables]
        total = sum(moments(a, [products[k == i] for k in range(d)]) for i in range(d))
        return total.transpose([*range(0, 2 * d, 2), *range(1, 2 * d, 2)]).reshape(size**d, -1)

    def functional(quantity):
        if "integral" in quantity:
            return moments(value(quantity["integral"], x), [tables[0]] * d).ravel()
        rows = [legendre.legval(2 * xi - 1, series) for xi in quantity["point"]]
        return math.prod(np.ix_(*rows)).ravel()

    mean = stiffness(value(field["mean"], x))
    modes = np.array([stiffness(value(text, x, j)) for j, text in enumerate(texts(field), 1)])
    load, u = functional({"integral": case["pde"]["source"]}), 0
    for theta, weight in zip(*parameters(field["model"], len(modes), most), strict=True):
        u = u + weight * np.linalg.solve(mean + np.tensordot(theta, modes, 1), load)
    return [functional(quantity) @ u for quantity in case["quantities"].values()]


def mean_inverse(field):
    """Return E[1/a] for modes that are constant in space; then u = u₁/a."""
    sizes = np.array([value(text, [0.0], j) for j, text in enumerate(texts(field), start=1)])
    theta, weights = parameters(field["model"], len(sizes))
    return weights @ (1 / (float(field["mean"]) + theta @ sizes))


def torsion(d, point=None):
    """Return ∫u or u(point) for −Δu = 1 on the unit square or cube, by Fourier's series."""
    k = np.meshgrid(*[np.pi * np.arange(1, 40_000 if d == 2 else 1200, 2)] * (d - 1))
    rate = np.sqrt(sum(ki**2 for ki in k))
    if point is None:
        return (
            math.prod(8 / ki**2 for ki in k) / rate**2 * (1 - np.tanh(rate / 2) * 2 / rate)
        ).sum()
    across = math.prod(4 / ki * np.sin(ki * xi) for ki, xi in zip(k, point[1:], strict=True))
    ends = (np.exp(-rate * point[0]) + np.exp(-rate * (1 - point[0]))) / (1 + np.exp(-rate))
    return (across / rate**2 * (1 - ends)).sum()
