"""The mean and standard deviation of the solution, for ParaView and as a picture."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from puq_hpc.mesh.cells import node_numbers, reference_nodes
from puq_hpc.mesh.data import CellType, MeshData
from puq_hpc.mesh.geometry import determinants
from puq_hpc.mesh.io.blocks import vtk_order
from puq_hpc.report.raster import Raster, rasterise
from puq_hpc.support import files
from puq_hpc.support.errors import InputError
from puq_hpc.support.types import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MESHIO_TYPES: dict[CellType, tuple[str, str]] = {
    "interval": ("line", "line3"),
    "triangle": ("triangle", "triangle6"),
    "quadrilateral": ("quad", "quad9"),
    "tetrahedron": ("tetra", "tetra10"),
    "hexahedron": ("hexahedron", "hexahedron27"),
}
_MOVING = "at points that move with the mesh, placed on the shape for y = 0"
PANELS = (("Mean of u", "viridis"), ("Standard deviation of u", "magma"))
_SIDE = 360  # pixels, about as many as a square map has in the picture


def write_fields(
    folder: Path, mesh: MeshData, mean: Floats, deviation: Floats, mapped: bool = False
) -> list[Path]:
    """Write fields.vtu and fields.png from values at the mesh's nodes, and return their paths."""
    grid, picture = folder / "fields.vtu", folder / "fields.png"
    with files.replacing(grid) as scratch:
        _write_vtu(scratch, mesh, {"mean": mean, "standard_deviation": deviation})
    with files.replacing(picture) as scratch:
        figure = _figure(mesh, np.array([mean, deviation]))
        if mapped:
            figure.supxlabel(_MOVING, fontsize="medium")
        figure.savefig(scratch, dpi=120, format="png", bbox_inches="tight")
    return [grid, picture]


def read_fields(path: Path) -> tuple[MeshData, Floats]:
    """Return the mesh of a fields.vtu, and the mean and the deviation at its nodes as rows."""
    import meshio

    kinds = {name: (c, i) for c, names in _MESHIO_TYPES.items() for i, name in enumerate(names, 1)}
    try:
        grid = meshio.vtu.read(path)
        cell, order = kinds[grid.cells[0].type]
        values = np.array([grid.point_data[name] for name in ("mean", "standard_deviation")])
    except Exception:  # meshio lets through whatever its parsers raise
        raise InputError(f"{path} is missing or damaged.") from None
    cells = grid.cells[0].data[:, np.argsort(vtk_order(cell, order))]
    nodes = grid.points[:, : reference_nodes(cell, order).shape[1]]
    return MeshData(cell, order, nodes, cells.astype(np.int64)), values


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
            {_MESHIO_TYPES[mesh.cell][mesh.order - 1]: cells[:, vtk_order(mesh.cell, mesh.order)]},
            point_data=values,
            cell_data={"region": [regions]} if mesh.regions else None,
        ),
    )


def _figure(mesh: MeshData, values: Floats) -> "Figure":
    """Return curves or maps of the mean and the deviation, which are the rows of `values`."""
    from matplotlib.figure import Figure

    raster = rasterise(mesh, _SIDE, outline=True)
    spans = raster.box[1] - raster.box[0]
    ratio = spans[1] / spans[0] if len(spans) == 2 else 0.8
    if ratio < 0.45:
        figure = Figure(figsize=(9, 2 * max(7 * ratio, 0.9) + 2), layout="constrained")
        panels = figure.subplots(2, 1)
    else:
        width = np.clip(3.6 / ratio, 1.6, 4)
        figure = Figure(figsize=(2 * width + 3, min(width * ratio, 6) + 1), layout="constrained")
        panels = figure.subplots(1, 2)
    shown = raster.shows(mesh.nodes)  # boundary values and sharp peaks lie between the pixels
    for axes, at_nodes, at_pixels, (title, colours) in zip(
        panels, values[:, shown], raster.interpolate(mesh, values), PANELS, strict=True
    ):
        axes.set(title=f"{title} {raster.caption}".strip(), xlabel=f"x{raster.axes[0] + 1}")
        if mesh.dimension == 1:
            x = np.append(raster.abscissae, mesh.nodes)
            y = np.append(raster.image(at_pixels), at_nodes)
            axes.plot(np.sort(x), y[np.argsort(x)])
            axes.margins(x=0)
            axes.grid(alpha=0.3)
        else:
            draw_map(axes, raster, at_pixels, np.append(at_pixels, at_nodes), colours)
    return figure


def colour_limits(values: Floats) -> tuple[float, float]:
    """Return the ends of a colour scale for these values."""
    low, high = float(values.min()), float(values.max())
    if high - low <= 1e-12 * abs(high):  # a constant, but for rounding
        return (low - 0.05 * abs(low), high + 0.05 * abs(high)) if high else (0, 1)
    return low, high


def draw_map(
    axes: "Axes", raster: Raster, values: Floats, scale: Floats, colours: str, log: bool = False
) -> "Axes":
    """Draw the pixels' `values`, and return the axes of a colour bar that spans all of `scale`."""
    (low, high), shown = colour_limits(scale), raster.ratio
    image = raster.draw(axes, values, colours, (low, high), shown)
    if log:
        image.set_norm("log")
        image.set_clim(low, high)
    axes.set_ylabel(raster.y_label)
    tall = max(1, 0.15 / shown)  # a flat domain gets a bar that is taller than itself
    box = (1 + 0.03 * max(shown, 1), (1 - tall) / 2, 0.04 * max(min(shown, 6), 0.5), tall)
    return axes.figure.colorbar(image, cax=axes.inset_axes(box)).ax
