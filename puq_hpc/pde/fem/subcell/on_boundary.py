"""What a mesh's facets cannot represent of boundary values and boundary parts."""

from collections.abc import Iterator

import numpy as np

from puq_hpc.expressions.formulas import product
from puq_hpc.mesh.geometry import near
from puq_hpc.pde.fem.boundary import patch_facets
from puq_hpc.pde.fem.discrete import Discrete, Problem
from puq_hpc.pde.fem.facets import Facets
from puq_hpc.pde.fem.subcell.findings import (
    Omission,
    OmissionKind,
    Warned,
    concentration,
    narrow_warning,
    narrow_weight_warning,
)
from puq_hpc.pde.fem.subcell.patches import Misfit, misfit_of
from puq_hpc.problem import Condition, Formula, Patch
from puq_hpc.support.types import Bools, Floats, Ints


def in_conditions(problem: Problem, discrete: Discrete) -> Iterator[Warned]:
    """Yield what the facets omit of the boundary conditions. Collective."""
    boundary, dirichlet = discrete.boundary, len(problem.equation.dirichlet or ())
    neumann, robin = problem.equation.neumann, problem.equation.robin
    given = [c.value for c in neumann] + [c.transfer for c in robin]
    data: list[tuple[Ints, Formula, Formula, OmissionKind]] = [
        (facets, value, value, "load") for facets, value in boundary.neumann
    ]
    for facets, transfer, value in boundary.robin:
        data += [
            (facets, transfer, transfer, "sink"),
            (facets, transfer, product(transfer, value), "load"),
        ]
    for facets, own, formula, kind in data:
        whole = any(own is one for one in given)
        for item, warning in _in_values(discrete, Facets(discrete.space, facets), formula, kind):
            yield item, warning if whole else None  # else it may only be the end of a part
    others = [c.value for c, _, _ in boundary.parts[dirichlet:] if c.patch.is_whole]
    rest_fixed = any(c.patch.is_whole for c, _, _ in boundary.parts[:dirichlet])
    rest_fixed |= problem.equation.dirichlet is None and not others
    for i, (condition, facets, misfit) in enumerate(boundary.parts):
        if i < dirichlet:
            yield from _in_values(
                discrete, Facets(discrete.space, facets), condition.value, "value"
            )
        if misfit is None:
            continue
        moves = np.isin(misfit.facets.numbers, boundary.dirichlet_facets)
        moves |= i < dirichlet or rest_fixed  # and so is what a Neumann part leaves of a facet
        factor = np.where(misfit.taken, np.maximum(misfit.share, 1e-8) ** -0.5, 1)
        factor[misfit.isolated] = np.inf
        wrong = moves | misfit.indivisible | (not discrete.space.subdivide)
        warning = _misplaced(discrete, condition.patch, facets, misfit, wrong)
        yield _gathered(discrete, "extent", misfit.facets.cells[moves], factor[moves]), warning
        if i >= dirichlet:
            item, narrow = _in_inflow(discrete, condition, facets, misfit, others)
            yield item, None if warning else narrow
            there = [c for c in robin if c.patch is condition.patch or c.patch.is_whole]
            lost = _misplaced_amount(discrete, misfit, [c.transfer for c in there])
            if robin:
                yield _gathered(discrete, "sink", misfit.facets.cells, 0 * lost, doubt=lost), None


def _in_inflow(
    discrete: Discrete, condition: Condition, facets: Ints, misfit: Misfit, others: list[Formula]
) -> Warned:
    """Return the inflow that is misplaced at a Neumann part's ends; `others` hold beside it."""
    space, warning = discrete.space, None
    covered = space.anywhere(len(np.setdiff1d(facets, misfit.facets.numbers)))
    places = np.vstack(space.comms.group.allgather(misfit.places[misfit.isolated | (not covered)]))
    if len(places):
        warning = narrow_weight_warning(discrete, condition.patch.key, places[0])
    lost = _misplaced_amount(discrete, misfit, [condition.value, *others])
    return _gathered(discrete, "load", misfit.facets.cells, 0 * lost, doubt=lost), warning


def _misplaced_amount(discrete: Discrete, misfit: Misfit, formulas: list[Formula]) -> Floats:
    """Return how much is misplaced, on each facet, of a part's functions and of those beside it."""
    inexact = misfit.indivisible | (not discrete.space.subdivide)
    return misfit.areas * inexact * sum(map(misfit.largest, formulas))


def _in_values(
    discrete: Discrete, facets: Facets, formula: Formula, kind: OmissionKind
) -> Iterator[Warned]:
    """Yield what the facets omit of a boundary value or a transfer."""
    space, cut = discrete.space, facets.cut(formula)
    if not space.anywhere(cut):
        return
    rows, places = np.zeros(0, dtype=int), np.zeros((0, space.data.dimension))
    amount = size = doubt = np.zeros(0)
    if cut is not None:
        rows = cut.rows
        amount, size, doubt = concentration(cut, facets.areas[rows], space.data.dimension - 1)
        if kind == "value":
            nodal = discrete.boundary.start[facets.dofs[rows]]
            missed = cut.deviation + np.abs(nodal - cut.average[:, None]).max(axis=1)
            amount, size = facets.areas[rows] * missed, cut.high - cut.low
        places = facets.narrow_places(formula, cut)
        doubt += amount * (len(places) and not space.subdivide)
    places, warning = np.vstack(space.comms.group.allgather(places)), None
    if len(places) and kind == "value":
        warning = narrow_warning(
            discrete, formula.key, "", places[0], "Only its values at the nodes count"
        )
    elif len(places):
        warning = narrow_weight_warning(discrete, formula.key, places[0])
    yield _gathered(discrete, kind, facets.cells[rows], amount, size, doubt), warning


def in_outlet(discrete: Discrete, patch: Patch, quantity: int) -> Iterator[Warned]:
    """Yield what the facets misplace of a flux's part. Collective."""
    space, boundary = discrete.space, discrete.boundary
    if patch.test is None:
        return
    facets = patch_facets(space, boundary.outer, patch)
    if misfit := misfit_of(space, boundary.outer, patch.test, facets):
        numbers = misfit.facets.numbers
        fed = np.any(
            [np.isin(numbers, part) for part, *_ in boundary.neumann + boundary.robin], axis=0
        )
        wrong = np.isin(numbers, boundary.dirichlet_facets)
        wrong |= fed & (misfit.indivisible | (not space.subdivide))
        item = _gathered(
            discrete, "outlet", misfit.facets.cells[wrong], misfit.areas[wrong], quantity=quantity
        )
        yield item, _misplaced(discrete, patch, facets, misfit, wrong)


def _gathered(
    discrete: Discrete,
    kind: OmissionKind,
    cells: Ints,
    amount: Floats,
    size: Floats | None = None,
    doubt: Floats | None = None,
    quantity: int | None = None,
) -> Omission:
    """Return one omission from those on each rank's own facets. Collective."""
    own = cells, amount, *(np.zeros(len(cells)) if a is None else a for a in (size, doubt))
    cells, amount, size, doubt = map(
        np.concatenate, zip(*discrete.space.comms.group.allgather(own), strict=True)
    )
    return Omission(kind, cells, amount, size, doubt, quantity)


def _misplaced(
    discrete: Discrete, patch: Patch, taken: Ints, misfit: Misfit, wrong: Bools
) -> str | None:
    """Return a warning, unless under a thousandth of the part is misplaced. Collective."""
    space, excess = discrete.space, np.where(misfit.taken, misfit.areas, -misfit.areas)
    true = space.total(Facets(space, taken).areas.sum() - excess.sum())
    unexpected = space.anywhere(((misfit.isolated | misfit.indivisible) & wrong).any())
    if space.total(misfit.areas[wrong].sum()) <= 1e-3 * true and not unexpected:
        return None
    measure = true + space.total(excess[wrong].sum())
    place = np.vstack(space.comms.group.allgather(misfit.places[wrong]))[0]
    return (
        f"{patch.key}: ends within a facet near {near(space.data, place)}, and whole facets are "
        f"taken: they measure {measure:.4g}, and the part itself {true:.4g}. Give the mesh nodes "
        "at the part's ends."
    )
