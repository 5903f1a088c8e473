"""The size of a flux's correction where two Dirichlet parts meet, for the cubature bound."""

import math

import numpy as np
import ufl

from puq_hpc.pde.fem.discrete import Discrete
from puq_hpc.pde.fem.quantities import Outflow
from puq_hpc.pde.fem.space import assemble_vector, fill
from puq_hpc.pde.fem.terms.term import Entries, assemble_entries
from puq_hpc.pde.solvers.sensitivity import FluxTerms
from puq_hpc.support.types import Floats, Ints


def junction_rows(discrete: Discrete, flux: Outflow, projections: Floats) -> Floats:
    """Return a flux's correction on its support, for each projected coefficient. Collective."""
    space, rows = discrete.space, np.zeros((len(projections), len(flux.support)))
    for j in range(len(rows) if space.anywhere(len(flux.cells)) else 0):
        fill(space.coefficient, projections[j])
        rows[j] = assemble_vector(flux.form)[flux.support]
    return rows


def flux_terms(discrete: Discrete, flux: Outflow, rows: Floats, ratios: Floats) -> FluxTerms:
    """Return a flux with the sizes of its correction. Collective.

    `rows` are the correction on `flux.support`, for the mean and each mode; `ratios` are the β_j.
    With the mean's row alone, the modes' part is left at 0: it serves only the cubature bound.
    """
    space, junction = discrete.space, np.zeros(discrete.space.size)
    junction[flux.support] = rows[0]
    norm = ratio = 0.0
    if space.anywhere(len(flux.cells)):
        norms = _dual_norms(discrete, flux, rows)
        norm = float(norms[0])
        if len(rows) > 1:
            seen = ratios > 0  # a mode that vanishes at the quadrature points has no projection
            largest = (norms[1:][seen] / ratios[seen]).max(initial=0)
            ratio = discrete.bounds.law.amplitude * float(largest)
    centre = discrete.problem.centre
    given = float(flux.offset.one(centre)[0]), space.summed(flux.surface.one(centre))
    return FluxTerms(*given, flux.lift, space.summed(junction), norm, ratio)


def _dual_norms(discrete: Discrete, flux: Outflow, rows: Floats) -> Floats:
    """Return sup |k·v|/‖v‖ for each row k, with the mean field's energy on the flux's cells alone.

    That energy is at most the whole, and k vanishes on its null space: the constants on each
    connected piece. So one dof of each piece can be held at zero.
    """
    from scipy.sparse import coo_array, csgraph, linalg

    space = discrete.space
    numbers = space.V.dofmap.index_map.local_to_global(np.arange(space.size, dtype=np.int32))
    row, column, value = _entries(discrete, flux.cells)
    own = numbers[row], numbers[column], value, numbers[flux.support], rows.T
    gathered = zip(*space.comms.group.allgather(own), strict=True)
    row, column, value, support, loads = map(np.concatenate, gathered)
    dofs, place = np.unique(support, return_inverse=True)
    entries = np.searchsorted(dofs, row), np.searchsorted(dofs, column)
    matrix = coo_array((value, entries), shape=(len(dofs), len(dofs))).tocsc()
    k = np.zeros((len(dofs), len(rows)))
    np.add.at(k, place, loads)
    pieces = csgraph.connected_components(matrix, directed=False)[1]
    stiffest = np.argsort(-matrix.diagonal(), kind="stable")
    free = np.delete(stiffest, np.unique(pieces[stiffest], return_index=True)[1])
    try:
        solved = linalg.splu(matrix[free][:, free].tocsc()).solve(k[free])
    except RuntimeError:  # singular
        return np.full(len(rows), math.inf)
    return np.sqrt(np.abs((k[free] * solved).sum(axis=0)))


def _entries(discrete: Discrete, cells: Ints) -> Entries:
    """Return the rows, columns and values of the mean field's matrix on some local cells."""
    space = discrete.space
    form = space.compile(space.energy(ufl.TrialFunction(space.V), ufl.TestFunction(space.V), cells))
    fill(space.coefficient, discrete.coefficient)
    return assemble_entries(form)
