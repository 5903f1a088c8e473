"""Log-log plots of a study's errors. They are drawn from its record alone."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from puq_hpc.report.summary import number, printable
from puq_hpc.studies.convergence.records import Axis, CurveRecord, Series
from puq_hpc.support.files import replacing

if TYPE_CHECKING:
    from matplotlib.axes import Axes

type Line = tuple[str, Series]  # a label and its series

FORMATS = (".png", ".pdf", ".svg")
MOST_PANELS = 12  # the table has every quantity

_AXES = {
    "points": ("points n", "n^{-rate}"),
    "terms": ("terms s", "s^{-rate}"),
    "cells": ("cells a side, 1/h", "h^{rate}"),
    "refinements": ("1/h, relative to the unrefined mesh", "h^{rate}"),
}
_MARKERS = "os^Dv"


def label(curve: CurveRecord) -> str:
    """Return what sets a curve apart from the others of its study."""
    words = [
        value
        if key.lower() in ("rule.kind", "field.model")
        else f"{key.partition('.')[2]} = {value}"
        for key, value in curve.changes.items()
    ]
    return printable(", ".join(words) or curve.rule.kind)


def title(series: Series) -> str:
    """Return the name of a series."""
    return "mean field in L2" if series.norm == "L2" else printable(series.quantity)


def draw_study(path: Path, curves: Sequence[CurveRecord], labels: Sequence[str]) -> None:
    """Write a plot with a panel for each quantity, and on it a line for each curve."""
    from matplotlib.figure import Figure

    panels: dict[tuple[Axis, str, str], dict[int, Line]] = {}
    for i, (curve, words) in enumerate(zip(curves, labels, strict=True)):
        for series in curve.series:
            key = curve.axis, series.quantity, series.norm
            panels.setdefault(key, {})[i] = (words, series)
    count = min(len(panels), MOST_PANELS)
    columns = 2 if count == 4 else min(count, 3)
    rows, height = math.ceil(count / columns), 4.4 + 0.19 * len(curves)
    figure = Figure(figsize=(5 * columns, height * rows), layout="constrained")
    for place, ((axis, *_), lines) in zip(range(1, count + 1), panels.items(), strict=False):
        axes = figure.add_subplot(rows, columns, place)
        draw_errors(axes, axis, list(lines.values()), list(lines))
    if count < len(panels):
        figure.suptitle(f"The first {count} of {len(panels)} quantities")
    with replacing(path) as scratch:
        figure.savefig(scratch, dpi=110, format=path.suffix[1:].lower())


def draw_errors(
    axes: "Axes", axis: Axis, lines: Sequence[Line], styles: Sequence[int] = ()
) -> None:
    """Draw the errors, hollow where they are not fitted, and the theory's slope beside each."""
    relative = all(series.relative for _, series in lines)
    handles, texts, span = [], [], (math.inf, 0.0)
    for style, (words, series) in zip(styles or range(len(lines)), lines, strict=True):
        rows, theory = series.rows, series.theory
        x = np.array([row.value for row in rows], float)
        x = 2**x if axis == "refinements" else x
        y = np.array([(r.relative_error if relative else r.error) or np.nan for r in rows])
        fitted = np.array([not row.left_out for row in rows])
        look: dict[str, Any] = {"color": f"C{style % 10}", "markersize": 4.5}
        look["marker"] = _MARKERS[(style + style // 10) % len(_MARKERS)]
        axes.plot(x, y, linewidth=1.2, markerfacecolor="white", **look)
        axes.plot(x[fitted], y[fitted], linestyle="none", **look)
        handles += axes.plot([], [], linewidth=1.2, **look)
        rates = f"rate {number(series.rate, 3)}, theory {number(theory, 3)}"
        texts.append(f"{_short(words)}: {rates}")
        if theory and fitted.sum() > 1:
            ends, middle = x[fitted][[0, -1]], np.log(y[fitted] * x[fitted] ** theory).mean()
            axes.plot(ends, np.exp(middle) * ends**-theory, ":", color=look["color"], linewidth=1)
        span = min(span[0], x[0]), max(span[1], x[-1])
    axes.set_xlim(span[0] / 1.3, span[1] * 1.3)  # an error of zero has no mark, but keeps its place
    if not any(row.error for _, series in lines for row in series.rows):
        axes.set_ylim(1e-17, 1)
        axes.text(0.5, 0.5, "every error is zero", ha="center", transform=axes.transAxes)
    axes.set_xscale("log", base=10 if axis == "points" and span[1] > 50 * span[0] else 2)
    axes.tick_params("x", which="minor", labelbottom=False)
    axes.set_yscale("log")
    axes.set_xlabel(_AXES[axis][0])
    axes.set_ylabel("relative error" if relative else "error")
    axes.set_title(_short(title(lines[0][1])), parse_math=False)
    axes.grid(alpha=0.3)
    legend = axes.legend(
        handles,
        [""] * len(texts),  # Matplotlib would drop a label that starts with an underscore
        title=f"error ~ ${_AXES[axis][1]}$; dotted: theory; hollow: not fitted",
        loc="upper center",
        bbox_to_anchor=(0.5, -0.14),
        frameon=False,
        fontsize="small",
        title_fontsize="small",
    )
    for text, words in zip(legend.get_texts(), texts, strict=True):
        text.set(text=words, parse_math=False)


def _short(words: str) -> str:
    return words if len(words) <= 44 else f"{words[:22]}…{words[-21:]}"
