"""What a case says of how evenly its quantities will converge in h."""

from collections.abc import Iterator
from dataclasses import fields, is_dataclass

import numpy as np

from puq_hpc.case.records import Shape
from puq_hpc.mesh.search import locate
from puq_hpc.pipeline.loading import LoadedCase
from puq_hpc.problem import Formula, PointValue, Quantity
from puq_hpc.studies.multilevel.extrapolation import Regularity
from puq_hpc.support.types import Floats


class Regularities:
    """For each quantity, in the case's order."""

    def __init__(self, loaded: LoadedCase) -> None:
        case = loaded.case
        self.domain, quantities = case.domain, case.quantities.values()
        self.late = not case.field.law.link.linear
        shared = _smooth((case.field, case.equation))
        self.smooth = [shared and _smooth(quantity) for quantity in quantities]
        self.places = [_place(loaded, quantity) for quantity in quantities]

    def on(self, refinements: int) -> list[Regularity]:
        """Return them for the meshes from that many refinements of the case's onwards."""
        halvings = self.domain.refine + refinements
        source, found = self.domain.source, []
        for smooth, (reference, point) in zip(self.smooth, self.places, strict=True):
            # A unit shape may be coarsened, so its grid is the guide.
            place = point * source.cells if isinstance(source, Shape) else reference
            inside = place * 2.0**halvings
            at_vertex = bool(np.abs(inside - np.round(inside)).max() < 1e-7)
            found.append(Regularity(self.domain.degree, smooth, at_vertex, self.late))
        return found


def _place(loaded: LoadedCase, quantity: Quantity) -> tuple[Floats, Floats]:
    """Return a point value's place in its cell and in the domain; for other quantities, zeros."""
    if isinstance(quantity, PointValue):
        return locate(loaded.mesh, quantity.point, quantity.key)[1], np.array(quantity.point)
    return np.zeros(1), np.zeros(1)


def _smooth(record: object) -> bool:
    return all(formula.smooth or formula.constant for formula in _formulas(record))


def _formulas(record: object) -> Iterator[Formula]:
    if isinstance(record, Formula):
        yield record
    elif isinstance(record, tuple):
        for part in {id(part): part for part in record}.values():
            yield from _formulas(part)
    elif is_dataclass(record):
        for field in fields(record):
            yield from _formulas(getattr(record, field.name))
