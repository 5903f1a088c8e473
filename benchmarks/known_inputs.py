"""Problems with parameters, tensors, reaction, Robin parts or maps, whose means are known.

The answers are closed forms, or come from an independent spectral program.
"""

import math

import numpy as np
from known_answers import gauss
from known_cases import END, FED, ONE, Known

LINE, SQUARE = {"shape": "interval", "cells": 8}, {"shape": "square", "cells": 8}
SINE = 6**-0.5  # the amplitude of the periodic Θ


def normal(mean=0.0, deviation=1.0):
    return {"law": "normal", "mean": mean, "deviation": deviation}


def lognormal(median, sigma):
    return {"law": "lognormal", "median": median, "sigma": sigma}


def uniform(low, high):
    return {"law": "uniform", "low": low, "high": high}


def periodic(low, high):
    return {"law": "periodic", "low": low, "high": high}


def case_of(domain, parameters, field, pde, *quantities):
    field = field if isinstance(field, dict) else {"mean": field}
    named = {f"q{i}": quantity for i, quantity in enumerate(quantities)}
    tables = {"domain": domain, "parameters": parameters, "field": field, "pde": pde}
    return {**tables, "quantities": named}


def over(low, high, function):
    """Return the mean of a smooth function of a uniform number."""
    x, w, _ = gauss(np.linspace(low, high, 5), 24)
    return function(x) @ w / (high - low)


def stretched_torsion(across):
    """Return ∫u for −u_xx − across · u_yy = 1 on the unit square."""
    k = np.pi * np.arange(1, 4000, 2)[:, None]
    rate = k / np.sqrt(across)
    return (8 / k**4 * (1 - 2 * np.tanh(rate / 2) / rate)).sum(axis=0)


def references():
    data = {"k": lognormal(1, 0.5), "f": normal(1, 0.5), "g": normal(0, 2), "d": normal(1, 0.2)}
    pde = {"source": "f + g * sin(pi*x1)", "dirichlet": {"left": "0", "right": "d"}}
    case = case_of(LINE, data, "k", pde, {"point": [0.5]}, {"flux": "right"})
    yield Known("random data", case, lambda: [0.641643556633, -0.633148453067], (1e-2, 1e-3))

    data = {"k": uniform(0.5, 1.5), "c": uniform(3, 5), "b": uniform(1.5, 2.5)}
    pde = {"source": "1", "reaction": "c", "dirichlet": {"left": "0"}}
    pde["robin"] = [{"tags": "right", "transfer": "b", "value": "0.5"}]
    case = case_of(LINE, data, "k", pde, END, ONE)
    yield Known("reaction and Robin", case, lambda: [0.340535410784, 0.190036657358], (1e-4, 1e-6))

    field = {"mean": "1", "modes": ["0.8 * sin(pi*x1) * sin(pi*x2)", "0.5 * (x1 - x2)"]}
    field["tensor"] = [["2", "0.5"], ["0.5", "1"]]
    case = case_of(SQUARE, {}, field, {"source": "1"}, ONE, {"point": [0.25, 0.25]})
    yield Known("tensor", case, lambda: [0.0240140301382, 0.0332238742314], (1e-2, 1e-3))

    x, y = "(2*x1 - 1)", "(2*x2 - 1)"
    disc = [f"r0 * {x} * sqrt(1 - {y}^2 / 2)", f"r0 * {y} * sqrt(1 - {x}^2 / 2)"]
    radius = {"r0": periodic(1 - SINE / 2, 1 + SINE / 2)}
    case = case_of(SQUARE | {"map": disc}, radius, "1", {"source": "1"}, {"point": [0.5, 0.5]}, ONE)
    yield Known("disc", case, lambda: [0.255208333333, 0.442042130376], (1e-2, 1e-3))

    modes = [["0", "0.4 * x2 * cos(pi*x1)"], ["0", "0.1 * x2 * cos(2*pi*x1)"]]
    case = case_of(SQUARE | {"modes": modes}, {}, "1", {"source": "x2"}, ONE, {"point": [0.5, 0.5]})
    yield Known("mapped square", case, lambda: [0.0171879286587, 0.0360583722997], (1e-2, 1e-4))


def hard_parameters():
    source, pair = {"source": "1"}, {"p": periodic(-1, 1), "q": uniform(-1, 1)}
    case = case_of(LINE, pair, "1", {"source": "(p * q)^2 + p * q"}, ONE)
    yield Known("no effect at the centre", case, lambda: [1 / 72], (1e-3, 1e-6))

    case = case_of(LINE, {"p": uniform(-1, 2)}, "1 + abs(p)", source, ONE)
    yield Known("a kink", case, lambda: [math.log(6) / 36], (1e-3, 1e-5))

    case = case_of(LINE, {"p": periodic(-1, 1)}, "where(p > 0.3, 2, 1)", FED, END)
    yield Known("a jump", case, lambda: [1 - math.acos(0.3) / math.pi / 2], (1e-2, 1e-3))

    case = case_of(LINE, {"p": periodic(-6, 6)}, "exp(p)", FED, END)
    yield Known("a contrast of 160,000", case, lambda: [np.i0(6)], (1e-3, 1e-7))

    case = case_of(LINE, {"k": lognormal(1e-9, 1.2)}, "k", FED, END)
    yield Known("a lognormal material", case, lambda: [1e9 * math.exp(0.72)], (1e-2, 1e-3))

    case = case_of(LINE, {"p": uniform(0.3, 0.6)}, "where(x1 < p, 0.1, 1)", FED, END)
    yield Known("a moving interface", case, lambda: [5.05], (1e-2, 1e-3))

    wall = "where(abs(x1 - 0.3) < 0.002, k, 1)"
    case = case_of(LINE, {"k": lognormal(1, 1.5)}, wall, FED, END)
    yield Known("a wall of median 1", case, lambda: [0.996 + 0.004 * math.exp(1.125)], (3e-3,))

    field = {"mean": "1", "modes": ["sin(64*pi*x1)"]}
    pde = FED | {"neumann": {"right": "p"}}
    case = case_of(LINE, {"p": uniform(-1, 1)}, field, pde, {"energy": True})
    inverse = over(0, 1, lambda x: (1 - (SINE * np.sin(np.pi * x)) ** 2) ** -0.5)
    yield Known("a fast mode, no central load", case, lambda: [inverse / 3], (1e-2, 1e-4))

    case = case_of(LINE, {"p": periodic(-SINE, SINE)}, "1 + p * sin(64*pi*x1)", FED, END)
    yield Known("random ripples", case, lambda: [inverse], (1e-2, 1e-4))


def layers():
    def means(c):
        edge = np.tanh(np.sqrt(c) / 2) / np.sqrt(c)
        return np.array([(1 - 2 * edge) / c, edge])

    pde = {"source": "1", "reaction": "c"}
    case = case_of(LINE, {"c": uniform(1e5, 3e5)}, "1", pde, ONE, {"flux": "right"})
    yield Known("a reaction's layer", case, lambda: over(1e5, 3e5, means), (1e-2, 1e-5))

    case = case_of(LINE, {"c": uniform(1e5, 3e5)}, "1", pde, ONE)
    yield Known("the same, its integral", case, lambda: over(1e5, 3e5, means)[:1], (1e-2, 1e-3))

    field = {"mean": "1", "tensor": ["1", "k"]}
    case = case_of(SQUARE, {"k": uniform(1e-4, 3e-4)}, field, {"source": "1"}, ONE)
    yield Known("a tensor's layer", case, lambda: [over(1e-4, 3e-4, stretched_torsion)], (1e-2,))


def maps():
    # The interval has the length L = 1 + Σ Θ_j j^-2 / 2, and ∫u = L³/12.
    domain = LINE | {"modes": ["0.5 * j^-2 * x1"], "terms": 20}
    variance = np.sum(0.25 * np.arange(1.0, 21) ** -4) / 12
    case = case_of(domain, {}, "1", {"source": "1"}, ONE)
    yield Known("a random length", case, lambda: [(1 + 3 * variance) / 12], (1e-3, 1e-7))

    domain = LINE | {"modes": [["0.3 * x1"], ["sin(64*pi*x1) / (64*pi)"]]}
    case = case_of(domain, {}, "1", FED, END)
    yield Known("a map finer than the mesh", case, lambda: [1.0], (1e-2, 1e-4))


def input_problems():
    for group in (references, hard_parameters, layers, maps):
        yield from group()
