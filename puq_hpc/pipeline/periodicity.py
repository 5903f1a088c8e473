"""Tell whether a user's function has period 1, from a few calls on opposite faces of the cube."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from puq_hpc.parallel.collective import collective_errors
from puq_hpc.parallel.communicators import Comm
from puq_hpc.rules.points.montecarlo import random_points
from puq_hpc.rules.searches import by_size
from puq_hpc.support.errors import SolveError
from puq_hpc.support.types import Floats

_PAIRS = 4
_EDGE = 0.5 - 2.0**-30  # just inside, since a function may be singular on a face
_JUMP = 1e-4  # of the spread of the values
_NOISE = 1e-9  # of their size: what an iterative solver in the function may leave


def jumps(evaluate: Callable[[Floats], Floats], sizes: Floats, comm: Comm) -> list[bool]:
    """Return for each of the function's values whether it differs across the faces. Collective.

    Each pair of points crosses the faces of half of the parameters. The halves vary, so that the
    jumps of two large parameters cannot cancel in all of them.
    """
    inside = random_points(len(sizes), range(_PAIRS), seed=0, copy=0, offset=0.5)
    rank = np.argsort(by_size(sizes))
    crossing = np.array([rank >> bit & 1 == side for bit in (0, 1) for side in (0, 1)])
    face = np.copysign(_EDGE, inside)
    points = np.vstack([np.where(crossing, face, inside), np.where(crossing, -face, inside)])
    mine = {}
    with collective_errors(comm):
        for row in range(comm.rank, len(points), comm.size):
            with suppress(SolveError):  # the run itself names a sample that fails
                mine[row] = evaluate(points[row : row + 1])[0]
    found = {row: value for part in comm.allgather(mine) for row, value in part.items()}
    pairs = [(found[k], found[k + _PAIRS]) for k in range(_PAIRS) if {k, k + _PAIRS} <= set(found)]
    if not pairs:
        return []
    values = np.array(pairs)
    with np.errstate(invalid="ignore", over="ignore"):
        allowed = _JUMP * np.ptp(values, axis=(0, 1)) + _NOISE * np.abs(values).max(axis=(0, 1))
        return list(map(bool, np.abs(values[:, 0] - values[:, 1]).max(axis=0) > allowed))
