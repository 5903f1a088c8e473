"""The mesh with its regions, the parts of its boundary, and marked points."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import cycle

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import to_rgba_array

from puq_hpc.case.records import Case
from puq_hpc.mesh.cells import cell_facets, facet_corners, facet_rings, reference_nodes
from puq_hpc.mesh.data import MeshData
from puq_hpc.mesh.geometry import on_facets
from puq_hpc.mesh.topology import neighbours
from puq_hpc.pde.fem.sides import patch_sides
from puq_hpc.problem import Patch, PointValue
from puq_hpc.report.page import words
from puq_hpc.report.page.pictures import INK, Picture, chart, domain_chart, finished
from puq_hpc.report.raster import Raster
from puq_hpc.support.types import Floats, Ints

_FILLS = ("#f3e3b5", "#cfe5c3", "#c9dcf0", "#f0cfc9", "#ded2ec", "#c5e8e4", "#e6d3bd", "#f4d6e8")
_LINES = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#7b4fa3", "#8c6d31")
_PLAIN_FILL, _PLAIN_LINE = "#eef1f4", "#8a939c"
_EDGES = 12_000  # the edges of more cells than this would be a grey blur
_NUMBERED = 20  # probes


@dataclass(frozen=True, eq=False)
class Part:
    """Cells, or facets numbered as cell · sides + side, that share a colour."""

    name: str
    note: str
    colour: str
    members: Ints


@dataclass(frozen=True)
class MeshView:
    """The pictures, and their key."""

    pictures: list[Picture]
    regions: list[Part]
    boundary: list[Part]
    probes: list[str]  # in the order of their numbers
    numbered: bool
    edges: bool


def mesh_view(case: Case, mesh: MeshData, raster: Raster) -> MeshView:
    """Draw a mesh; in 3D its surface from two sides, and the raster's plane."""
    regions, boundary, d = _regions(mesh), _boundary(case, mesh), mesh.dimension
    probes = {n: q.point for n, q in case.quantities.items() if isinstance(q, PointValue)}
    points = np.array([(*point, 0, 0)[:d] for point in probes.values()]).reshape(-1, d)
    fills = np.tile(to_rgba_array(_PLAIN_FILL), (len(mesh.cells), 1))
    for region in sorted(regions, key=lambda part: -len(part.members)):
        fills[region.members] = to_rgba_array(region.colour)
    alt = f"A mesh of {len(mesh.cells):,} {mesh.cell} cells. The key below names its parts."
    edges = len(mesh.cells) <= (200, _EDGES, 20 * _EDGES)[d - 1]
    if d == 3:
        pictures = [
            finished(_surface(mesh, boundary, points, side, edges), title, f"{title}. {alt}")
            for side, title in ((1, "The boundary"), (-1, "From behind and below"))
        ]
        if regions:
            title = f"The regions {raster.caption}"
            pictures.append(finished(_filled(raster, fills, 1), title, f"{title}. {alt}"))
    else:
        axes = (_line if d == 1 else _plane)(mesh, raster, fills, boundary, edges)
        _probes(axes, np.pad(points, ((0, 0), (0, 2 - d))))
        pictures = [finished(axes, "", alt)]
    return MeshView(pictures, regions, boundary, list(probes), len(probes) <= _NUMBERED, edges)


def _regions(mesh: MeshData) -> list[Part]:
    names = {tag: name for name, tag in mesh.region_names.items()}
    return [
        Part(names.get(tag, str(tag)), f"{len(cells):,} cells", colour, cells)
        for (tag, cells), colour in zip(sorted(mesh.regions.items()), cycle(_FILLS), strict=False)
    ]


def _boundary(case: Case, mesh: MeshData) -> list[Part]:
    """Return each condition's facets, then what they leave of each tag, and then of the rest."""
    outer = np.flatnonzero(neighbours(mesh) < 0)
    *stated, (others, usual) = words.conditions(case.resolved)
    patches = [c.patch for c in (*(case.equation.dirichlet or ()), *case.equation.neumann)]
    patches += [c.patch for c in case.equation.robin]
    chosen = [patch_sides(mesh, outer, patch) for patch in patches if not patch.is_whole]
    groups = [(*pair, facets) for pair, facets in zip(stated, chosen, strict=True)]
    names = {tag: name for name, tag in mesh.facet_names.items()}
    for tag in sorted(mesh.facets):
        facets = patch_sides(mesh, outer, Patch("", (tag,)))
        note = usual if np.isin(facets, outer).all() else "inside the domain"
        groups.append((names.get(tag, str(tag)), note, facets))
    parts, colours = list[Part](), cycle(_LINES)
    taken = np.zeros(len(mesh.cells) * len(cell_facets(mesh.cell)), dtype=bool)
    for name, note, facets in groups:
        if len(facets := facets[~taken[facets]]):
            parts.append(Part(name, note, next(colours), facets))
            taken[facets] = True
    if len(rest := outer[~taken[outer]]):
        parts.append(Part("the rest" if parts else others, usual, _PLAIN_LINE, rest))
    return parts


def _filled(raster: Raster, fills: Floats, scale: float) -> Axes:
    axes, (low, high) = domain_chart(raster, scale), raster.box
    image = np.stack([np.nan_to_num(raster.image(c)).T for c in fills[raster.cells].T], axis=-1)
    extent = low[0], high[0], low[1], high[1]
    axes.imshow(image, origin="lower", extent=extent, aspect=raster.aspect)
    pad = 0.02 * np.sqrt([raster.ratio, 1 / raster.ratio]) * (high - low)
    limits = np.array([low - pad, high + pad]).T
    axes.set(xlim=limits[0], ylim=limits[1], ylabel=raster.y_label)
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def _plane(
    mesh: MeshData, raster: Raster, fills: Floats, boundary: Sequence[Part], edges: bool
) -> Axes:
    axes, ends = _filled(raster, fills, 1.45), facet_corners(mesh.cell)
    steps = np.linspace(0, 1, 2 if mesh.order == 1 else 7)[:, None]
    along = ends[:, :1] + steps * (ends[:, 1:] - ends[:, :1])
    if edges:
        lines = list(on_facets(mesh, np.arange(len(mesh.cells) * len(ends)), along))
        width, many = min(0.5, 12 / len(mesh.cells) ** 0.5), len(lines) > 1000
        axes.add_collection(LineCollection(lines, colors=_PLAIN_LINE, lw=width, rasterized=many))
    many = sum(len(part.members) for part in boundary) > 1000
    for part in reversed(boundary):
        lines = list(on_facets(mesh, part.members, along))
        tiny = np.ptp(np.concatenate(lines), axis=0).max() < 0.01 * np.ptp(raster.box, 0).max()
        drawn = LineCollection(lines, colors=part.colour, lw=9 if tiny else 2.5, capstyle="round")
        axes.add_collection(drawn).set_rasterized(many)
    return axes


def _line(
    mesh: MeshData, raster: Raster, fills: Floats, boundary: Sequence[Part], edges: bool
) -> Axes:
    axes, (low, high) = chart(6.6, 1.0), raster.box[:, 0]
    image = np.stack([np.nan_to_num(raster.image(c)) for c in fills[raster.cells].T], axis=-1)
    axes.imshow(image[None], extent=(low, high, -0.5, 0.5), aspect="auto")
    if edges:
        axes.vlines(np.unique(mesh.nodes[mesh.cells[:, :2]]), -0.5, 0.5, _PLAIN_LINE, lw=0.5)
    for part in boundary:
        x = on_facets(mesh, part.members, facet_corners(mesh.cell)).ravel()
        axes.vlines(x, -0.8, 0.8, part.colour, linewidth=3)
    pad = 0.02 * (high - low)
    axes.set(xlim=(low - pad, high + pad), ylim=(-1, 1), yticks=[], xlabel="x1")
    axes.spines["left"].set_visible(False)
    return axes


def _surface(
    mesh: MeshData, boundary: Sequence[Part], points: Floats, side: int, edges: bool
) -> Axes:
    """Return a parallel view of the facets, painted from the back to the front."""
    eye, right = side * np.array([0.48, -0.76, 0.44]), side * np.array([0.845, 0.534, 0])
    view = np.array([right, np.cross(eye, right), eye]).T
    rings = reference_nodes(mesh.cell, 1)[facet_rings(mesh.cell)]
    x = on_facets(mesh, np.concatenate([part.members for part in boundary]), rings) @ view
    colours = to_rgba_array([part.colour for part in boundary])
    colours = np.repeat(colours, [len(part.members) for part in boundary], axis=0)
    normals = np.cross(x[:, 1] - x[:, 0], x[:, 2] - x[:, 0])
    light = np.abs(normals @ [-0.3, 0.5, 0.81]) / np.linalg.norm(normals, axis=1)
    colours[:, :3] = (0.15 + 0.85 * colours[:, :3]) * (0.75 + 0.25 * light[:, None])
    order, axes = np.argsort(x[..., 2].mean(axis=1)), chart(3.6, 3.0)
    lines = colours[order] * ([0.7, 0.7, 0.7, 1] if edges else 1)
    faces = PolyCollection(
        list(x[order, :, :2]), fc=colours[order], ec=lines, lw=0.3, rasterized=len(x) > 500
    )
    axes.add_collection(faces)
    _probes(axes, points @ view[:, :2])
    size = np.ptp(x[..., :2], axis=(0, 1)).max()
    origin = x[..., :2].min(axis=(0, 1)) - 0.1 * size
    for i, direction in enumerate(view[:, :2] * 0.13 * size, start=1):
        axes.plot(*np.array([origin, origin + direction]).T, color=INK, linewidth=0.8)
        axes.annotate(
            f"x{i}", origin + 1.35 * direction, ha="center", va="center", annotation_clip=False
        )
    axes.set_aspect("equal")
    axes.set_axis_off()
    return axes


def _probes(axes: Axes, points: Floats) -> None:
    few = len(points) <= _NUMBERED
    axes.scatter(
        points[:, 0], points[:, 1], s=9 if few else 4, c=INK, lw=0, zorder=3, rasterized=not few
    )
    ring = {"boxstyle": "circle,pad=0.2", "fc": "white", "ec": INK, "lw": 0.7}
    for number, point in enumerate(points if few else (), start=1):
        axes.annotate(str(number), point, (6, 6), textcoords="offset points", size=7, bbox=ring)
