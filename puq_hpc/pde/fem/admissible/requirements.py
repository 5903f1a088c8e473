"""What a problem's data must satisfy at every point, for every value of their parameters."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Literal

import numpy as np

from puq_hpc.pde.fem.admissible.sites import Sites
from puq_hpc.pde.fem.boundary import Boundary
from puq_hpc.pde.fem.cell_functions import cell_function, mode_functions
from puq_hpc.pde.fem.expressions import at_values, is_random, off_centre_values
from puq_hpc.pde.fem.facets import Facets
from puq_hpc.pde.fem.separable.pieces import Values
from puq_hpc.pde.fem.space import Space
from puq_hpc.pde.fem.subcell.coefficient import CoefficientCuts
from puq_hpc.problem import Formula, FormulaModes, Piecewise, Tensor, everywhere
from puq_hpc.support.types import Floats, Ints

if TYPE_CHECKING:
    from puq_hpc.pde.fem.discrete import Problem

type Margin = Callable[[Values, float], Floats]
"""Its values (trials, points), given the parameters and the relative slack for rounding."""


@dataclass(frozen=True, eq=False)
class Requirement:
    """A margin must be finite at some sites, and there perhaps have a sign too."""

    key: str
    sign: Literal["positive", "not negative", "any"]
    complaint: str  # of a margin with the wrong sign, with {value} and {place}
    record: object  # the expressions that it is made of
    sites: Sites
    bind: Callable[[Sites], Margin]
    terms: int = 1  # random expressions that each point takes


def requirements(
    problem: "Problem", space: Space, boundary: Boundary, cuts: CoefficientCuts
) -> Iterator[Requirement]:
    """Yield all that the problem's centre does not settle. Collective.

    On a mapped domain the equation's data are in other coordinates, and are left out.
    """
    mesh, equation, moved = space.data, problem.equation, off_centre_values(problem.parameters)[0]

    def in_cells(*functions: Piecewise) -> Sites:
        return Sites.in_cells(
            space.search, (cell_function(at_values(f, moved), mesh) for f in functions)
        )

    def on_facets(facets: Ints, formula: Formula) -> tuple[Piecewise, Sites]:
        sites = Sites.on_facets(Facets(space, facets), at_values(formula, moved))
        return everywhere(formula), sites

    if is_random((problem.mean, problem.modes)):
        assert isinstance(problem.mean, Piecewise)  # measurements are refused with parameters
        yield from _of_coefficient(problem, problem.mean, in_cells(problem.mean), cuts)
    if tensor := problem.tensor:
        complaint = "is not positive definite near {place}"
        sites, bind = in_cells(*tensor.entries.values()), partial(_least_pivot, tensor)
        yield Requirement(tensor.key, "positive", complaint, tensor, sites, bind)
    if problem.mapping:
        return
    if equation.reaction:
        yield _of_function(equation.reaction, in_cells(equation.reaction), "not negative")
    for facets, transfer, _ in boundary.robin:
        yield _of_function(*on_facets(facets, transfer), "not negative")
    if is_random(equation.source):
        yield _of_function(equation.source, in_cells(), "any")
    given = [(facets, c.value) for c, facets, _ in boundary.parts[: len(equation.dirichlet or ())]]
    for facets, value in (*given, *boundary.neumann, *((f, v) for f, _, v in boundary.robin)):
        if value.random:
            yield _of_function(*on_facets(facets, value), "any")


def _of_function(
    function: Piecewise, sites: Sites, sign: Literal["positive", "not negative", "any"]
) -> Requirement:
    def bind(sites: Sites) -> Margin:
        at = sites.sampled(function)
        return lambda values, _: at(values)

    rule = "must be positive" if sign == "positive" else "must not be negative"
    complaint = f"{rule}, and is {{value}} near {{place}}"
    return Requirement(function.key, sign, complaint, function, sites, bind)


def _of_coefficient(
    problem: "Problem", mean: Piecewise, sites: Sites, cuts: CoefficientCuts
) -> Iterator[Requirement]:
    modes, functions = problem.modes, mode_functions(problem.modes, problem.mesh)
    families: dict[int, tuple[Piecewise, list[int]]] = {}
    fixed = list(zip(functions, range(1, len(functions) + 1), strict=True))
    if isinstance(modes, FormulaModes) and is_random(modes.terms):
        for (function, j), term in zip(fixed, modes.terms, strict=True):
            families.setdefault(id(term), (term, []))[1].append(function.number(j))
        fixed = []
    if cuts.terms:
        cells, reference = cuts.witnesses
        sites = Sites(
            sites.mesh, np.r_[sites.cells, cells], np.vstack([sites.reference, reference])
        )

    def reach(sites: Sites) -> Margin:
        known, parts = sites.fixed_sizes(fixed), [sites.sampled(*one) for one in families.values()]
        return lambda values, _: sum((part(values) for part in parts), known)

    def least(sites: Sites) -> Margin:
        middle, sizes = sites.sampled(mean), reach(sites)
        return lambda v, slack: middle(v) - (1 - slack) * problem.law.amplitude * sizes(v, 0)

    key, terms = f"{problem.name}: field", 1 + len(functions) - len(fixed)
    if problem.law.link.linear:
        complaint = "the coefficient must stay positive, and can fall to {value} near {place}"
        record = mean, tuple(families.values())
        yield Requirement(key, "positive", complaint, record, sites, least, terms)
        return
    yield _of_function(mean, sites, "positive")
    if families:
        yield Requirement(f"{key}.modes", "any", "", tuple(families.values()), sites, reach, terms)


def _least_pivot(tensor: Tensor, sites: Sites) -> Margin:
    """A symmetric matrix is positive definite if all the pivots of its elimination are positive."""
    entries, d = {index: sites.sampled(f) for index, f in tensor.entries.items()}, tensor.dimension

    def margin(values: Values, slack: float) -> Floats:
        matrix = {(i, k): np.array(float(i == k)) for i in range(d) for k in range(i, d)}
        matrix |= {index: at(values) for index, at in entries.items()}
        finite = np.isfinite(sum(matrix.values()))
        sizes, least = [np.abs(matrix[i, i]) for i in range(d)], np.array(np.inf)
        for i in range(d):
            least = np.where(least > 0, np.minimum(least, matrix[i, i] + slack * sizes[i]), least)
            for m, n in [index for index in matrix if index[0] > i]:
                matrix[m, n] = matrix[m, n] - matrix[i, m] * (matrix[i, n] / matrix[i, i])
        return np.where(finite, least, np.nan)

    return margin
