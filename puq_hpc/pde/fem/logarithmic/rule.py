"""Choose the quadrature rule for a = ā exp(g), from how much log a varies within the cells.

With a deviation δ of log a in a cell, elements of degree p leave an error like δ^2p. The rule's
error in the cell's average is measured on trial samples, and is held to a small part of that.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from puq_hpc.mesh.cells import basis
from puq_hpc.mesh.geometry import cell_volumes
from puq_hpc.pde.fem.cell_functions import CellFunction
from puq_hpc.pde.fem.logarithmic.bounds import finite_values, positive_values
from puq_hpc.pde.fem.quadrature import quadrature
from puq_hpc.pde.fem.separable.diffusion import Diffusion
from puq_hpc.pde.fem.subcell.coefficient import CoefficientCuts
from puq_hpc.support.types import Floats, Ints

if TYPE_CHECKING:
    from puq_hpc.pde.fem.discrete import Problem

_TRIALS = 8
_LARGEST = 16  # cells that are tried beside the scattered ones
_CHEAP = 8  # degrees above the least, up to which the finer aim is kept
_CUT = 6  # degrees above the least, if a term jumps or peaks within a cell
_SHAPED = 4  # and if a tensor or a random median varies within one
_FINE, _ENOUGH = 1e-6, 3e-3  # of the element's error
_INTERPOLATED = 1e-4  # the finer aim for modes from arrays, which have the mesh's error already
_ROUNDING = 1e-13
_POINTS = 1e7  # in the mesh, beyond which no rule is raised past the cheap ones
_TERMS = 50  # more formulas than these lower that limit, as each is taken at every point


class LogRule(NamedTuple):
    """The degree of a rule, and its relative error in a cell's average if that is too large."""

    degree: int
    shortfall: float = 0.0


def log_rule(
    problem: "Problem", diffusion: Diffusion, median: CellFunction, cuts: CoefficientCuts
) -> LogRule:
    """Return the rule for a problem. It does not depend on the partition."""
    terms, projector, order = [median, *diffusion.modes], diffusion.projector, problem.degree
    shapes = [shape for _, shape in diffusion.means]
    shapes += [entry for _, tensor in diffusion.tensors for _, entry in tensor]
    mesh, least = projector.mesh, 2 * projector.degree
    if len(projector.ladder) == 1:  # the case has fixed it
        return LogRule(projector.ladder[0])
    if all(term.constant for term in (*terms, *shapes)):
        return LogRule(least)
    ladder = [least, *projector.ladder] if least else projector.ladder
    if not all(shape.constant or shape is median for shape in shapes):  # the trials have not these
        ladder = [degree for degree in ladder if degree >= least + _SHAPED]
    cells = np.union1d(projector.probes, np.argsort(cell_volumes(mesh), kind="stable")[-_LARGEST:])
    cut = np.concatenate([np.zeros(0, int), *(cut.rows for cut in cuts.terms.values())])
    if len(cut):  # no rule converges there; `hidden_errors` counts what is left
        ladder = [degree for degree in ladder if degree >= least + _CUT]
    if not len(cells := np.setdiff1d(cells, cut)):
        return LogRule(ladder[0])
    thetas = problem.inputs.typical(_TRIALS)
    thetas = diffusion.mode_factors(thetas, problem.values(thetas))
    found = [_averages(terms, thetas, cells, degree) for degree in ladder[:2]]
    error, fine = 0.0, _FINE if terms[-1].array is None else _INTERPOLATED
    sampled = len(diffusion.modes) * (terms[-1].array is None)
    for rung, degree in enumerate(ladder[:-1]):
        # Two rungs up, since neighbouring rules can agree by chance.
        found += [_averages(terms, thetas, cells, d) for d in ladder[rung + 2 : rung + 3]]
        best, variance = found[-1]
        error = float(np.sqrt(np.mean((found[rung][0] - best) ** 2)))
        element = min(variance, 1.0) ** order
        cheap = ladder[rung + 1] <= least + _CHEAP
        aim = fine * element if cheap else _ENOUGH * element + _FINE * min(variance, 1.0)
        if error <= aim + _ROUNDING:
            return LogRule(degree)
        points = len(mesh.cells) * len(quadrature(mesh.cell, degree)[1])
        if not cheap and points * max(sampled, _TERMS) > _POINTS * _TERMS:
            return LogRule(degree, error)
    return LogRule(ladder[-1], error)


def _averages(
    terms: Sequence[CellFunction], thetas: Floats, cells: Ints, degree: int
) -> tuple[Floats, float]:
    """Return the log of each trial's average in each cell, and the variance of log a in a cell."""
    points, weights = quadrature(terms[0].mesh.cell, degree)
    weights, modes = weights / weights.sum(), terms[1:]
    median = positive_values(terms[0], cells, points)
    median /= (median @ weights)[:, None]  # the assembly gives it its true average
    g = np.tile(np.log(median), (len(thetas), 1, 1))
    if modes and (array := modes[0].array) is not None:
        mesh, nodal = terms[0].mesh, array.at == "nodes"
        sites = mesh.cells[cells] if nodal else cells[:, None]
        summed = np.einsum("tj,jcn->tcn", thetas, array.values[:, sites])
        g += summed @ basis(mesh.cell, mesh.order, points).T if nodal else summed
    else:
        for theta, values in zip(thetas.T, finite_values(modes, cells, points), strict=True):
            g += theta[:, None, None] * values
    top = g.max(axis=2)
    variance = float(np.mean((g - (g @ weights)[..., None]) ** 2 @ weights))
    return top + np.log(np.exp(g - top[..., None]) @ weights), variance
