"""Pictures of the coefficient and of the solution."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from puq_hpc.case.records import Covariance
from puq_hpc.mesh.data import MeshData
from puq_hpc.pde.fem.discrete import Problem
from puq_hpc.pipeline.loading import LoadedCase, problem_of
from puq_hpc.pipeline.modes.conditioning import load_data
from puq_hpc.report.page.pictures import (
    BLUE,
    INK,
    Picture,
    domain_chart,
    finished,
    plain_logarithms,
)
from puq_hpc.report.raster import Raster, pixel_mesh, rasterise, terms_on
from puq_hpc.report.shapes import (
    OUTLINES,
    draw_curves,
    draw_outlines,
    drawn_thetas,
    frame,
    has_samples,
    is_logarithmic,
    outlines,
    samples,
)
from puq_hpc.report.solution_fields import PANELS, draw_map, read_fields
from puq_hpc.rules.points.montecarlo import MonteCarlo
from puq_hpc.rules.points.rule import Rule
from puq_hpc.support.types import Floats

_SIDE = 200  # pixels
_VALUES = 2e7  # of all the modes at all the pixels
_NEAR = 0.05  # of a plane's shorter side: measurements within this of it are marked
_SAMPLES = (8, 2)  # as curves, and as maps


def coefficient_pictures(loaded: LoadedCase, mesh: MeshData) -> list[Picture]:
    """Draw the coefficient's centre, its deviation and samples of it, on the run's `mesh`.

    They are those given any measurements, whose places are marked.
    """
    raster = rasterise(mesh, int(np.clip((_VALUES / loaded.terms) ** 0.5, 30, _SIDE)))
    terms, law = _terms(loaded, mesh, raster), loaded.case.field.law
    centre, modes, log = terms[0], terms[1:], not law.link.linear
    measured = loaded.case.field.measurements
    marks = load_data(loaded.case, loaded.mesh).given.points if measured else None
    draw = partial(_picture, raster, marks=marks)
    count = _SAMPLES[len(raster.axes) - 1]
    y = Rule(MonteCarlo(count, loaded.terms), seed=loaded.case.rule.seed).points(0, range(count))
    sums = law.theta(y) @ modes
    drawn, name = law.link.coefficient(centre, sums), law.link.centre
    deviation = np.sqrt(np.einsum("jp,jp->p", modes, modes) / law.precision)
    title = f"Standard deviation of {'log a' if log else 'a'}"
    span = np.array([0, 1.15 * deviation.max()])  # the colours end in the white of the page
    spread = draw(title, deviation, "magma", others=span)
    title = f"{name.capitalize()} of a"
    if len(raster.axes) == 1:
        title += f" (black), and {count} samples"
        return [draw(title, centre, "", log, drawn), spread]
    every = np.append(centre, drawn)
    on_one_scale = partial(draw, colours="viridis", log=log, others=every)
    pictures = [on_one_scale(title, centre), spread, on_one_scale("A sample of a", drawn[0])]
    if np.ptp(centre) == 0:
        return [*pictures, on_one_scale("Another sample of a", drawn[1])]
    # A varying centre can hide the random part.
    title = f"Its random part, {f'log(a / {name})' if log else f'a − {name}'}"
    return [*pictures, draw(title, sums[0], "RdBu_r", others=-sums[0])]


def sample_pictures(problem: Problem, seed: int) -> list[Picture]:
    """Draw the outlines of a random domain, and a on the shapes for y = 0 and of samples."""
    line = problem.mesh.dimension == 1
    count = (_SAMPLES[0] if line else 3) * has_samples(problem)
    thetas = drawn_thetas(problem, OUTLINES, seed)
    found, pictures = samples(problem, thetas[: count + 1], _SIDE), []
    every = np.concatenate([sample.a for sample in found])
    log = is_logarithmic(problem, every)
    if line:
        axes = domain_chart(found[0].raster)
        draw_curves(axes, found, log)
        title = f"a for y = 0 (black), and {count} samples" if count else "a"
        return [finished(axes, title, f"{title}: from {every.min():.3g} to {every.max():.3g}.")]
    boundaries = outlines(problem, thetas)
    framed = partial(frame, found=found, boundaries=boundaries)
    if boundaries is not None:
        axes = domain_chart(found[0].raster)
        draw_outlines(axes, boundaries)
        framed(axes)
        title = f"The boundary for y = 0 (black), and {OUTLINES} samples"
        pictures.append(finished(axes, title, f"{title}."))
    for k, sample in enumerate(found):
        title = f"a in sample {k}" if k else "a for y = 0" if count else "a"
        title += f" ({sample.caption})" if sample.parameters else ""
        pictures.append(
            _picture(sample.raster, title, sample.a, "viridis", log, every, None, framed)
        )
    return pictures


def solution_pictures(path: Path) -> list[Picture]:
    """Draw the mean and the standard deviation of u that a fields.vtu holds."""
    mesh, values = read_fields(path)
    raster, pictures = rasterise(mesh, _SIDE, outline=True), []
    for at_pixels, at_nodes, (title, colours) in zip(
        raster.interpolate(mesh, values),
        values[:, raster.shows(mesh.nodes)],
        PANELS,
        strict=True,
    ):
        pictures.append(_picture(raster, title, at_pixels, colours, others=at_nodes))
    return pictures


def _terms(loaded: LoadedCase, mesh: MeshData, raster: Raster) -> Floats:
    """Return ā and the modes at the pixels. A covariance's are not found at more nodes."""
    case = loaded.case
    anywhere = isinstance(case.field.modes, Covariance) and not case.field.measurements
    if anywhere and len(mesh.nodes) > len(raster.points):
        case = replace(case, domain=replace(case.domain, refine=0))
        loaded = replace(loaded, case=case, mesh=pixel_mesh(raster, mesh))
        corners = loaded.mesh.cells.shape[1]
        each = np.arange(len(raster.cells))
        raster = replace(raster, cells=each, weights=np.full((len(each), corners), 1 / corners))
    problem = problem_of(loaded)
    return terms_on(raster, problem.mesh, problem.mean, problem.modes)


def _picture(
    raster: Raster,
    title: str,
    values: Floats,
    colours: str,
    log: bool = False,
    others: Floats | None = None,
    marks: Floats | None = None,
    framed: Callable[[Axes], None] | None = None,
) -> Picture:
    """Draw a curve or a map, whose scale also spans `others`. Rows of those are further curves."""
    axes, scale = domain_chart(raster), values if others is None else np.append(values, others)
    if len(raster.axes) == 1:
        x = raster.image(raster.points[:, 0])
        axes.update_datalim([(raster.box[0, 0], scale.min()), (raster.box[0, 0], scale.max())])
        for row in others if others is not None and others.ndim == 2 else ():
            axes.plot(x, raster.image(row), color=BLUE, linewidth=0.7, alpha=0.55)
        axes.plot(x, raster.image(values), color=INK, linewidth=1.4)
        axes.set(xlim=raster.box[:, 0], yscale="log" if log else "linear")
        graded = axes
    else:
        graded = draw_map(axes, raster, values, scale, colours, log)
    if marks is not None:
        _mark(axes, raster, marks)
    if framed:
        framed(axes)
    if log:
        plain_logarithms(graded.yaxis)
    title = f"{title} {raster.caption}".strip() + ", log scale" * log
    return finished(axes, title, f"{title}: from {values.min():.3g} to {values.max():.3g}.")


def _mark(axes: Axes, raster: Raster, points: Floats) -> None:
    """Ring the points: along the foot of a curve's axes, and in 3D those near the plane."""
    x, line = points[raster.shows(points, _NEAR)][:, raster.axes], len(raster.axes) == 1
    y = np.zeros(len(x)) if line else x[:, 1]
    (rings,) = axes.plot(x[:, 0], y, "o", mfc="white", mec=INK, mew=0.6, scalex=False, scaley=False)
    rings.set(markersize=4 if len(x) < 100 else 2, clip_on=False, rasterized=len(x) > 300)
    if line:
        rings.set_transform(axes.get_xaxis_transform())
