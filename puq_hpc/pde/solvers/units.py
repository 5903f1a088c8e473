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
    h *= discrete.pullback.stretch.scale if discrete.pullback else 1
    exponent = math.log2(discrete.unit) + (mesh.dimension - 2) * math.log2(h)
    return 4.0 ** -round(exponent / 2)


def datum_of(discrete: Discrete) -> float:
    """Return the level from which u is measured. Collective on the group.

    It is the least Dirichlet value. With none, it is the constant at which the reaction and Robin
    terms balance the load, and from which u differs little if they are weak.
    """
    space, boundary = discrete.space, discrete.boundary
    least = space.comms.group.allreduce(
        boundary.start[boundary.fixed].min(initial=np.inf), op=MPI.MIN
    )
    if math.isfinite(least):
        return float(least)
    return float(space.total(discrete.load.sum()) / space.total(discrete.mass.sum()))
