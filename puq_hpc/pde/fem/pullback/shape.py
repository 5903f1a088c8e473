"""The map for one sample, at any points: for pictures and files, with no table of its modes."""

from typing import TYPE_CHECKING

import numpy as np

from puq_hpc.pde.fem.expressions import at_values
from puq_hpc.pde.fem.pullback.functions import draw_of, finite, refusing
from puq_hpc.support.types import Floats

if TYPE_CHECKING:
    from puq_hpc.pde.fem.discrete import Problem


def image_of(problem: "Problem", theta: Floats, points: Floats) -> Floats:
    """Return where the map takes points of the mesh, (points, dimension), for a row of Θ."""
    draw, mesh = draw_of(problem, theta[None]), problem.mesh
    mapping = at_values(problem.mapping, draw.numbers(0))
    if mesh.order == 1:  # rounding may have taken them out of it
        points = np.clip(points, mesh.nodes.min(axis=0), mesh.nodes.max(axis=0))
    x, image = np.pad(points.T, ((0, 3 - mesh.dimension), (0, 0))), points.T.copy()
    for axis, part in zip(image, mapping.position or (), strict=False):
        axis[:] = part.bind(x)(0)
    for j in np.flatnonzero(draw.domain_modes).tolist():
        for axis, part in zip(image, mapping.modes[j], strict=True):
            axis += draw.domain_modes[j] * part.bind(x)(j + 1)
    with refusing():
        finite(image[..., None], list(points.T[..., None]), draw, mapping.key)
    return image.T
