"""A sample's boundary conditions and fluxes, on the image of a rank's facets."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from puq_hpc.expressions.formulas import ONE
from puq_hpc.pde.fem.boundary import Boundary, facet_dofs, parts_within
from puq_hpc.pde.fem.covers import covered
from puq_hpc.pde.fem.pullback.functions import Datum, Draw, finite
from puq_hpc.pde.fem.pullback.geometry import shape_table
from puq_hpc.pde.fem.pullback.surfaces import Junction, Part, Side, Trace, cover_degree, sides_of
from puq_hpc.pde.fem.quantities import Functional, Outflow
from puq_hpc.pde.fem.separable.pieces import UNITY, Piece
from puq_hpc.pde.fem.space import Space
from puq_hpc.problem import Flux, Formula, everywhere
from puq_hpc.support.types import Floats, Ints

if TYPE_CHECKING:
    from puq_hpc.pde.fem.discrete import Problem
    from puq_hpc.pde.fem.pullback.prepared import Pullback


def parts_of(problem: "Problem", boundary: Boundary) -> list[Part]:
    """Return the Neumann and Robin conditions on the local facets."""
    equation = problem.equation
    given = [(c.value, None) for c in equation.neumann] + [
        (c.value, c.transfer) for c in equation.robin
    ]
    return [
        Part(*found, *formulas)
        for formulas, cover in zip(given, boundary.covers, strict=True)
        for found in covered(cover, ONE)
    ]


class Conditions:
    """Making it is collective. `outlets` and `junctions` have an entry for each flux."""

    def __init__(
        self,
        pullback: "Pullback",
        parts: Sequence[Part],
        space: Space,
        boundary: Boundary,
        functionals: Sequence[Functional],
    ) -> None:
        problem, integrands, rule = pullback.problem, pullback.integrands, pullback.rule

        def sides(facets: Ints, cover: Formula = ONE) -> Iterator[Side]:
            degree = max(rule.facet_degree, 0 if cover is ONE else 2 * cover_degree(space))
            return sides_of(space, facets, pullback.sites, rule.order, degree)

        def traces(parts: Sequence[Part]) -> list[Trace]:
            return [Trace(space, integrands, p, side) for p in parts for side in sides(*p[:2])]

        self.traces, self.motion = traces(parts), integrands.motion
        self.outlets: dict[int, list[Trace]] = {}
        self.junctions: dict[int, list[Junction]] = {}
        pieces = [Piece(UNITY, [(part.facets, part.cover)]) for part in parts]
        for i, (flux, item) in enumerate(
            zip(problem.quantities.values(), functionals, strict=True)
        ):
            if not (isinstance(flux, Flux) and isinstance(item, Outflow)):
                continue
            within = parts_within(space, boundary, flux.patch, item.facets, pieces)
            self.outlets[i] = traces(
                [
                    part._replace(facets=facets, cover=cover)
                    for part, (_, found) in zip(parts, within, strict=True)
                    for facets, cover in found
                ]
            )
            self.junctions[i] = [
                Junction(space, integrands, side, shares[space.dofs[side.local_cells]], rule.degree)
                for facets, shares in item.junctions
                for side in sides(facets)
            ]

        # Each fixed dof is placed from one of its cells. At a shared corner the last value wins.
        self.fixed, self.dirichlet = np.flatnonzero(boundary.fixed), []
        owner = np.empty(space.size, dtype=int)
        owner[space.dofs.ravel()] = np.arange(space.dofs.size)
        table = shape_table(space.data.cell, rule.order, space.element.basix_element.points)[:, 0]
        dirichlet = problem.equation.dirichlet or ()
        for condition, (_, facets, _) in zip(dirichlet, boundary.parts, strict=False):
            cells, places = np.divmod(owner[dofs := facet_dofs(space, facets)], len(table))
            value = Datum(everywhere(condition.value), space.data)
            rows = np.searchsorted(self.fixed, dofs)
            sites = pullback.sites[cells]
            nearest = sites[np.arange(len(sites)), table[places].argmax(axis=1), None]
            self.dirichlet.append((value, rows, sites, nearest, table[places, None]))

    def values(self, positions: Floats, draw: Draw) -> Floats:
        """Return the Dirichlet values: (fixed dofs, samples)."""
        values = np.zeros((len(self.fixed), draw.count))
        for value, rows, sites, nearest, table in self.dirichlet:
            origins = positions[:, nearest]
            x = origins if value.constant else origins + table @ (positions[:, sites] - origins)
            found = value(rows, self.motion.varying(list(x)), draw)
            values[rows] = finite(found, list(x), draw, value.key)[:, 0]
        return values
