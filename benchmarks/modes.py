"""The cost of a field's modes: expressions against plain NumPy, and Karhunen–Loève on large meshes.

python benchmarks/modes.py [--quick]
"""

import argparse
import resource
import time

import numpy as np

from puq_hpc.case.load import load_case
from puq_hpc.expressions.formulas import formula
from puq_hpc.mesh.geometry import mesh_quadrature
from puq_hpc.mesh.shapes import unit_mesh
from puq_hpc.parallel.communicators import world
from puq_hpc.pipeline.modes.expansion import field_modes

CHUNK = 65536


def plain(x):
    return lambda j: j**-2.0 * np.sin(j * np.pi * x[0]) * np.sin(j * np.pi * x[1])


def tabulate(bind, x):
    start = time.process_time()
    for first in range(0, x.shape[1], CHUNK):
        values = bind(x[:, first : first + CHUNK])
        for j in range(1, 101):
            values(j)
    return time.process_time() - start


def expressions(cells):
    points = mesh_quadrature(unit_mesh(2, cells), 8)[0]
    grid = np.vstack([points.T, np.zeros(len(points))])
    modes = formula("j**-2 * sin(j*pi*x1) * sin(j*pi*x2)", "modes")
    modes.bind(grid[:, :8])(1)  # compiles the kernels
    print("| the paper's 100 modes | million values | seconds | NumPy's seconds | ratio |")
    print("| --- | --- | --- | --- | --- |")
    scattered = np.random.default_rng(0).uniform(size=grid.shape)
    for name, x in (("structured mesh", grid), ("scattered points", scattered)):
        ours, theirs = tabulate(modes.bind, x), tabulate(plain, x)
        cost = f"{ours:.2f} | {theirs:.2f} | {theirs / ours:.1f}"
        print(f"| {name} | {len(points) / 1e4:.0f} | {cost} |")


def expansion(shape, cells, covariance, terms, length=0.2):
    field = {"mean": 1, "covariance": covariance, "variance": 1, "length": length, "terms": terms}
    tables = {"domain": {"shape": shape, "cells": cells}, "field": field, "pde": {"source": 1}}
    case = load_case(tables | {"quantities": {"total": {"integral": 1}}})
    mesh = unit_mesh(case.domain.source.dimension, cells)
    start = time.process_time()
    modes = field_modes(case, mesh, world())
    solved = time.process_time()
    modes.on(mesh, 0)
    seconds = f"{solved - start:.1f} | {time.process_time() - solved:.1f}"
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(
        f"| {shape} | {len(mesh.nodes):,} | {covariance}, {length} | {terms} "
        f"| {modes.details.share:.3f} "
        f"| {modes.details.eigenvalue_error:.0e} | {seconds} | {peak:.1f} |"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small sizes only")
    quick = parser.parse_args().quick
    expressions(32 if quick else 128)
    print(
        "\n| domain | nodes | covariance, length | terms | share | eigenvalue error "
        "| seconds to solve | seconds at the nodes | peak GB so far |"
    )
    print("| --- " * 9 + "|")
    expansion("square", 64, "matern", 20)
    if not quick:
        expansion("square", 128, "exponential", 1000, length=0.1)
        expansion("square", 316, "exponential", 100)
        expansion("cube", 46, "exponential", 100)
        expansion("square", 1000, "matern", 100)


if __name__ == "__main__":
    main()
