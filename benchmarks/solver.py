"""Time a sample of the default solver against the best plain DOLFINx loop, on one core.

An expert's loop, CG with the mean field's factor, is timed in the same turns.

python benchmarks/solver.py [NAME ...]
python benchmarks/solver.py --tails [SOLVES]    the rough flow cell, whose solves must not fail
"""

import statistics
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from timing import PAPER, RESULTS, print_table

# isort: split
import meshio
import numpy as np
from plain_loop import EXPERTS, SOLVERS, plain_flow_loop, plain_loop
from scipy.spatial import Delaunay

from puq_hpc.case.load import load_case
from puq_hpc.parallel.communicators import make_communicators
from puq_hpc.pde.fem.discrete import discretise
from puq_hpc.pde.model import PdeModel
from puq_hpc.pipeline.loading import LoadedCase, load_inputs, open_model, problem_of

ROUNDS = 21
CUBE = {
    "domain.shape": "cube",
    "domain.cells": 47,
    "field.modes": "c * j**-beta * sin(j*pi*x1) * sin(j*pi*x2) * sin(j*pi*x3)",
    "quantities.probe.point": [0.375, 0.125, 0.5],
}
SQUARES = "floor(8*x1) + 8*floor(8*x2) == j - 1"
TENSOR = [[2.0, 0.5], [0.5, 1.0]]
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
    "3D, multigrid": CUBE | {"solver.preconditioner": "multigrid"},
    "tensor": {"field.tensor": TENSOR},
    "reaction": {"pde.reaction": 10},
    "Robin": {"pde.robin": {"transfer": 3, "value": 0}},
}
TERMS: dict[str, dict[str, Any]] = {  # the same, as the plain loop takes them
    "tensor": {"tensor": TENSOR},
    "reaction": {"reaction": 10.0},
    "Robin": {"transfer": 3.0},
}
FLOW_CELL = {
    "domain": {"shape": "square", "cells": 128},
    "field": {"model": "lognormal", "median": 1, "variance": 1, "length": 0.3},
    "pde": {"source": 0, "dirichlet": {"left": 1, "right": 0}},
    "quantities": {"head": {"point": [0.25, 0.25]}, "K": {"flux": "right"}},
}
ROUGH = {"field.covariance": "exponential", "field.length": 0.1, "field.variance": 3}
FLOW_CELLS: dict[str, dict[str, Any]] = {
    "lognormal": {"field.covariance": "matern", "field.terms": 100},
    "lognormal, rough": ROUGH | {"field.terms": 1000},
}

type Loops = dict[str, Callable[[np.ndarray], np.ndarray]]


def write_unstructured(side: int = 128, path: Path = RESULTS / "unstructured.msh") -> None:
    """Write the Delaunay mesh of a grid whose inner nodes are moved at random."""
    nodes = np.mgrid[: side + 1, : side + 1].reshape(2, -1).T.astype(float)
    inner = ((nodes > 0) & (nodes < side)).all(axis=1)
    nodes[inner] += np.random.default_rng(0).uniform(-0.35, 0.35, nodes[inner].shape)
    RESULTS.mkdir(exist_ok=True)
    mesh = meshio.Mesh(nodes / side, [("triangle", Delaunay(nodes).simplices)])
    mesh.write(path, "gmsh")


def seconds(work: Callable[[int], object]) -> float:
    """Return the median CPU time of work(0), work(1) …, over a quarter of a second or one call."""
    times: list[float] = []
    while sum(times) < 0.25:
        began = time.process_time()
        work(len(times))
        times.append(time.process_time() - began)
    return statistics.median(times)


def loops_for(
    loaded: LoadedCase, solvers: dict[str, dict] = SOLVERS, **terms: Any
) -> tuple[Loops, np.ndarray]:
    """Return the plain loops and the quantities' weights. They get our integrated modes."""
    discrete = discretise(problem_of(loaded), loaded.comms)
    modes = {j: table.copy() for j, table, _ in discrete.modes(range(1, loaded.terms + 1))}
    tables = [discrete.mean, *(modes[j] for j in sorted(modes))]
    table, space = np.array(tables).reshape(len(tables), -1), discrete.space
    a = space.polynomials(space.coefficient_degree)
    loops = {
        name: plain_loop(space.V, a, table, options, **terms)
        for name, options in solvers.items()
        if name != "Cholesky" or space.data.dimension < 3  # it has no dense kernels
    }
    return loops, np.array([item.weights for item in discrete.functionals])


def flow_loops_for(
    loaded: LoadedCase, solvers: dict[str, dict] = SOLVERS
) -> tuple[Loops, np.ndarray]:
    """Return the plain loops and the head's weights. They get our modes and our rule's degree."""
    discrete = discretise(problem := problem_of(loaded), loaded.comms)
    space, node = discrete.space, np.empty(discrete.space.size, dtype=int)
    node[space.dofs] = space.data.cells[space.cells]
    modes = np.ascontiguousarray(problem.modes.values[:, node])
    loops = {
        name: plain_flow_loop(space.V, modes, discrete.rule.degree, options)
        for name, options in solvers.items()
    }
    return loops, discrete.functionals[0].weights[None]


def contrast(model: PdeModel) -> str:
    """Return a_max/a_min."""
    bounds = model.bounds
    return f"{bounds.a_max / bounds.a_min:.3g}" if bounds.a_min else "unbounded"


def tails(count: int = 10_000) -> None:
    """Solve the rough flow cell, and compare some samples, the most extreme too, with MUMPS."""
    with make_communicators() as comms:
        loaded = load_inputs(load_case(FLOW_CELL, FLOW_CELLS["lognormal, rough"]), comms)
        (loops, weights), rng = flow_loops_for(loaded), np.random.default_rng(2)
        y = rng.uniform(-0.5, 0.5, (-(-count // 16) * 16, loaded.terms))
        y[:8, :4] = rng.choice([-0.5, 0.5], (8, 4))  # Θ = ±8.2 in the leading terms
        with open_model(loaded) as model:
            found = np.vstack([model.evaluate(part).values for part in np.split(y, len(y) // 16)])
            rows = [*range(16), found[:, 1].argmin(), found[:, 1].argmax()]
            direct = [weights @ loops["MUMPS"](row) for row in model.bounds.law.theta(y[rows])]
    print(
        f"{len(y):,} solves, and none failed. K lay between {found[:, 1].min():.2g} and "
        f"{found[:, 1].max():.2g}. The head is within {np.abs(found[rows, :1] - direct).max():.0e} "
        "of a direct solve."
    )


def fastest(loops: Loops, thetas: np.ndarray) -> str:
    """Return the name of the fastest loop."""
    times = {}
    for name, solve in loops.items():
        solve(thetas[0])
        times[name] = min(seconds(lambda i, f=solve: f(thetas[i % 16])) for _ in range(2))
    return min(times, key=times.__getitem__)


def compare(name: str) -> list[str]:
    """Return the table's row for one problem."""
    case, make_loops = (FLOW_CELL, flow_loops_for) if name in FLOW_CELLS else (PAPER, loops_for)
    with make_communicators() as comms:
        loaded = load_inputs(load_case(case, (PROBLEMS | FLOW_CELLS)[name]), comms)
        y = np.random.default_rng(1).uniform(-0.5, 0.5, (64, 16, loaded.terms))
        thetas = loaded.case.field.law.theta(y[0])
        loops, weights = make_loops(loaded, SOLVERS, **TERMS.get(name, {}))
        experts, _ = make_loops(loaded, EXPERTS, **TERMS.get(name, {}))
        with open_model(loaded) as model:
            found, engine = model.evaluate(y[0]).values[:, : len(weights)], model.solver
            best, expert = fastest(loops, thetas), fastest(experts, thetas)
            direct, theirs = (
                np.array([weights @ f(row) for row in thetas[: 3 if "3D" in name else 16]])
                for f in (loops["MUMPS"], experts[expert])
            )
            # In turns, so that whatever else loads the machine meets all alike.
            rounds = np.array(
                [
                    (
                        seconds(lambda i: model.evaluate(y[i % 64])) / 16,
                        seconds(lambda i: loops[best](thetas[i % 16])),
                        seconds(lambda i: experts[expert](thetas[i % 16])),
                    )
                    for _ in range(ROUNDS)
                ]
            )

    def against(column: int, label: str) -> list[str]:
        ratios = rounds[:, column] / rounds[:, 0]
        return [
            f"{1e3 * np.median(rounds[:, column]):.3g} ({label})",
            f"**{np.median(ratios):.1f}×** ({min(ratios):.0f} to {max(ratios):.0f})",
        ]

    return [
        name,
        f"{engine.unknowns:,}",
        contrast(model),
        f"{engine.details.settings['preconditioner']}, {engine.details.settings['iterations']}",
        f"{1e3 * np.median(rounds[:, 0]):.3g}",
        *against(1, best),
        *against(2, expert),
        ", ".join(f"{np.abs(v[: len(direct)] / direct - 1).max():.0e}" for v in (found, theirs)),
    ]


if __name__ == "__main__" and sys.argv[1:2] == ["--tails"]:
    tails(*map(int, sys.argv[2:]))
elif __name__ == "__main__":
    write_unstructured()
    header = ["problem", "unknowns", "a_max/a_min", "preconditioner, iterations", "ms a sample"]
    header += ["best loop, ms", "ratio", "expert's loop, ms", "ratio"]
    header += ["off a direct solve: ours, the expert's"]
    print_table(header, map(compare, sys.argv[1:] or PROBLEMS | FLOW_CELLS))
