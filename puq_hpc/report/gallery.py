"""The picture that `puq field` makes of whole samples: of a's parameters, and of the domain."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from puq_hpc.pde.fem.discrete import Problem
from puq_hpc.pde.fem.pullback.admissible import require_regular
from puq_hpc.report import shapes
from puq_hpc.report.shapes import OUTLINES, Sample
from puq_hpc.report.solution_fields import colour_limits
from puq_hpc.support.notices import warn
from puq_hpc.support.types import Floats

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SIDE = 240  # pixels
_PANELS = 6


@dataclass(frozen=True, eq=False)
class Gallery:
    """The sample for y = 0, and random ones unless all are alike."""

    samples: Sequence[Sample]
    outlines: Floats | None  # those of a plane domain that is random
    mapped: bool
    log: bool

    def to_json(self) -> list[dict[str, Any]]:
        """Return each sample's parameters, and the range of a at its pixels."""
        return [
            {"parameters": s.parameters, "a_min": float(s.a.min()), "a_max": float(s.a.max())}
            for s in self.samples
        ]

    def figure(self) -> "Figure":
        """Return curves in one panel, or a map of each sample on one scale."""
        from matplotlib.colors import LogNorm
        from matplotlib.figure import Figure

        first, count = self.samples[0].raster, len(self.samples) - 1
        if len(first.axes) == 1:
            figure = Figure(figsize=(8, 4), layout="constrained")
            shapes.draw_curves(axes := figure.subplots(), self.samples, self.log)
            axes.set(
                title=f"a for y = 0 (black), and {count} samples" if count else "a", xlabel="x1"
            )
            return figure
        panels = len(self.samples) + (self.outlines is not None)
        columns = min(panels, 2 if first.ratio < 0.4 else 3)
        rows, width = panels // columns, min(10 / columns, 5, 4 / first.ratio + 1)
        size = columns * width + 1.2, rows * ((width - 0.6) * first.ratio + 0.75) + 0.3
        figure = Figure(figsize=size, layout="constrained")
        grid = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False)
        limits = colour_limits(np.concatenate([sample.a for sample in self.samples]))
        for k, (axes, sample) in enumerate(zip(grid.flat[-count - 1 :], self.samples, strict=True)):
            image = sample.raster.draw(axes, sample.a, "viridis", limits, first.ratio)
            if self.log:
                image.set_norm(LogNorm(*limits))
            name = f"{f'sample {k}' if k else 'y = 0'} {sample.raster.caption}".strip()
            axes.set_title(f"{name}\n{sample.caption}".strip(), fontsize="medium")
        if self.outlines is not None:
            shapes.draw_outlines(grid[0, 0], self.outlines)
            grid[0, 0].set_title(f"y = 0 (black), and {OUTLINES} samples", fontsize="medium")
        for axes in grid.flat:
            shapes.frame(axes, self.samples, self.outlines)
        for axes in grid[-1]:
            axes.set_xlabel(f"x{first.axes[0] + 1}")
        for axes in grid[:, 1:].flat:
            axes.set_ylabel("")
        figure.colorbar(image, ax=grid, label="a", shrink=0.8)
        return figure


def gallery_of(problem: Problem, seed: int) -> Gallery:
    """Draw the samples, with a warning if a is not positive in one. A map that folds is refused."""
    if problem.mapping:
        require_regular(problem)
    thetas = shapes.drawn_thetas(problem, OUTLINES, seed)
    outlines = shapes.outlines(problem, thetas)
    count = OUTLINES if problem.mesh.dimension == 1 else _PANELS - 1 - (outlines is not None)
    found = shapes.samples(problem, thetas[: 1 + count * shapes.has_samples(problem)], _SIDE)
    every = np.concatenate([sample.a for sample in found])
    if every.min() <= 0:
        warn(
            f"{problem.name}: field: the coefficient falls to {every.min():.2g} in a sample, so "
            "`puq run` will refuse this case. Raise it, or narrow what is random in it."
        )
    log = shapes.is_logarithmic(problem, every)
    return Gallery(found, outlines, problem.mapping is not None, log)
