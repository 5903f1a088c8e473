"""Time a sample of the default solver against the best plain DOLFINx loop, on one core.

python benchmarks/solver.py [NAME ...]
"""

import statistics
import sys
import time
from collections.abc import Callable
from typing import Any

from timing import PAPER, RESULTS, print_table

# isort: split
import meshio
import numpy as np
from plain_loop import SOLVERS, plain_loop
from scipy.spatial import Delaunay

from puq_hpc.case.load import load_case
from puq_hpc.fields.models import theta
from puq_hpc.pde.discrete import discretise
from puq_hpc.sampling.team import make_team
from puq_hpc.studies.model import load_setting, open_model, problem_of

CUBE = {
    "domain.shape": "cube",
    "domain.cells": 47,
    "field.modes": "c * j**-beta * sin(j*pi*x1) * sin(j*pi*x2) * sin(j*pi*x3)",
    "quantities.probe.point": [0.375, 0.125, 0.5],
}
SQUARES = "floor(8*x1) + 8*floor(8*x2) == j - 1"
PROBLEMS: dict[str, dict[str, Any]] = {
    "paper": {},
    "unstructured": {"domain.mesh": str(RESULTS / "unstructured.msh")},
    "P2": {"domain.cells": 64, "domain.degree": 2},
    "3D": CUBE,
    "contrast 100, smooth": {"constants.c": 3.9},
    "contrast 100, jumps": {
        "field.mean": 1.01,
        "field.modes": f"where({SQUARES}, 0.99 * sqrt(6), 0)",
        "field.terms": 64,
    },
    "3D, factor over budget": CUBE | {"solver.memory": "1 GB"},
}


def write_unstructured(side: int = 128) -> None:
    """Write the Delaunay mesh of a grid whose inner nodes are moved at random."""
    nodes = np.mgrid[: side + 1, : side + 1].reshape(2, -1).T.astype(float)
    inner = ((nodes > 0) & (nodes < side)).all(axis=1)
    nodes[inner] += np.random.default_rng(0).uniform(-0.35, 0.35, nodes[inner].shape)
    RESULTS.mkdir(exist_ok=True)
    mesh = meshio.Mesh(nodes / side, [("triangle", Delaunay(nodes).simplices)])
    mesh.write(RESULTS / "unstructured.msh", "gmsh")


def seconds(work: Callable[[int], object], span: float) -> float:
    """Return the median time of work(0), work(1) …, over at least three calls and `span`."""
    times: list[float] = []
    while len(times) < 3 or sum(times) < span:
        began = time.perf_counter()
        work(len(times))
        times.append(time.perf_counter() - began)
    return statistics.median(times)


def compare(name: str) -> list[str]:
    """Return the table's row for one problem."""
    with make_team() as team:
        setting = load_setting(load_case(PAPER, PROBLEMS[name]), team)
        y = np.random.default_rng(1).uniform(-0.5, 0.5, (64, 16, setting.terms))
        with open_model(setting) as model:
            ours = seconds(lambda i: model.evaluate(y[i % 64]), 3) / 16
            found, engine, bounds = model.evaluate(y[0]).values, model.engine, model.bounds

        # The loop gets the same integrated modes, so both solve the same systems.
        discrete = discretise(problem_of(setting), team)
        modes = {j: table for j, table, _ in discrete.modes(range(1, setting.terms + 1))}
        tables = [discrete.mean, *(modes[j] for j in sorted(modes))]
        table, space = np.array(tables).reshape(len(tables), -1), discrete.space
        weights = np.array([item.weights for item in discrete.functionals])
        thetas, times = theta("periodic", y[0]), {}
        for solver, options in SOLVERS.items():
            if solver == "Cholesky" and space.data.dimension == 3:
                continue  # it has no dense kernels, and takes many times as long as MUMPS
            solve = plain_loop(space.V, space.coefficient, table, options)
            solve(thetas[0])
            times[solver] = seconds(lambda i, solve=solve: solve(thetas[i % 16]), 1.5)
            if solver == "MUMPS":
                checked = 16 if space.data.dimension == 2 else 3
                direct = np.array([weights @ solve(row) for row in thetas[:checked]])
    best = min(times, key=times.__getitem__)
    return [
        name,
        f"{engine.unknowns:,}",
        f"{bounds.a_max / bounds.a_min:.3g}",
        f"{engine.details['preconditioner']}, {engine.details['iterations']}",
        f"{1e3 * ours:.3g}",
        f"{1e3 * times[best]:.0f} ({best})",
        f"**{times[best] / ours:.1f}×**",
        f"{np.abs(found[: len(direct)] / direct - 1).max():.0e}",
    ]


if __name__ == "__main__":
    write_unstructured()
    header = ["problem", "unknowns", "a_max/a_min", "preconditioner, iterations", "ms a sample"]
    header += ["best loop, ms", "ratio", "off a direct solve"]
    print_table(header, map(compare, sys.argv[1:] or PROBLEMS))
