"""Run a case file from Python, for several values of a constant.

python examples/run_case.py, or under mpiexec
"""

from pathlib import Path

from mpi4py import MPI

import puq_hpc

case = Path(__file__).with_name("paper.toml")
for c in (0.1, 0.5, 1.0):
    changes = {"constants.c": c, "domain.cells": 32, "rule.kind": "analytic", "rule.points": 1009}
    integral = puq_hpc.run(case, changes, comm=MPI.COMM_WORLD).quantities["integral"]
    if MPI.COMM_WORLD.rank == 0:
        print(f"c = {c}: mean {integral.mean:.13g}, variance {integral.variance:.7g}")
