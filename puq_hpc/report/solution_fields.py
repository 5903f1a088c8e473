"""The mean and standard deviation of the solution, for ParaView and as a picture."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from puq_hpc.mesh.cells import node_numbers, reference_nodes
from puq_hpc.mesh.data import MeshData
from puq_hpc.mesh.geometry import determinants
from puq_hpc.mesh.io.blocks import vtk_order
from puq_hpc.report.slices import Slice, plane_slice
from puq_hpc.support import files
from puq_hpc.support.types import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MESHIO_TYPES = {
    "interval": ("line", "line3"),
    "triangle": ("triangle", "triangle6"),
    "quadrilateral": ("quad", "quad9"),
    "tetrahedron": ("tetra", "tetra10"),
    "hexahedron": ("hexahedron", "hexahedron27"),
}
_THINNEST = 25  # a longer domain than this many widths is stretched, and the label says so


def write_fields(folder: Path, mesh: MeshData, mean: Floats, deviation: Floats) -> list[Path]:
    """Write fields.vtu and fields.png from values at the mesh's nodes, and return their paths."""
    grid, picture = folder / "fields.vtu", folder / "fields.png"
    with files.replacing(grid) as scratch:
        _write_vtu(scratch, mesh, {"mean": mean, "standard_deviation": deviation})
    with files.replacing(picture) as scratch:
        _write_png(scratch, plane_slice(mesh, mean), plane_slice(mesh, deviation))
    return [grid, picture]


def _write_vtu(path: Path, mesh: MeshData, values: dict[str, Floats]) -> None:
    import meshio

    # VTK's volumes and normals are right only for cells of positive orientation.
    nodes = reference_nodes(mesh.cell, mesh.order)
    mirror = node_numbers(
        mesh.cell, mesh.order, nodes[:, ::-1] if mesh.dimension > 1 else 1 - nodes
    )
    negative = determinants(mesh, nodes.mean(axis=0, keepdims=True)) < 0
    cells = np.where(negative, mesh.cells[:, mirror], mesh.cells)
    regions = np.zeros(len(cells), dtype=np.int64)
    for tag in sorted(mesh.regions, key=lambda tag: -len(mesh.regions[tag])):
        regions[mesh.regions[tag]] = min(tag, 2**63 - 1)  # the smallest of a cell's regions
    meshio.vtu.write(
        path,
        meshio.Mesh(
            np.pad(mesh.nodes, ((0, 0), (0, 3 - mesh.dimension))),
            [
                (
                    _MESHIO_TYPES[mesh.cell][mesh.order - 1],
                    cells[:, vtk_order(mesh.cell, mesh.order)],
                )
            ],
            point_data=values,
            cell_data={"region": [regions]} if mesh.regions else None,
        ),
    )


def _write_png(path: Path, mean: Slice, deviation: Slice) -> None:
    from matplotlib.figure import Figure

    spans = np.ptp(mean.points, axis=0)
    ratio = spans[1] / spans[0] if len(spans) == 2 else 0.8
    if ratio < 0.45:
        figure = Figure(figsize=(9, 2 * max(7 * ratio, 0.9) + 2), layout="constrained")
        left, right = figure.subplots(2, 1)
    else:
        width = np.clip(3.6 / ratio, 1.6, 4)
        figure = Figure(figsize=(2 * width + 3, min(width * ratio, 6) + 1), layout="constrained")
        left, right = figure.subplots(1, 2)
    _draw(left, mean, "Mean of u", "viridis")
    _draw(right, deviation, "Standard deviation of u", "magma")
    figure.savefig(path, dpi=120, format="png", bbox_inches="tight")


def _draw(axes: "Axes", cut: Slice, title: str, colours: str) -> None:
    from matplotlib.tri import Triangulation

    if cut.plane is not None:
        title += f"{' ' if title else ''}at x{cut.plane[0] + 1} = {cut.plane[1]:.6g}"
    axes.set_title(title, parse_math=False, usetex=False)
    axes.set_xlabel(f"x{cut.axes[0] + 1}")
    if len(cut.axes) == 1:
        ends = np.stack([cut.points[cut.simplices, 0], cut.values[cut.simplices]])
        gaps = np.full((2, len(cut.simplices), 1), np.nan)  # cells come in any order
        x, y = np.concatenate([ends, gaps], axis=2).reshape(2, -1)
        axes.plot(x, y, solid_capstyle="round")
        axes.margins(x=0)
        axes.grid(alpha=0.3)
        return
    low, high = float(cut.values.min()), float(cut.values.max())
    if high - low <= 1e-12 * abs(high):  # a constant, but for rounding
        low, high = (low - 0.05 * abs(low), high + 0.05 * abs(high)) if high else (0, 1)
    shades = axes.tripcolor(
        Triangulation(cut.points[:, 0], cut.points[:, 1], cut.simplices),
        cut.values,
        shading="gouraud",
        cmap=colours,
        vmin=low,
        vmax=high,
        rasterized=True,
    )
    width, height = np.ptp(cut.points, axis=0)
    true = 1 / _THINNEST <= height / width <= _THINNEST
    axes.set_ylabel(f"x{cut.axes[1] + 1}" + ("" if true else " (not to scale)"))
    shown = height / width if true else np.clip(height / width, 0.15, 4)
    axes.set_aspect(1 if true else shown * width / height)
    axes.margins(0)
    tall = max(1, 0.15 / shown)  # a flat domain gets a bar that is taller than itself
    box = (1 + 0.03 * max(shown, 1), (1 - tall) / 2, 0.04 * max(min(shown, 6), 0.5), tall)
    axes.figure.colorbar(shades, cax=axes.inset_axes(box))
