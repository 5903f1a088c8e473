"""Random fields of six families, with quantities that are cheap to sample.

In one dimension a is constant on each cell, and the solution follows from resistances in series.
In two it comes from the program's own finite elements.
"""

from collections.abc import Callable
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from puq_hpc.fields.laws import LAWS
from puq_hpc.fields.sizes import FieldBounds

FAMILIES = ("equal", "slowly decaying", "local", "Karhunen–Loève")
EVEN_FAMILIES = ("strong layers", "no linear effect")  # their flux has a large part even in Θ
CELLS = 128
X = (np.arange(CELLS) + 0.5) / CELLS


@dataclass(frozen=True)
class Field:
    name: str
    bounds: FieldBounds
    values: Callable  # from points (n, terms) to one quantity (n,)


def _draw(random):
    """Return the number of terms, and the share of the mean that the modes can take away."""
    return round(np.exp(random.uniform(np.log(4), np.log(100)))), random.uniform(0.1, 0.9)


def _modes(random, family, terms):
    j = np.arange(1, terms + 1)[:, None]
    layers = np.floor(X * terms) == j - 1
    if family == "strong layers":
        return layers * 1.0
    if family == "no linear effect":  # waves with no mean, which is all that the flux sees at first
        wave = np.sin(2 * j * np.pi * X) if random.random() < 0.5 else np.cos(j * np.pi * X)
        return j ** -random.choice([0, random.uniform(0, 1)]) * wave
    if family == "equal":
        return layers * 1.0 if random.random() < 0.6 else np.sin(j * np.pi * X)
    if family == "slowly decaying":
        wave = np.sin if random.random() < 0.5 else np.cos
        return j ** -random.uniform(0.5, 2) * wave(j * np.pi * X)
    if family == "local":
        shape = random.integers(3)
        if shape == 0:
            return layers * random.uniform(0.2, 1, j.shape)
        if shape == 1:
            widths = random.uniform(0.02, 0.15, j.shape)
            return np.exp(-(((X - random.random(j.shape)) / widths) ** 2))
        width = 2.0 ** -np.floor(np.log2(j))  # hats, halved from level to level
        hats = np.maximum(1 - np.abs(2 * (X / width - (j - 1 / width)) - 1), 0)
        return width ** random.uniform(0.5, 1.5) * hats
    r = np.abs(X[:, None] - X) / np.exp(random.uniform(np.log(0.03), 0))
    values, vectors = np.linalg.eigh(np.exp(-r) * (1 + r * random.integers(2)))
    return (vectors * np.sqrt(np.abs(values))).T[::-1][:terms]


@contextmanager
def line(random, family, model):
    """Yield the flux under a unit drop, or ∫u or a value of u for −(a u′)′ = 1."""
    terms, strength = _draw(random)
    if family == "strong layers":
        terms, strength = random.integers(16, CELLS + 1), random.uniform(0.7, 0.95)
    modes = _modes(random, family, terms)
    modes = modes * strength / (LAWS[model].amplitude * np.abs(modes).sum(axis=0).max())
    quantity = "flux" if family in EVEN_FAMILIES else random.choice(["flux", "integral", "probe"])
    left = random.uniform(0.1, 0.9) > X
    weights = np.stack([X**0, X, X**2, left, left * X], axis=1) / CELLS

    def values(y):
        m0, m1, m2, p0, p1 = (1 / (1 + LAWS[model].theta(y) @ modes) @ weights).T
        return {"flux": 1 / m0, "integral": m2 - m1**2 / m0, "probe": p0 * m1 / m0 - p1}[quantity]

    sup = np.abs(modes).max(axis=1)
    bounds = FieldBounds(LAWS[model], 1 - strength, 1 + strength, sup, sup, sup)
    yield Field(f"1D {family}, {model}, {terms} terms, {quantity}", bounds, values)


@contextmanager
def square(random, family, model):
    """Yield ∫u, a value of u or the energy, for −∇·(a ∇u) = x₂ on 12 × 12 cells."""
    from puq_hpc.case.load import load_case
    from puq_hpc.parallel.communicators import make_communicators
    from puq_hpc.pipeline.loading import load_inputs, open_model

    terms, strength = _draw(random)
    size, side = strength / LAWS[model].amplitude, random.choice([2, 3, 4, 6])
    block = f"where(floor({side}*x1) + {side}*floor({side}*x2) == j - 1, {size}, 0)"
    if family == "equal":
        field = {"modes": block, "terms": side**2}
    elif family == "local":
        field = {"modes": f"{block} * (0.6 + 0.4*sin({random.uniform(1, 9)}*j))", "terms": side**2}
    elif family == "slowly decaying":
        decay = random.uniform(0.5, 2)
        size /= np.sum(np.arange(1, terms + 1) ** -decay)
        field = {"modes": f"{size} * j**-{decay} * sin(j*pi*x1) * sin(j*pi*x2)", "terms": terms}
    else:
        terms = min(terms, 40)
        field = {"covariance": "matern", "length": random.uniform(0.3, 1), "terms": terms}
        field["variance"] = strength**2 / (4 * terms)
    kinds = {"integral": "1", "point": random.uniform(0.2, 0.8, 2).tolist(), "energy": True}
    quantity = random.choice(list(kinds))
    tables = {
        "domain": {"shape": "square", "cells": 12},
        "field": {"model": model, "mean": "1", **field},
        "pde": {"source": "x2"},
        "quantities": {"g": {quantity: kinds[quantity]}},
    }
    with make_communicators() as comms, open_model(load_inputs(load_case(tables), comms)) as opened:

        def values(y):
            batches = np.split(y, range(opened.batch, len(y), opened.batch))
            return np.concatenate([opened.evaluate(batch).values[:, 0] for batch in batches])

        name = f"2D {family}, {model}, {opened.terms} terms, {quantity}"
        yield Field(name, opened.bounds, values)


def field(seed, number):
    """Open field `number`. Any 60 in a row take each family and model alike, 8 of them in 2D."""
    family = (FAMILIES + EVEN_FAMILIES)[number % 6]
    make = square if number % 5 == 4 and family in FAMILIES else line
    model = ("periodic", "affine")[number // 6 % 2]
    return make(np.random.default_rng([seed, number]), family, model)
