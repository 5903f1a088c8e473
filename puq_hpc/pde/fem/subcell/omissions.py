"""What a mesh cannot represent of a problem, cell by cell, and where to warn of it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from puq_hpc.mesh.cells import cell_centre
from puq_hpc.mesh.geometry import cell_volumes, near, placed
from puq_hpc.mesh.search import locate
from puq_hpc.parallel.collective import on_root
from puq_hpc.pde.fem.cell_functions import cell_function
from puq_hpc.pde.fem.discrete import Discrete, Problem
from puq_hpc.pde.fem.facets import Facets
from puq_hpc.pde.fem.quantities import Linear
from puq_hpc.pde.fem.subcell.coefficient import RESISTIVITY
from puq_hpc.pde.fem.subcell.findings import (
    CONTRAST,
    REFINE,
    Omission,
    OmissionKind,
    Warned,
    concentration,
    narrow_warning,
    narrow_weight_warning,
)
from puq_hpc.pde.fem.subcell.narrow import narrow_place
from puq_hpc.pde.fem.subcell.on_boundary import in_conditions, in_outlet
from puq_hpc.pde.fem.subcell.tensor import in_tensor
from puq_hpc.problem import Flux, Integral, Piecewise, PointValue
from puq_hpc.support.types import Floats
from puq_hpc.version import FIRST_RELEASE


@dataclass(frozen=True, eq=False)
class Omissions:
    """Alike on every rank."""

    items: list[Omission]
    warnings: list[str]
    unknowns: int
    uneven: bool  # something has a new place in its cell on each mesh
    contrast: Floats | None = None  # of a tensor within each cell; see `in_tensor`


def omissions_of(problem: Problem, discrete: Discrete) -> Omissions:
    """Return what the mesh omits. Collective."""
    space, boundary = discrete.space, discrete.boundary
    own = space.V.dofmap.index_map.size_local
    unknowns = int(space.total(np.count_nonzero(~boundary.fixed[:own])))
    found = [*in_conditions(problem, discrete), *_in_quantities(problem, discrete)]
    if space.cut(problem.equation.source):
        found.insert(0, _in_weight(discrete, problem.equation.source, "load", None))
    warnings = on_root(space.comms.world, lambda: _in_coefficient(discrete))
    if (reaction := problem.equation.reaction) and space.cut(reaction):
        found.append(_in_weight(discrete, reaction, "sink", None))
    contrast = None
    if problem.tensor:
        contrast, more = on_root(space.comms.world, lambda: in_tensor(discrete))
        warnings += more
    warnings += [warning for _, warning in found if warning]
    if not unknowns:
        warnings = [
            f"{problem.name}: no node of the mesh is free: all lie on the Dirichlet boundary, so "
            "nothing is solved for. Raise domain.refine, domain.cells or domain.degree."
        ]
    if warnings and not space.subdivide:
        warnings.append(
            f"{problem.name}: this folder goes on as release {FIRST_RELEASE} began it, and that "
            "could miss features within cells. --overwrite starts again, and integrates them."
        )
    uneven = bool(warnings) or any(misfit for *_, misfit in boundary.parts)
    return Omissions(
        [item for item, _ in found], list(dict.fromkeys(warnings)), unknowns, uneven, contrast
    )


def _in_coefficient(discrete: Discrete) -> list[str]:
    """Warn of the mean, or else of the first mode that has something narrower than a cell."""
    mesh, cuts = discrete.space.data, discrete.cuts.terms
    mean, resistivity = discrete.terms[0], cuts.get(RESISTIVITY)
    averaged = "The cell takes its average"
    if 0 in cuts and (place := narrow_place(mean, 0, cuts[0])) is not None:
        return [narrow_warning(discrete, mean.key, "", place, averaged)]
    if resistivity is not None and len(resistivity.rows):
        contrast = resistivity.average * resistivity.further[:, 0]
        if contrast[row := contrast.argmax()] > CONTRAST:
            factor = resistivity.high[row] / resistivity.low[row]
            place = placed(mesh, resistivity.rows[[row]], resistivity.extremes[[row], 1:])[0, 0]
            return [
                f"{mean.key}: changes by a factor of {factor:.2g} within a cell near "
                f"{near(mesh, place)}. The cell takes its average, which lets too much flow "
                f"across. {REFINE}"
            ]
    for j, mode in enumerate(discrete.terms[1:], start=1):
        if j in cuts and (place := narrow_place(mode, j, cuts[j])) is not None:
            which = f" for j = {mode.number(j)}"
            return [narrow_warning(discrete, mode.key, which, place, averaged)]
    return [] if discrete.bounds.log is None else _in_logarithm(discrete)


def _in_logarithm(discrete: Discrete) -> list[str]:
    """Warn where the modes of log a jump far within a cell, or are beyond the rule."""
    mesh, variance = discrete.space.data, mode_variances(discrete)
    if variance.max() > math.log(CONTRAST):
        place = placed(mesh, variance.argmax()[None], cell_centre(mesh.cell)[None])[0, 0]
        return [
            f"{discrete.terms[-1].key}: log a has a variance of {variance.max():.2g} within a cell "
            f"near {near(mesh, place)}. The cell takes the average of a, which lets too much flow "
            f"across. {REFINE}"
        ]
    if discrete.rule.shortfall:
        return [
            f"{discrete.terms[-1].key}: log a varies so fast within the cells that their integrals "
            f"of a are off by about {discrete.rule.shortfall:.1g} of their size. Refine the mesh, "
            "or set domain.quadrature."
        ]
    return []


def mode_variances(discrete: Discrete) -> Floats:
    """Return the variance within each cell of the modes that are cut there, relative to ā.

    To second order, it is the share by which they lower the cell's harmonic mean.
    """
    total, bounds = np.zeros(len(discrete.space.data.cells)), discrete.bounds
    for j, cut in discrete.cuts.terms.items():
        if j > 0:
            variance = np.maximum(cut.further[:, 1] - cut.further[:, 0] ** 2, 0)
            variance /= bounds.law.precision
            if bounds.log is None:
                variance /= max(1 - bounds.beta[j - 1] ** 2, 1e-4) ** 1.5
            total[cut.rows] += variance
    return total


def _in_weight(
    discrete: Discrete, weight: Piecewise, kind: OmissionKind, quantity: int | None
) -> Warned:
    mesh, cut = discrete.space.data, discrete.space.cut(weight)
    assert cut is not None
    mass, width, doubt = concentration(cut, cell_volumes(mesh, cut.rows), mesh.dimension)
    place = narrow_place(cell_function(weight, mesh), 0, cut)
    lost = place is not None and not discrete.space.subdivide
    item = Omission(kind, cut.rows, mass, width, doubt + lost * mass, quantity)
    return item, None if place is None else narrow_weight_warning(discrete, weight.key, place)


def _in_quantities(problem: Problem, discrete: Discrete) -> Iterator[Warned]:
    space = discrete.space
    for i, quantity in enumerate(problem.quantities.values()):
        if isinstance(quantity, Integral) and space.cut(quantity.weight):
            yield _in_weight(discrete, quantity.weight, "weight", i)
        elif isinstance(quantity, PointValue):
            yield from _in_probe(discrete, quantity, i)
        elif isinstance(quantity, Flux):
            yield from in_outlet(discrete, quantity.patch, i)


def _in_probe(discrete: Discrete, probe: PointValue, i: int) -> Iterator[Warned]:
    """Yield a point value, unless it is one of the Dirichlet values."""
    space, boundary, functional = discrete.space, discrete.boundary, discrete.functionals[i]
    assert isinstance(functional, Linear)
    used, warning = np.abs(functional.weights) > 1e-9, None
    if not space.anywhere(used[~boundary.fixed].any()):
        on_facet = used[Facets(space, boundary.dirichlet_facets).dofs].sum(axis=1) == used.sum()
        if not space.anywhere(used.any() and not on_facet.any()):
            return
        warning = (
            f"{probe.key}: every node of the cell at {near(space.data, np.array(probe.point))} "
            "lies on the Dirichlet boundary, so this value comes from the boundary values alone. "
            "Refine the mesh there, or raise domain.degree."
        )
    cells = np.array([locate(space.data, probe.point, probe.key)[0]])
    yield (
        Omission("probe", cells, np.ones(1), np.zeros(1), np.full(1, float(bool(warning))), i),
        warning,
    )
