"""Redraw the pictures of docs/tutorial.md. Run it from the top of the repository."""

import tempfile
from pathlib import Path

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from PIL import Image

import puq_hpc
from puq_hpc.mesh.io.read import read_mesh

FIGURES = Path("docs/figures")


def draw_mesh(path):
    mesh = read_mesh(Path("examples/groundwater.msh"))
    figure = Figure(figsize=(8.5, 4.6), layout="constrained")
    axes = figure.subplots(subplot_kw={"aspect": 1, "xlabel": "x1 (m)", "ylabel": "x2 (m)"})
    for name, colour in {"gravel": "#d9d9d9", "sand": "#f6e8c3", "silt": "#d8b365"}.items():
        rings = mesh.nodes[mesh.cells[mesh.regions[mesh.region_names[name]]][:, [0, 5, 1, 3, 2, 4]]]
        patches = axes.fill(*rings.T, fc=colour, ec="0.45", lw=0.3)
        patches[0].set_label(name)
    for name, colour in {"river": "C0", "lake": "C9", "hills": "C2"}.items():
        lines = mesh.nodes[mesh.facets[mesh.facet_names[name]]]
        axes.add_collection(LineCollection(lines, colors=colour, lw=3.5, label=name))
    axes.plot(1250, 660, "o", color="C3", label="well")
    axes.plot(1550, 950, "s", color="black", label="farm")
    holes = np.genfromtxt("examples/boreholes.csv", delimiter=",", names=True)
    axes.plot(holes["x"], holes["y"], "x", color="black", label="boreholes")
    figure.legend(loc="outside right center", frameon=False)
    figure.savefig(path, dpi=85, bbox_inches="tight")


def draw_samples(table, path):
    samples = np.genfromtxt(table, delimiter=",", names=True)
    figure = Figure(figsize=(8.5, 2.6), layout="constrained")
    units = {"head_at_well": "m", "into_river": "m³/day"}
    for axes, (name, unit) in zip(figure.subplots(1, 2), units.items(), strict=True):
        axes.hist(samples[name], bins=25)
        axes.set(xlabel=f"{name} ({unit})", ylabel="samples")
    figure.savefig(path, dpi=100)


with tempfile.TemporaryDirectory() as scratch:
    folder = Path(scratch)
    puq_hpc.run("examples/groundwater.toml", out=folder)
    draw_mesh(folder / "mesh.png")
    draw_samples(folder / "samples.csv", folder / "samples.png")
    for name in ("mesh", "fields", "samples"):
        picture = Image.open(folder / f"{name}.png").convert("RGB")
        small = picture.quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
        small.save(FIGURES / f"groundwater-{name}.png", optimize=True)
