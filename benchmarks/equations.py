"""Time a sample of a random domain against the best plain DOLFINx loop, on one core.

python benchmarks/equations.py [CELLS]    the cost of a sample, on 128 × 128 cells by default
python benchmarks/equations.py --order    how the mean converges with the number of points

The plain loop moves the mesh's nodes by a table of the modes, which is the least work that DOLFINx
can do. Its cells stay straight, so it differs from our result by the order of the mesh's error.
"""

import sys
from collections.abc import Callable, Mapping
from typing import Any

from timing import print_table

# isort: split
from mpi4py import MPI

import dolfinx
import dolfinx.fem.petsc
import numpy as np
import ufl
from plain_loop import PREFIXES, SOLVERS
from solver import seconds

import puq_hpc
from puq_hpc.case.load import load_case
from puq_hpc.parallel.communicators import make_communicators
from puq_hpc.pipeline.loading import load_inputs, open_model

ROUNDS = 11


def rough_wall(cells: int, terms: int) -> dict[str, Any]:
    """Return −Δu = x₂ below a wall whose modes fall like j⁻³."""
    modes = ["0", "0.3 * j^-3 * x2 * cos(j*pi*x1)"]
    return {
        "domain": {"shape": "square", "cells": cells, "modes": modes, "terms": terms},
        "field": {"mean": 1},
        "pde": {"source": "x2"},
        "quantities": {"integral": {"integral": 1}},
    }


def moving_loop(cells: int, terms: int, options: Mapping) -> Callable[[np.ndarray], float]:
    """Return the map from Θ to ∫u on the `rough_wall`."""
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, cells, cells)
    V, x = dolfinx.fem.functionspace(mesh, ("Lagrange", 1)), mesh.geometry.x
    u, v, j = ufl.TrialFunction(V), ufl.TestFunction(V), np.arange(1.0, terms + 1)[:, None]
    heights, table = x[:, 1].copy(), 0.3 * j**-3 * x[:, 1] * np.cos(j * np.pi * x[:, 0])
    mesh.topology.create_connectivity(1, 2)
    fixed = dolfinx.fem.locate_dofs_topological(
        V, 1, dolfinx.mesh.exterior_facet_indices(mesh.topology)
    )
    problem = dolfinx.fem.petsc.LinearProblem(
        ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx,
        ufl.SpatialCoordinate(mesh)[1] * v * ufl.dx,
        bcs=[dolfinx.fem.dirichletbc(0.0, fixed, V)],
        petsc_options_prefix=next(PREFIXES),
        petsc_options={"ksp_type": "preonly", "ksp_error_if_not_converged": True, **options},
    )
    integral = dolfinx.fem.form(problem.u * ufl.dx)

    def solve(theta: np.ndarray) -> float:
        x[:, 1] = heights + theta @ table
        problem.solve()
        return dolfinx.fem.assemble_scalar(integral)

    return solve


def compare(cells: int, terms: int) -> list[str]:
    """Return the table's row for one number of modes."""
    y = np.random.default_rng(1).uniform(-0.5, 0.5, (64, 16, terms))
    with (
        make_communicators() as comms,
        open_model(load_inputs(load_case(rough_wall(cells, terms)), comms)) as model,
    ):
        thetas, found = model.inputs.theta(y[0]), model.evaluate(y[0]).values[:, 0]
        loops = {name: moving_loop(cells, terms, options) for name, options in SOLVERS.items()}
        direct, *_ = [[solve(row) for row in thetas[:4]] for solve in loops.values()]  # warms each
        best = min(loops, key=lambda name: seconds(lambda i: loops[name](thetas[i % 16])))
        rounds = [  # in turns, so that whatever else loads the machine meets both alike
            (
                seconds(lambda i: model.evaluate(y[i % 64])) / 16,
                seconds(lambda i: loops[best](thetas[i % 16])),
            )
            for _ in range(ROUNDS)
        ]
        settings, modelled = model.solver_details.settings, model.sample_cost
    (ours, plain), ratios = np.median(rounds, axis=0), [theirs / mine for mine, theirs in rounds]
    return [
        str(terms),
        f"{settings['preconditioner']}, {settings['iterations']}",
        f"{1e3 * ours:.3g} ({1e3 * (modelled[0] + terms * modelled[1]):.2g})",
        f"{1e3 * plain:.0f} ({best})",
        f"**{np.median(ratios):.1f}×** ({min(ratios):.0f} to {max(ratios):.0f})",
        f"{np.abs(found[:4] / direct - 1).max():.0e}",
    ]


def order(cells: int = 8, terms: int = 50, counts: tuple[int, ...] = (17, 67, 257, 1021)) -> None:
    """Print the error of the default rule's mean, against that of a much larger rule."""

    def mean(points: int) -> float:
        case = rough_wall(cells, terms) | {"rule": {"points": points}}
        return puq_hpc.run(case).quantities["integral"].mean

    best = mean(16 * counts[-1] + 3)
    errors = [abs(mean(points) / best - 1) for points in counts]
    print_table(
        ["n", "relative error"], ((n, f"{e:.1e}") for n, e in zip(counts, errors, strict=True))
    )
    print(f"Order {-np.polyfit(np.log(counts), np.log(errors), 1)[0]:.1f}.")


if __name__ == "__main__" and sys.argv[1:] == ["--order"]:
    order()
elif __name__ == "__main__":
    header = ["modes", "preconditioner, iterations", "ms a sample (modelled)", "best loop, ms"]
    side = int(sys.argv[1]) if sys.argv[1:] else 128
    print_table([*header, "ratio", "off the loop"], (compare(side, terms) for terms in (50, 100)))
