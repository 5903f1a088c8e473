"""Refuse a reaction or a transfer that is negative somewhere on some image of the domain."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from puq_hpc.mesh.cells import facet_corners
from puq_hpc.pde.fem.expressions import parameters_in
from puq_hpc.pde.fem.pullback.admissible import parameter_draw, survey_points, tail_draws
from puq_hpc.pde.fem.pullback.functions import Datum, Draw, draw_of, require
from puq_hpc.pde.fem.pullback.geometry import Motion, moved
from puq_hpc.pde.fem.pullback.integrands import NARROWER, NEGATIVE
from puq_hpc.problem import Formula, everywhere
from puq_hpc.support.types import Ints

if TYPE_CHECKING:
    from puq_hpc.pde.fem.discrete import Problem

_SHAPES = 8  # of the domain, at least, with every Θ at an end of its range
_FACETS = 1000


def require_signs(
    problem: "Problem", motion: Motion, transfers: Sequence[tuple[Formula, Ints, Ints]]
) -> None:
    """Raise `BadSample` for inputs that are found at fault. A transfer has its cells and sides."""
    mesh, reaction = problem.mesh, problem.equation.reaction
    places = [(reaction, *survey_points(mesh, len(problem.laws)))] if reaction else []
    for transfer, cells, sides in transfers:
        some = slice(None, None, len(sides) // _FACETS + 1)
        corners = facet_corners(mesh.cell)[sides[some]]
        middles = corners.mean(axis=1, keepdims=True)
        inside = np.concatenate([corners + 1e-3 * (middles - corners), middles], axis=1)
        places += [(everywhere(transfer), cells[some], inside)] if len(cells) else []
    for function, cells, reference in places:
        datum, sampled = Datum(function, mesh), motion.at(cells, motion.nodes(cells, reference))
        draw = _extremes(problem, (function, problem.mapping))
        x = list(moved(sampled, draw))
        require(datum(cells, x, draw) >= 0, x, draw, f"{datum.key}: {NEGATIVE}", NARROWER)
        x = list(moved(sampled, draw_of(problem, np.zeros((1, 0)))))
        for far in tail_draws(problem, datum.parameters):
            require(~(datum(cells, x, far) < 0), x, far, f"{datum.key}: {NEGATIVE}", NARROWER)


def _extremes(problem: "Problem", record: object) -> Draw:
    """Return extreme values of a record's parameters, each with some shape of the domain."""
    names = sorted(parameters_in(record))
    draw = parameter_draw(problem, names)
    if len(draw.domain_modes):
        draw = draw.chosen(np.resize(range(draw.count), max(draw.count, _SHAPES)).tolist())
        signs = np.random.default_rng(0).choice((-1, 1), draw.domain_modes.shape)
        signs[:, :2] = -1, 1
        draw.domain_modes[:] = signs * problem.laws[len(draw.field_modes)].amplitude
    return replace(draw, parameters={name: draw.parameters[name] for name in names})
