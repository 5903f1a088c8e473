"""The coefficient on the cells in which its expressions are not resolved."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce

from mpi4py import MPI

import numpy as np

from puq_hpc.expressions.lowering import for_number
from puq_hpc.expressions.programs import combined
from puq_hpc.parallel.collective import collective_errors
from puq_hpc.pde.fem.cell_functions import CellFunction, Values
from puq_hpc.pde.fem.subcell.cuts import Cut, cut_cells, is_local
from puq_hpc.pde.fem.subcell.search import CellSearch
from puq_hpc.problem import ParameterLaw
from puq_hpc.support.types import Floats, Ints

_ALIKE = 6  # terms with the very same cut cells stand for the rest, which share their interface
RESISTIVITY = -1
"""The number of 1/ā, beside 0 for ā and j for ψ_j. It is steep where ā comes near zero."""


@dataclass(frozen=True, eq=False)
class CoefficientCuts:
    """A cut for each term that is not smooth on the scale of the domain; it may have no cells.

    The further averages are those of ā for the resistivity, and of ψ_j/ā and its square for a mode.
    For a mode of log a they are those of ψ_j and its square.
    """

    terms: Mapping[int, Cut]
    crossings: Sequence[Cut] = ()  # of the least value over Θ, in cells where several terms are cut

    @property
    def witnesses(self) -> tuple[Ints, Floats]:
        """Return cells, and a reference point in each, at which the field may be extreme."""
        cuts = [*self.terms.values(), *self.crossings]
        cells = np.concatenate([cut.witness_cells for cut in cuts])
        return cells, np.vstack([cut.witnesses for cut in cuts])


def coefficient_cuts(
    law: ParameterLaw,
    terms: Sequence[CellFunction],
    search: CellSearch,
    degree: int,
    comm: MPI.Intracomm,
) -> CoefficientCuts:
    """Subdivide the mean and the modes, the ranks sharing the work. Collective."""
    mean = terms[0]
    functions = dict(enumerate(terms)) | {RESISTIVITY: reciprocal(mean)}
    families: dict[CellFunction, list[int]] = {}
    for j, function in functions.items():
        families.setdefault(function, []).append(j)

    def ratios(cells: Ints, reference: Floats, values: Floats) -> list[Floats]:
        ratio = values / mean.bind(cells, reference)(0) if law.link.linear else values
        return [ratio, ratio * ratio]

    def cut(j: int) -> Cut:
        if j == RESISTIVITY:
            return cut_cells(functions[j], 0, search, 0, further=lambda _, __, r: [1 / r])
        return cut_cells(functions[j], j, search, degree, further=ratios if j else None)

    with collective_errors(comm):
        local = sorted(
            j
            for function, family in families.items()
            for j in np.compress(
                is_local(function, [max(j, 0) for j in family], search), family
            ).tolist()
        )
        own = {j: cut(j) for j in local[comm.rank :: comm.size]}
    found = {j: part for parts in comm.allgather(own) for j, part in parts.items()}
    found = {j: found[j] for j in local}
    groups = _crossed_cells(found) if law.link.linear else []  # else a cannot reach zero
    with collective_errors(comm):
        crossings = [
            cut_cells(_lowest(law, terms, js, cells), 0, search, 0)
            for js, cells in groups[comm.rank :: comm.size]
        ]
    return CoefficientCuts(found, [cut for part in comm.allgather(crossings) for cut in part])


def _crossed_cells(cuts: Mapping[int, Cut]) -> list[tuple[tuple[int, ...], list[int]]]:
    """Return each set of two or more terms that are cut in the same cells, with those cells."""
    within: dict[int, list[int]] = {}
    alike: Counter[bytes] = Counter()
    for j, cut in cuts.items():
        alike[cut.rows.tobytes()] += 1
        for cell in (
            cut.rows.tolist() if j != RESISTIVITY and alike[cut.rows.tobytes()] <= _ALIKE else ()
        ):
            within.setdefault(cell, []).append(j)
    groups: dict[tuple[int, ...], list[int]] = {}
    for cell, js in within.items():
        groups.setdefault(tuple(js), []).append(cell)
    return [(js, cells) for js, cells in sorted(groups.items()) if len(js) > 1]


def _lowest(
    law: ParameterLaw, terms: Sequence[CellFunction], js: Sequence[int], cells: list[int]
) -> CellFunction:
    """Return those terms' part in the least coefficient, to be searched on `cells` alone."""

    def bind(cells: Ints, reference: Floats) -> Values:
        parts = ((j, terms[j].bind(cells, reference)(j)) for j in js)
        low = sum(-law.amplitude * np.abs(values) if j else values for j, values in parts)
        return lambda _: np.asarray(low)

    regions: dict[tuple[tuple[int, int], ...], list[int]] = {}
    for cell in cells:  # each term's expression may differ from region to region
        places = (
            (j, i)
            for j in js
            for i, (_, at) in enumerate(terms[j].programs)
            if at is None or at[cell]
        )
        regions.setdefault(tuple(places), []).append(cell)
    programs = []
    for places_, members in regions.items():
        summands = (for_number(terms[j].programs[i][0], terms[j].number(j)) for j, i in places_)
        among = np.isin(np.arange(len(terms[0].mesh.cells)), members)
        programs.append((reduce(partial(combined, "+"), summands), among))
    return replace(terms[0], bind=bind, programs=tuple(programs))


def reciprocal(function: CellFunction) -> CellFunction:
    """Return 1/f; it is 0 where f is not positive, which is refused elsewhere."""

    def bind(cells: Ints, reference: Floats) -> Values:
        values = function.bind(cells, reference)
        return lambda j: 1 / np.where((found := values(j)) > 0, found, np.inf)

    programs = tuple((combined("/", 1.0, program), among) for program, among in function.programs)
    return replace(function, bind=bind, programs=programs)
