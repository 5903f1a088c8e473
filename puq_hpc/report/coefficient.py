"""Pictures and a table of the coefficient, with the models of one covariance side by side."""

import csv
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from puq_hpc.report.summary import is_mapped, number, table
from puq_hpc.support.files import replacing
from puq_hpc.support.types import Floats
from puq_hpc.support.versioned import write_versioned

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from puq_hpc.report.field_summary import Coefficient
    from puq_hpc.report.gallery import Gallery

FORMAT = 1
OUTPUTS = ("field.json", "field.csv", "realisations.png", "moments.png", "shapes.png")

_MOMENTS = {
    "mean": "mean",
    "variance": "variance",
    "fourth_moment": "fourth central moment",
    "log_variance": "variance of log a",
    "log_fourth_moment": "fourth central moment of log a",
}
_RELATIVE = {"mean": ("mean / median", 1), "variance": ("variance / median²", 2)}
_MARK: dict[str, Any] = {"ls": "none", "marker": "o", "color": "black", "markerfacecolor": "white"}

type _Maps = Sequence[Sequence[tuple[str, Floats]]]  # rows of titled panels


def write_field(
    folder: Path, record: Mapping[str, Any], found: "Coefficient | None", gallery: "Gallery | None"
) -> None:
    """Write the pictures that there are, any moments at their pixels, and the record."""
    figures: dict[str, Figure] = {}
    if found:
        drawn = _curves(found) if len(found.raster.shape) == 1 else _maps(found)
        figures |= zip(OUTPUTS[2:4], drawn, strict=True)
        for figure in drawn if found.mapped else ():
            figure.supxlabel("on the mesh before it is mapped", fontsize="medium")
        _write_table(folder, found)
    if gallery:
        figures["shapes.png" if gallery.mapped else "realisations.png"] = gallery.figure()
    for name, figure in figures.items():
        with replacing(folder / name) as scratch:
            figure.savefig(scratch, dpi=100, format="png", bbox_inches="tight")
    write_versioned(folder / "field.json", FORMAT, record, indent=2, allow_nan=False)


def _write_table(folder: Path, found: "Coefficient") -> None:
    columns = {f"x{i}": x for i, x in enumerate(found.raster.points.T, 1)}
    columns[found.link.centre] = found.centre
    for model, summary in found.models.items():
        for key, pair in summary.moments.items():
            names = f"{model}_{key}_sample", f"{model}_{key}_closed_form"
            columns |= zip(names, pair, strict=True)
    with replacing(folder / "field.csv") as scratch, scratch.open("w", newline="") as stream:
        writer = csv.writer(stream, lineterminator="\n")
        writer.writerows([list(columns), *np.column_stack(list(columns.values())).tolist()])


def coefficient_summary(record: Mapping[str, Any]) -> str:
    """Return what was found of the coefficient, and what the pictures do and do not show."""
    case, reason = record["case"], record.get("no_moments")
    lines = [f"No moments of a are given: {reason}." if reason else _moment_table(record)]
    if is_mapped(case):
        own = "" if reason else " All else is on the mesh before it is mapped."
        lines.append(f"shapes.png shows a on the mapped domain.{own}")
    if case["field"].get("tensor"):
        lines.append("field.tensor multiplies a, and is not drawn.")
    return "\n".join(lines)


def _moment_table(record: Mapping[str, Any]) -> str:
    """Return the range of each model, and its moments where the variance is largest."""
    models = record["models"].values()
    rows = [["", *record["models"]]]
    ends = ((m["a_min"], math.inf if m["a_max"] is None else m["a_max"]) for m in models)
    rows.append(["a", *(f"{least:.4g} to {most:.4g}" for least, most in ends)])
    known = [key for key in _MOMENTS if all(key in m for m in models)]
    for key in known:
        name, found = _MOMENTS[key], [m[key] for m in models]
        sampled = (f"{m['sample']:.5g} +- {number(m['standard_error'], 2)}" for m in found)
        rows.append([f"{name}, sample", *sampled])
        rows.append([f"{name}, closed form", *(f"{m['closed_form']:.5g}" for m in found)])
    spread = _MOMENTS["log_variance" if "log_variance" in known else "variance"]
    point = ", ".join(f"{x:.4g}" for x in record["point"])
    return (
        f"{record['samples']:,} samples of {record['field']['terms']} terms. The moments are at "
        f"({point}), where the {spread} is largest.\n{table(rows)}"
    )


def _drawn(found: "Coefficient") -> dict[str, dict[str, Floats]]:
    """Return each moment's values by model. A median can span decades, so it is divided out."""
    drawn: dict[str, dict[str, Floats]] = {}
    for model, summary in found.models.items():
        for key, pair in summary.moments.items():
            name, power = _MOMENTS[key], 0
            if key in _RELATIVE and not found.link.linear:
                name, power = _RELATIVE[key]
            drawn.setdefault(name, {})[model] = pair / found.centre**power
    return drawn


def _curves(found: "Coefficient") -> tuple["Figure", "Figure"]:
    from matplotlib.figure import Figure

    raster, drawn = found.raster, _drawn(found)
    x = raster.image(raster.points[:, 0])
    rows = len(drawn) // 2
    paths, moments = (Figure(figsize=(10, 3.8 * k), layout="constrained") for k in (1, rows))
    for axes, (model, summary) in zip(
        paths.subplots(1, len(found.models), sharey=True, squeeze=False)[0],
        found.models.items(),
        strict=True,
    ):
        for values in summary.realisations:
            axes.plot(x, raster.image(values), linewidth=0.6, alpha=0.8)
        axes.plot(x, raster.image(found.centre), color="black", label=found.link.centre)
        axes.set(title=f"{model}: {len(summary.realisations)} realisations", ylabel="a")
        if measured := found.measured:
            axes.plot(measured.points[:, 0], measured.values, label="measured", **_MARK)
        axes.set_yscale("linear" if found.link.linear else "log")
    for axes, (name, pairs) in zip(moments.subplots(rows, 2).flat, drawn.items(), strict=True):
        for i, (model, pair) in enumerate(pairs.items()):
            sampled, exact = map(raster.image, pair)
            axes.plot(x, sampled, f"C{i}", linewidth=3, alpha=0.4, label=f"{model}, sample")
            dashes = (4 * i, (4, 4 * len(pairs) - 4))  # staggered: the variances are one curve
            axes.plot(x, exact, f"C{i}", linestyle=dashes, label=f"{model}, closed form")
        axes.set_title(f"{name}, {found.record['samples']:,} samples")
    for axes in (*paths.axes, *moments.axes):
        axes.set_xlabel("x1")
        axes.margins(x=0)
        axes.grid(alpha=0.3)
        axes.legend(fontsize="small")
    return paths, moments


def _maps(found: "Coefficient") -> tuple["Figure", "Figure"]:
    """A varying mean can hide the random part, so the second half of each row leaves it out."""
    linear, centre = found.link.linear, found.centre
    relative = "a − mean" if linear else "a / median"
    pairs = zip(*(summary.realisations for summary in found.models.values()), strict=True)
    realisations = [
        [
            (f"{model} {k}: {name}", values)
            for name, row in (("a", a), (relative, a - centre if linear else a / centre))
            for model, values in zip(found.models, row, strict=True)
        ]
        for k, a in enumerate(map(np.array, pairs), start=1)
    ]
    moments = [
        [
            (f"{model}, {how}\n{name}", values)
            for model, pair in models.items()
            for how, values in zip(("sample", "closed form"), pair, strict=True)
        ]
        for name, models in _drawn(found).items()
    ]
    return (
        _grid(found, realisations, ("viridis", "RdBu_r"), "Realisations", log=not linear),
        _grid(found, moments, ("magma",), f"{found.record['samples']:,} samples"),
    )


def _marks(found: "Coefficient") -> Floats:
    """Return the places on a map of the measurements; in 3D, of those near its plane."""
    raster = found.raster
    if found.measured is None:
        return np.empty((0, 2))
    points = found.measured.points
    return points[raster.shows(points, within=1 / 50)][:, raster.axes]


def _grid(
    found: "Coefficient", rows: _Maps, colours: Sequence[str], heading: str, log: bool = False
) -> "Figure":
    """Return the maps. Each row is cut into one part for each colour map, with one scale."""
    from matplotlib.colors import LogNorm
    from matplotlib.figure import Figure

    raster, marks = found.raster, _marks(found)
    width, height = raster.box[1] - raster.box[0]
    shown = float(np.clip(height / width, 0.15, 3))
    size = (2 + 3 * len(rows[0]), len(rows) * (min(2.6 * shown, 4) + 0.9) + 0.4)
    figure = Figure(figsize=size, layout="constrained")
    grid = figure.subplots(len(rows), len(rows[0]), sharex=True, sharey=True, squeeze=False)
    step = len(rows[0]) // len(colours)
    for line, row in zip(grid, rows, strict=True):
        for start, name in zip(range(0, len(row), step), colours, strict=True):
            group, panels = line[start : start + step], row[start : start + step]
            low, high = (float(end([v for _, v in panels])) for end in (np.min, np.max))
            if name == "RdBu_r":
                high = max(high, 1 / low if log else -low)
                low = 1 / high if log else -high
            elif name == "magma":  # on a scale of its own, sampling noise looks like disagreement
                low = 0
            for axes, (title, values) in zip(group, panels, strict=True):
                image = raster.draw(axes, values, name, (low, high), shown)
                if log:
                    image.set_norm(LogNorm(low, high))
                axes.plot(*marks.T, scalex=False, scaley=False, **_MARK)
                axes.set_title(title, fontsize="medium")
            figure.colorbar(image, ax=group, shrink=0.85, aspect=max(20 * min(shown, 1), 6))
        line[0].set_ylabel(f"x{raster.axes[1] + 1}")
    for axes in grid[-1]:
        axes.set_xlabel(f"x{raster.axes[0] + 1}")
    heading += "; circles mark measurements" * bool(len(marks))
    heading += f", {raster.caption}" if raster.plane else ""
    figure.suptitle(heading + ("" if shown == height / width else " (not to scale)"))
    return figure
