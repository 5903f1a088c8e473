"""How much the faceted boundary of a user's mesh matters, where it seems to sample a curve."""

from dataclasses import replace

import numpy as np

from puq_hpc.case.records import Shape
from puq_hpc.mesh.curvature import smoothed
from puq_hpc.parallel.collective import on_root
from puq_hpc.pde.model import open_problem
from puq_hpc.pipeline.loading import problem_of
from puq_hpc.pipeline.model import values_at
from puq_hpc.studies.multilevel.levels import Levels
from puq_hpc.support.errors import InputError, SolveError
from puq_hpc.support.types import Floats

_MODES = 4


def shape_effects(levels: Levels) -> Floats | None:
    """Return how far the smooth shape would move each mean, or None if there is none. Collective.

    The mesh is refined once as it is, and once with its new nodes on the curve, which closes three
    quarters of the gap (15/16 with curved cells). NaN stands for an effect that was not found.
    """
    loaded, case = levels.loaded, levels.case
    if isinstance(case.domain.source, Shape):
        return None
    terms = min(_MODES, loaded.terms)
    steps = np.resize([1, 3, 5, 7], terms + loaded.inputs.others)
    y = (np.outer(np.arange(8), steps) + 0.5) / 8 % 1 - 0.5
    try:
        if (smooth := on_root(levels.world, lambda: smoothed(loaded.mesh))) is None:
            return None
        problem = problem_of(loaded, 1 - case.domain.refine, modes=levels.largest(terms))
        means = []
        for mesh in (problem.mesh, smooth):
            with open_problem(replace(problem, mesh=mesh), case.solver, loaded.comms) as model:
                means.append(values_at(model, y, levels.world).mean(axis=0))
    except (InputError, SolveError):  # it is too large, or a probe or a test misses the new shape
        return np.full(len(case.quantities), np.nan)
    return np.asarray((means[1] - means[0]) / (1 - 4.0**-smooth.order))


def shape_notes(levels: Levels, effects: Floats | None) -> list[str]:
    """Return what the summary says of the domain's shape."""
    if isinstance(levels.case.domain.source, Shape):
        return []
    note = "The errors are for the meshed shape: refinement does not move its boundary."
    if effects is None:
        return [note]
    size = "How much that matters is unknown."
    if not np.isnan(effects).any():
        moves = (f"{n!r} by {e:+.2g}" for n, e in zip(levels.case.quantities, effects, strict=True))
        size = f"On the smooth shape the means would move: {', '.join(moves)}, roughly."
    return [f"{note} That boundary looks like a sampled curve.", size]
