"""Tell a feature that is narrower than a cell from a jump that merely runs through cells."""

import numpy as np

from puq_hpc.mesh.cells import reference_nodes
from puq_hpc.mesh.geometry import placed
from puq_hpc.mesh.topology import around
from puq_hpc.pde.fem.cell_functions import CellFunction
from puq_hpc.pde.fem.subcell.cuts import Cut
from puq_hpc.support.types import Floats, Ints

_NOTABLE = 0.02  # of the function's size nearby


def narrow_place(function: CellFunction, j: int, cut: Cut) -> Floats | None:
    """Return a point of function j's most marked narrow feature, if it has one."""
    mesh, cells = function.mesh, cut.rows
    if not len(cells):
        return None
    for _ in range(2):
        touched = np.zeros(len(mesh.nodes), dtype=bool)
        touched[mesh.cells[cells]] = True
        cells = np.flatnonzero(touched[mesh.cells].any(axis=1))
    centre = reference_nodes(mesh.cell, 1).mean(axis=0, keepdims=True)
    averages = np.array(function.bind(cells, centre)(j)[:, 0])
    found = narrow_extreme(mesh.cells[cells], averages, np.searchsorted(cells, cut.rows), cut)
    if found is None:
        return None
    return placed(mesh, cut.rows[[found[0]]], cut.extremes[found][None, None])[0, 0]


def narrow_extreme(nodes: Ints, averages: Floats, rows: Ints, cut: Cut) -> tuple[int, int] | None:
    """Return the row and the side in `cut.extremes` of a value that no average nearby comes near.

    `nodes` and `averages` are those of the cut's entities, at `rows`, and of their neighbours.
    """
    averages[rows] = cut.average
    least, most = -around(nodes, -averages, 2)[rows], around(nodes, averages, 2)[rows]
    beyond = np.stack([least - cut.low, cut.high - most], axis=1)
    usual = np.maximum(most - least, _NOTABLE * np.maximum(-least, most))
    beyond[beyond <= usual[:, None]] = 0
    row, side = np.unravel_index(beyond.argmax(), beyond.shape)
    return (int(row), int(side)) if beyond.any() else None
