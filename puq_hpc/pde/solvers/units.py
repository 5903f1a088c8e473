"""The units in which the solvers work, so that no result depends on the user's."""

import math

from mpi4py import MPI

import numpy as np

from puq_hpc.pde.fem.discrete import Discrete


def matrix_scale(discrete: Discrete) -> float:
    """Return a factor that brings the matrix's smallest rows, of size a_min h^(d−2), to about 1.

    Single precision and PETSc's absolute tolerances need that. It is a power of 4, so neither it
    nor its root changes a digit.
    """
    mesh = discrete.space.data
    h = float(np.ptp(mesh.nodes, axis=0).max()) / len(mesh.cells) ** (1 / mesh.dimension)
    exponent = math.log2(discrete.bounds.unit) + (mesh.dimension - 2) * math.log2(h)
    return 4.0 ** -round(exponent / 2)


def datum_of(discrete: Discrete) -> float:
    """Return the least Dirichlet value, from which u is measured. Collective on the group."""
    boundary, group = discrete.boundary, discrete.space.comms.group
    return float(group.allreduce(boundary.start[boundary.fixed].min(initial=np.inf), op=MPI.MIN))
