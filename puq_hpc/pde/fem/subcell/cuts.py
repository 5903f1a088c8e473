"""A function's integrals and extremes on the cells or facets in which it is not resolved."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from puq_hpc.expressions.enclosure import always_resolved
from puq_hpc.mesh.cells import reference_nodes
from puq_hpc.mesh.data import CellType
from puq_hpc.pde.fem.cell_functions import CellFunction
from puq_hpc.pde.fem.quadrature import legendre, polynomials_at
from puq_hpc.pde.fem.subcell.search import CellSearch, enclose_within
from puq_hpc.pde.fem.subcell.subdivision import Subdivision
from puq_hpc.support.types import Floats, Ints

_WITNESSES = 2048
_SPIKE = 1e6  # the height that a spike of unknown width is given, beside its part in the average

type Integrands = Callable[[Ints, Floats, Floats], Sequence[Floats]]
"""Further functions to average, from the cells, the reference points and the function's values."""


@dataclass(frozen=True, eq=False)
class Cut:
    """Each array but the witnesses has a row for each entity. Integrals are means over it."""

    rows: Ints  # the cells, ascending; or the places of the facets among those that were given
    moments: Floats  # against the Legendre polynomials of the cell
    average: Floats
    deviation: Floats  # about the mean distance from the usual value
    doubt: Floats  # the likely error of the average
    low: Floats
    high: Floats
    extremes: Floats  # (entities, 2, d): the reference points of `low` and `high`
    further: Floats  # (entities, integrands)
    witness_cells: Ints  # with the next: the extremes, and some points beside jumps
    witnesses: Floats


def is_local(function: CellFunction, js: Sequence[int], search: CellSearch) -> list[bool]:
    """Return for each j whether the function jumps, or changes over a small part of the mesh."""
    numbers = np.array([function.number(j) for j in js])
    found = [search.local(program, numbers) for program, _ in function.programs]
    return np.any([np.zeros(len(js), dtype=bool), *found], axis=0).tolist()


def cut_cells(
    function: CellFunction,
    j: int,
    search: CellSearch,
    degree: int,
    *,
    closely: bool = False,
    further: Integrands | None = None,
) -> Cut:
    """Return function j on the cells in which its expressions are not resolved."""
    mesh, number = function.mesh, function.number(j)
    corners, found = reference_nodes(mesh.cell, 1), []
    for program, among in function.programs:
        cells = search.unresolved(program, number, among)
        whole = np.broadcast_to(corners, (len(cells), *corners.shape))
        rule = Subdivision(program, number, mesh, cells, mesh.cell, whole, degree, closely)
        found.append(vars(_integrated(function, j, cells, rule, further)))
    found = [part for part in found if len(part["rows"])] or found[:1]
    arrays = {name: np.concatenate([part[name] for part in found]) for name in found[0]}
    order = np.argsort(arrays["rows"])
    return Cut(**{name: a if "witness" in name else a[order] for name, a in arrays.items()})


def cut_facets(
    function: CellFunction, cells: Ints, shape: CellType, corners: Floats, degree: int
) -> Cut | None:
    """Return a function of one expression on those of some facets on which it is not resolved.

    `corners` (facets, corners, d) are in the reference coordinates of `cells`.
    """
    if not function.programs or always_resolved(program := function.programs[0][0]):
        return None
    rows = np.flatnonzero(~enclose_within(program, 0, function.mesh, cells, corners).resolved)
    rule = Subdivision(program, 0, function.mesh, cells[rows], shape, corners[rows], degree, True)
    return _integrated(function, 0, rows, rule, None) if len(rows) else None


def _integrated(
    function: CellFunction, j: int, rows: Ints, rule: Subdivision, further: Integrands | None
) -> Cut:
    mesh, count, d = function.mesh, len(rows), function.mesh.dimension
    moments = np.zeros((count, legendre(mesh.cell, rule.degree).dim))
    sums = np.zeros((count, 4))  # of f, of |f|, and of two further integrands
    bounds, extremes = np.full((count, 2), np.inf), np.zeros((count, 2, d))  # of f and of −f
    for points in rule.points():
        owner, reference, cells = points.owner, points.reference, rule.cells[points.owner]
        values = np.array(function.bind(cells, reference)(j))
        if points.sizable and not np.isfinite(values).all():
            function.refuse(cells, reference, j)
        columns = [values, np.abs(values)]
        with np.errstate(all="ignore"):
            columns += further(cells, reference, values) if further else []
        finite = np.nan_to_num(columns, posinf=0, neginf=0)
        np.add.at(sums[:, : len(finite)], owner, np.einsum("cgq,gq->gc", finite, points.weights))
        weighted = finite[0] * points.weights
        live = np.flatnonzero(weighted.any(axis=1))
        for part in np.array_split(
            live, len(live) * values.shape[1] * moments.shape[1] // 2**21 + 1
        ):
            if len(part):
                table = polynomials_at(mesh.cell, rule.degree, reference[part].reshape(-1, d))
                table = table.reshape(len(part), values.shape[1], -1)
                np.add.at(moments, owner[part], np.einsum("gq,gqp->gp", weighted[part], table))
        for side, signed in enumerate((values, -values) if points.sizable else ()):
            least, at = signed.min(axis=1), signed.argmin(axis=1)
            np.minimum.at(bounds[:, side], owner, least)
            best = np.flatnonzero(least == bounds[owner, side])
            extremes[owner[best], side] = reference[best, at[best]]
    average, low, high = sums[:, 0], bounds[:, 0], -bounds[:, 1]
    # A spike too thin for its values to be trusted still shows in the average.
    noise = rule.doubt + 1e-6 * sums[:, 1]
    low = np.where(average < low - noise, average - _SPIKE * (low - average), low)
    high = np.where(average > high + noise, average + _SPIKE * (average - high), high)
    deviation = np.clip(np.minimum(average - low, high - average), 0, sums[:, 1])
    doubt = rule.doubt + rule.relative_doubt * deviation
    seen = [(np.zeros(0, dtype=int), np.zeros((0, d))), *rule.corners_seen]
    owners, beside = (np.concatenate(parts) for parts in zip(*seen, strict=True))
    step = len(owners) // _WITNESSES + 1 | 1  # odd, so that it meets every kind of vertex
    cells = np.r_[np.repeat(rule.cells, 2), rule.cells[owners[::step]]]
    witnesses = np.vstack([extremes.reshape(-1, d), beside[::step]])
    return Cut(
        rows, moments, average, deviation, doubt, low, high, extremes, sums[:, 2:], cells, witnesses
    )
