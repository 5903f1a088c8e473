"""Samples of a case: the shape that the domain takes, and the coefficient on it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from puq_hpc.case.records import Field
from puq_hpc.mesh.cells import facet_corners
from puq_hpc.mesh.geometry import on_facets
from puq_hpc.mesh.topology import neighbours
from puq_hpc.pde.fem.discrete import Problem
from puq_hpc.pde.fem.expressions import at_values, is_random, parameters_in
from puq_hpc.pde.fem.pullback.functions import draw_of
from puq_hpc.pde.fem.pullback.shape import image_of
from puq_hpc.report.raster import Raster, rasterise, terms_on
from puq_hpc.rules.points.montecarlo import MonteCarlo
from puq_hpc.rules.points.rule import Rule
from puq_hpc.support.types import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

OUTLINES = 20

_OUTLINE_POINTS = 4000
_VALUES = 2e7  # of all the modes at all the pixels
_NAMED = 4  # parameters in a caption, at most


@dataclass(frozen=True, eq=False)
class Sample:
    """The coefficient at the pixels of one shape."""

    raster: Raster
    a: Floats
    parameters: dict[str, float]  # those that the coefficient or the shape depends on

    @property
    def caption(self) -> str:
        """Return the parameters' values in words."""
        values = [f"{name} = {value:.3g}" for name, value in self.parameters.items()]
        return ", ".join([*values[:_NAMED], *["…"] * (len(values) > _NAMED)])


def no_moments(field: Field, terms: int) -> str | None:
    """Return why the moments of a do not follow from its modes, if they do not."""
    if is_random((field.mean, field.modes)):
        return "it holds named parameters"
    return None if terms else "it is not random"


def has_random_shape(problem: Problem) -> bool:
    """Tell whether the domain changes from sample to sample."""
    return bool(problem.mapping and (problem.mapping.modes or is_random(problem.mapping)))


def has_samples(problem: Problem) -> bool:
    """Tell whether a or the shape changes from sample to sample."""
    in_a = problem.inputs.terms or is_random(problem.mean)
    return bool(in_a or has_random_shape(problem))


def drawn_thetas(problem: Problem, count: int, seed: int) -> Floats:
    """Return Θ for y = 0, and then for that many random y."""
    y = Rule(MonteCarlo(count, problem.inputs.count), seed=seed).points(0, range(count))
    return problem.inputs.theta(np.vstack([np.zeros(y.shape[1]), y]))


def samples(problem: Problem, thetas: Floats, side: int) -> list[Sample]:
    """Return a sample for each row of Θ, on up to `side`² pixels. Solids are cut by one plane."""
    terms, found = problem.inputs.terms, list[Sample]()
    side = int(np.clip((_VALUES / (terms + 1)) ** 0.5, 30, side))
    used = parameters_in((problem.mean, problem.modes, problem.mapping))
    for theta in thetas:
        if found and not has_random_shape(problem):
            raster = found[0].raster
        else:
            move = partial(image_of, problem, theta) if problem.mapping else None
            plane = found[0].raster.plane if found else None
            raster = rasterise(problem.mesh, side, move=move, plane=plane)
        values = draw_of(problem, theta[None]).numbers(0)
        rows = terms_on(raster, problem.mesh, *at_values((problem.mean, problem.modes), values))
        a = problem.law.link.coefficient(rows[0], theta[:terms] @ rows[1:])
        found.append(Sample(raster, a, {name: values[name] for name in values if name in used}))
    return found


def outlines(problem: Problem, thetas: Floats) -> Floats | None:
    """Return the boundary for each row of Θ, (rows, facets, points, 2), if it is a random curve."""
    mesh = problem.mesh
    if mesh.dimension != 2 or not has_random_shape(problem):
        return None
    outer, ends = np.flatnonzero(neighbours(mesh) < 0), facet_corners(mesh.cell)
    steps = np.linspace(0, 1, max(2, _OUTLINE_POINTS // len(outer)))[:, None]
    x = on_facets(mesh, outer, ends[:, :1] + steps * (ends[:, 1:] - ends[:, :1]))
    return np.array(
        [image_of(problem, theta, x.reshape(-1, 2)).reshape(x.shape) for theta in thetas]
    )


def is_logarithmic(problem: Problem, a: Floats) -> bool:
    """Tell whether these values of the coefficient are best shown on a logarithmic scale."""
    return bool(a.min() > 0 and (a.max() > 30 * a.min() or not problem.law.link.linear))


def draw_curves(axes: "Axes", found: Sequence[Sample], log: bool) -> None:
    """Draw a over each sample's interval, whose ends are marked: the first in black."""
    for k, sample in reversed(list(enumerate(found))):
        colour, width = (f"C{k % 10}", 0.8) if k else ("black", 1.4)
        x, a = sample.raster.abscissae, sample.raster.image(sample.a)
        axes.plot(x, a, color=colour, lw=width, marker="|", markevery=[0, -1])
    axes.set(yscale="log" if log else "linear", ylabel="a")


def draw_outlines(axes: "Axes", found: Floats) -> None:
    """Draw `outlines`: the first in black, over the rest."""
    from matplotlib.collections import LineCollection

    for k, lines in reversed(list(enumerate(found))):
        colour, width = (f"C{k % 10}", 0.6) if k else ("black", 1.2)
        axes.add_collection(LineCollection(list(lines), colors=colour, lw=width, rasterized=True))


def frame(axes: "Axes", found: Sequence[Sample], boundaries: Floats | None) -> None:
    """Give a map the first sample's scale, and limits that hold all, so that shapes compare."""
    first = found[0].raster
    axes.set(aspect=first.aspect, ylabel=first.y_label)
    boxes = np.concatenate([sample.raster.box for sample in found])
    boxes = boxes if boundaries is None else np.vstack([boxes, boundaries.reshape(-1, 2)])
    low, high = boxes.min(axis=0), boxes.max(axis=0)
    pad = 0.02 * (high - low)
    axes.set(xlim=(low[0] - pad[0], high[0] + pad[0]), ylim=(low[1] - pad[1], high[1] + pad[1]))
