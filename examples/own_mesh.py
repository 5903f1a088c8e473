"""Give a DOLFINx mesh and Python functions in place of a mesh file and expressions.

python examples/own_mesh.py, or under mpiexec
"""

from mpi4py import MPI

import numpy as np
from dolfinx import mesh

import puq_hpc


def mode(x, j):
    """Return ψ_j at the points x, of shape (3, n): layers along the flow."""
    return np.cos(j * np.pi * x[1]) / j**2


channel = mesh.create_rectangle(MPI.COMM_WORLD, [(0, 0), (2, 1)], (24, 12))
result = puq_hpc.run(
    {
        "domain": {"mesh": channel, "degree": 2},
        "field": {"mean": lambda x: 2 + x[1], "modes": mode, "terms": 20},
        "pde": {
            "source": 0,
            "dirichlet": [
                {"where": lambda x: np.isclose(x[0], 0), "value": 1},
                {"where": lambda x: np.isclose(x[0], 2), "value": 0},
            ],
        },
        "quantities": {"outflow": {"flux": True, "where": lambda x: np.isclose(x[0], 2)}},
        "rule": {"kind": "analytic", "points": 127},
    }
)
if MPI.COMM_WORLD.rank == 0:  # the outflow is half the mean of a, to which no mode adds
    print(f"outflow {result.quantities['outflow'].mean:.12f}")
