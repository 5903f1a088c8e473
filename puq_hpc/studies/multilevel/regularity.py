"""What a case says of how evenly its quantities will converge in h."""

import numpy as np

from puq_hpc.case.records import Shape
from puq_hpc.expressions.operations import KINKED
from puq_hpc.expressions.programs import is_smooth
from puq_hpc.mesh.search import locate
from puq_hpc.parallel.collective import on_root
from puq_hpc.pipeline.loading import LoadedCase
from puq_hpc.problem import PointValue, Quantity, formulas_in
from puq_hpc.studies.multilevel.corners import least_exponent
from puq_hpc.studies.multilevel.extrapolation import Regularity
from puq_hpc.studies.multilevel.layers import cells_over_layers
from puq_hpc.studies.multilevel.off_centre import off_centre
from puq_hpc.support.types import Floats

_COARSE = 2.0  # layers' widths in a cell, beyond which it does not resolve them
_SINGULAR = 0.9  # a corner with a higher exponent converges much as the rest does


class Regularities:
    """For each quantity, in the case's order. Making them is collective."""

    def __init__(self, loaded: LoadedCase) -> None:
        case = loaded.case
        self.domain, quantities = case.domain, case.quantities.values()
        self.late = bool(loaded.terms) and not case.field.law.link.linear
        posed = case.field, case.equation, case.domain.mapping
        shared = _smooth(posed)
        # A jump or kink that moves through the cells has no one place in them.
        self.moving = any(step.name in KINKED and step.spatial for step in case.random_steps)
        self.moving |= bool(case.domain.mapping) and not _smooth((case.equation, case.quantities))
        cases, mesh, world = off_centre(case), loaded.mesh, loaded.comms.world
        self.coarseness = on_root(world, lambda: max(cells_over_layers(c, mesh) for c in cases))
        self.singular = on_root(world, lambda: least_exponent(cases, mesh) < _SINGULAR)
        self.smooth = [shared and _smooth(quantity) for quantity in quantities]
        self.places = [_place(loaded, quantity) for quantity in quantities]

    def on(self, refinements: int) -> list[Regularity]:
        """Return them for the meshes from that many refinements of the case's onwards."""
        halvings = self.domain.refine + refinements
        source, found = self.domain.source, []
        layered = self.coarseness > _COARSE * 2.0**halvings
        for smooth, (reference, point) in zip(self.smooth, self.places, strict=True):
            # A unit shape may be coarsened, so its grid is the guide.
            place = point * source.cells if isinstance(source, Shape) else reference
            inside = place * 2.0**halvings
            at_vertex = bool(np.abs(inside - np.round(inside)).max() < 1e-7)
            steady = at_vertex and not self.moving
            found.append(
                Regularity(self.domain.degree, smooth, steady, self.late, layered, self.singular)
            )
        return found


def _place(loaded: LoadedCase, quantity: Quantity) -> tuple[Floats, Floats]:
    """Return a point value's place in its cell and in the domain; for other quantities, zeros."""
    if isinstance(quantity, PointValue):
        return locate(loaded.mesh, quantity.point, quantity.key)[1], np.array(quantity.point)
    return np.zeros(1), np.zeros(1)


def _smooth(record: object) -> bool:
    return all(
        is_smooth(formula.random) if formula.random else formula.smooth or formula.constant
        for formula in formulas_in(record)
    )
