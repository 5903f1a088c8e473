"""The page's pictures, each a small SVG of its own so that they reflow on a narrow screen.

No user's text enters a picture. Names stand beside it as HTML, where they are escaped, wrap, and
have the reader's fonts.
"""

import base64
import io
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from puq_hpc.analysis.records import QuantityAnalysis
from puq_hpc.report.raster import Raster
from puq_hpc.support.types import Floats

INK, BLUE, PALE, RED = "#1c2530", "#1f5f9f", "#d3d8de", "#b3261e"

_STYLE = {
    "font.size": 8.5,
    "axes.edgecolor": "#77808a",
    "axes.linewidth": 0.6,
    "axes.formatter.limits": (-3, 5),
    "axes.formatter.offset_threshold": 5,
    "image.interpolation": "none",
    "legend.fontsize": 7.5,
    "legend.frameon": False,
    "legend.handletextpad": 0.4,
    "svg.fonttype": "none",
    "svg.hashsalt": "puq",  # the same run gives the same page
}
_FLAT = 0.4  # a map that is lower than this share of its width takes the page's whole width


@dataclass(frozen=True)
class Picture:
    """An image, and the words that stand for it."""

    title: str
    alt: str
    source: str  # a data URI
    wide: bool


def data_uri(kind: str, data: bytes) -> str:
    """Return an address that holds the data itself."""
    return f"data:{kind};base64,{base64.b64encode(data).decode()}"


def style() -> AbstractContextManager[Any]:
    """Return the context in which to draw, whatever the user's own settings are."""
    return matplotlib.style.context(["default", _STYLE])


def chart(width: float = 4.0, height: float = 2.6) -> Axes:
    """Return the axes of a new figure of so many inches."""
    axes = Figure(figsize=(width, height), layout="constrained").subplots()
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def domain_chart(raster: Raster, scale: float = 1.0) -> Axes:
    """Return axes for curves over a line, or for a map."""
    if len(raster.axes) == 1:
        axes = chart()
    else:
        width = 6.6 if raster.ratio < _FLAT else 3.8 * scale
        axes = chart(width, float(np.clip((width - 1.2) * raster.ratio, 0.7, 3.2 * scale)) + 0.6)
        axes.spines[:].set_visible(True)
    axes.set_xlabel(f"x{raster.axes[0] + 1}")
    return axes


def plain_logarithms(axis: Axis) -> None:
    """Label a logarithmic axis with a few plain numbers, however narrow its range is."""
    decades = np.ptp(np.log10(axis.get_view_interval()))
    steps = (1, 2, 5) if decades < 2 else (1, 3) if decades < 3 else (1,)
    axis.set_major_locator(MaxNLocator(4) if decades < 0.9 else LogLocator(subs=steps))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(NullFormatter())


def finished(axes: Axes, title: str, alt: str) -> Picture:
    """Return the figure of these axes as a picture."""
    figure, stream = axes.figure, io.BytesIO()
    assert isinstance(figure, Figure)
    metadata = dict.fromkeys(("Creator", "Date", "Format", "Type"))
    figure.savefig(stream, format="svg", dpi=180, metadata=metadata, bbox_inches="tight")
    source = data_uri("image/svg+xml", stream.getvalue())
    return Picture(title, alt, source, wide=figure.get_figwidth() > 6)


def distribution(name: str, samples: Floats | None, found: QuantityAnalysis) -> Picture | None:
    """Return the histogram with the density, quantiles and thresholds; None with no density."""
    if found.density is None:
        return None
    edges, values = np.array(found.density.edges), np.array(found.density.values)
    errors, axes = np.array(found.density.errors), chart(height=2.7)
    # A positive quantity whose median is lost at the left end is shown against its logarithm.
    median = np.interp(0.5, np.cumsum(values * np.diff(edges)), edges[1:])
    least = edges[0] if samples is None else samples.min()
    log = least > 0 and median - least < 0.08 * (edges[-1] - least)
    ends = np.array([least if log else edges[0], edges[-1]])
    place = np.log10 if log else np.asarray
    if samples is not None:
        count = int(np.clip(2 * samples.size ** (1 / 3), 5, 60))
        bins = (np.geomspace if log else np.linspace)(ends[0], ends[1], count + 1)
        heights = np.histogram(samples, bins)[0] / samples.size / np.diff(place(bins))
        axes.stairs(heights, bins, fill=True, color=PALE, label="samples")
    if found.method == "surrogate" or samples is None:
        # Against the logarithm, the first bins can be too wide for points of a curve.
        first = int(np.argmax(2 * edges[:-1] > edges[1:])) if log else 0
        kept = edges[first:]
        middles = np.sqrt(kept[1:] * kept[:-1]) if log else (kept[1:] + kept[:-1]) / 2
        curve, width = np.array([values, errors])[:, first:] * np.diff(kept) / np.diff(place(kept))
        axes.plot(middles, curve, color=BLUE, linewidth=1.3, label="density")
        band = np.maximum(curve - width, 0), curve + width
        axes.fill_between(middles, *band, color=BLUE, alpha=0.2, lw=0, label="its error")
    span = place(ends) + np.ptp(place(ends)) * np.array([-0.3, 0.3])
    near = 10**span if log else span
    thresholds = [e.threshold for e in found.exceedance if near[0] < e.threshold < near[1]]
    _marks(axes, [q.value for q in found.quantiles], "quantiles", INK, ":")
    _marks(axes, thresholds, "thresholds", RED, "--")
    if log:
        axes.set_xscale("log")
        plain_logarithms(axes.xaxis)
    else:
        axes.locator_params(axis="x", nbins=5)
    axes.set(ylabel="probability per decade" if log else "probability density", ylim=(0, None))
    axes.figure.legend(loc="outside lower center", ncols=5, columnspacing=0.7, handlelength=1)
    peak = edges[np.argmax(values) :][:2].mean()
    alt = f"The distribution of {name}, from {ends[0]:.4g} to {ends[1]:.4g}, peak at {peak:.4g}."
    return finished(axes, "Distribution", alt)


def _marks(axes: Axes, places: Sequence[float], label: str, colour: str, dashes: str) -> None:
    for i, x in enumerate(places):
        axes.axvline(x, color=colour, linestyle=dashes, linewidth=1, label=None if i else label)
