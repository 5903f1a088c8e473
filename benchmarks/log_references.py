"""The logarithmic models against values that come from elsewhere.

python benchmarks/log_references.py [--quick]

The flow cell's values are from one spectral element of degree 16, and the rod's from closed forms.
The L-shaped domain is problem 2 of Bespalov, Silvester and Xu's Adaptive ML-SCFEM; its values are
from that toolbox's logs, and hold 2 to 3 digits.
"""

import math
import sys
from collections.abc import Iterator

from timing import RESULTS, print_table

# isort: split
import meshio
import numpy as np
from scipy.optimize import brentq

import puq_hpc
from puq_hpc.case.load import load_case
from puq_hpc.mesh.shapes import unit_mesh
from puq_hpc.parallel.communicators import make_communicators
from puq_hpc.pipeline.loading import load_inputs, open_model

QUICK = "--quick" in sys.argv
FLOW_CELL = {  # the mean and the variance
    "K": (1.00657478122, 0.01377622578),
    "log K": (0.0, 0.01304143611),
    "u(1/4, 1/4)": (0.741266247272, 0.01179847914),
}
ROD = {
    "lognormal": {"u(1)": (1.62048029676, 1.551409041), "∫u": (0.810240148381, 0.4585442179)},
    "logperiodic": {"u(1)": (1.59317860823, 0.9534648839), "∫u": (0.796589304113, 0.2923845623)},
}
L_SHAPE = {0.5: (0.055829, 0.010663), 1.5: (0.063238, 0.036804)}

type Row = list[str]


def row(problem: str, what: str, found: float, known: float, error: float | None = None) -> Row:
    """Return a row of the table."""
    standard = "" if error is None else f"{error:.0e}"
    return [problem, what, f"{found:.12g}", f"{known:.12g}", f"{found - known:.0e}", standard]


def exponential_modes(count: int, length: float, half: float) -> list[tuple[float, float, float]]:
    """Return √λ φ = size · cos(w x − phase) for exp(−|x − y|/length) on (−half, half)."""
    modes = []
    for k in range(count):
        phase = k * math.pi / 2  # cosines and sines take turns

        def miss(w: float, phase: float = phase) -> float:
            return w * half - phase - math.atan2(1, w * length)

        w = brentq(miss, 0, (phase + 2) / half, xtol=1e-15)
        norm = half + (-1) ** k * math.sin(2 * w * half) / (2 * w)
        modes.append((math.sqrt(2 * length / (1 + (w * length) ** 2) / norm), w, phase))
    return modes


def written(modes: list[tuple[float, float, float]], x: str) -> list[str]:
    """Return those modes as expressions."""
    return [f"{size!r} * cos({w!r} * {x} - {phase!r})" for size, w, phase in modes]


def flow_cell() -> Iterator[Row]:
    """Yield the moments by a Gauss–Hermite rule, with cubic elements."""
    modes = ["0.5*cos(pi*x1)", "0.5*cos(pi*x2)", "0.4*cos(pi*x1)*cos(pi*x2)"]
    case = {
        "domain": {"shape": "square", "cells": 8 if QUICK else 32, "degree": 3},
        "field": {"model": "lognormal", "median": 1, "modes": modes},
        "pde": {"source": 0, "dirichlet": {"left": 1, "right": 0}},
        "quantities": {"K": {"flux": "right"}, "head": {"point": [0.25, 0.25]}},
    }
    nodes, weights = np.polynomial.hermite_e.hermegauss(12)
    grid = np.indices([len(nodes)] * 3).reshape(3, -1).T
    weights = (weights / weights.sum())[grid].prod(axis=1)
    with make_communicators() as comms, open_model(load_inputs(load_case(case), comms)) as model:
        batches = np.split(nodes[grid], len(grid) // model.batch)
        K, head = np.vstack([model.solver.solve(part).values for part in batches]).T
    for values, (name, known) in zip((K, np.log(K), head), FLOW_CELL.items(), strict=True):
        yield row("flow cell", f"E {name}", mean := weights @ values, known[0])
        yield row("flow cell", f"Var {name}", weights @ (values - mean) ** 2, known[1])


def rod(law: str) -> Iterator[Row]:
    """Yield the moments for 20 modes of an exponential covariance, with u(0) = 0, a u′(1) = 1."""
    pairs = exponential_modes(20, 0.3, 0.5)
    case = {
        "domain": {"shape": "interval", "cells": 512, "degree": 3},
        "field": {
            "model": law,
            "median": 1,
            "modes": written(pairs, "(x1 - 0.5)"),
        },
        "pde": {"source": 0, "dirichlet": {"left": 0}, "neumann": {"right": 1}},
        "quantities": {"end": {"point": [1.0]}, "integral": {"integral": 1}},
        "rule": {"points": 2**10 if QUICK else 2**17, "shifts": 8},
    }
    found = puq_hpc.run(case).quantities.values()
    for statistics, (name, known) in zip(found, ROD[law].items(), strict=True):
        yield row(f"rod, {law}", f"E {name}", statistics.mean, known[0], statistics.standard_error)
        yield row(f"rod, {law}", f"Var {name}", statistics.variance, known[1])
    # No rule in 20 dimensions reaches all the digits, but each sample can, and so can the modes.
    x, weights = np.polynomial.legendre.leggauss(200)
    modes = np.array([size * np.cos(w * x / 2 - phase) for size, w, phase in pairs])
    with make_communicators() as comms, open_model(load_inputs(load_case(case), comms)) as model:
        y = np.random.default_rng(0).uniform(-0.5, 0.5, (model.batch, len(pairs)))
        exact = np.exp(-model.bounds.law.theta(y) @ modes) @ weights / 2
        ends = model.evaluate(y).values[:, 0]
    worst = np.abs(ends - exact).argmax()
    yield row(f"rod, {law}", "the worst sample's u(1), against ∫1/a", ends[worst], exact[worst])
    factors = np.exp(modes**2 / 2) if law == "lognormal" else np.i0(2**0.5 * modes)
    mean = factors.prod(axis=0) @ weights / 2
    yield row(f"rod, {law}", "E ∫1/a for these modes", mean, ROD[law]["u(1)"][0])


def l_shape(sigma: float) -> Iterator[Row]:
    """Yield the largest mean and deviation of u on (−1, 1)² less (−1, 0]²."""
    square = unit_mesh(2, 16 if QUICK else 96, False)
    nodes = 2 * square.nodes - 1
    cells = square.cells[(nodes[square.cells].mean(axis=1) > 0).any(axis=1)]
    RESULTS.mkdir(exist_ok=True)
    meshio.Mesh(nodes, [("triangle", cells)]).write(RESULTS / "l_shape.msh", "gmsh")
    x, y = (written(exponential_modes(3, 1, 1), axis) for axis in ("x1", "x2"))
    pairs = (0, 0), (0, 1), (1, 0), (0, 2)
    modes = [f"{sigma} / sqrt(3) * {x[i]} * {y[j]}" for i, j in pairs]  # Θ is √3 times their Y
    case = {
        "domain": {"mesh": str(RESULTS / "l_shape.msh"), "degree": 2},
        "field": {"model": "loguniform", "median": math.e, "modes": modes},
        "pde": {"source": 1},
        "quantities": {"integral": {"integral": 1}},
        "rule": {"points": 2**8 if QUICK else 2**10, "shifts": 2},
        "output": {"fields": True},
    }
    fields, name = puq_hpc.run(case).fields, f"L shape, σ = {sigma}"
    yield row(name, "largest mean", fields.mean.max(), L_SHAPE[sigma][0])
    yield row(name, "largest deviation", fields.deviation.max(), L_SHAPE[sigma][1])


if __name__ == "__main__":
    parts = [flow_cell(), *map(rod, ROD), *map(l_shape, L_SHAPE)]
    header = ["problem", "value", "found", "known", "difference", "standard error"]
    print_table(header, (line for part in parts for line in part))
