"""Refuse a map that folds or tears the mesh, by looking at it before any sample is solved."""

import itertools
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from puq_hpc.fields.laws import PERIODIC
from puq_hpc.mesh.cells import cell_centre, lattice, reference_nodes
from puq_hpc.mesh.data import MeshData
from puq_hpc.mesh.geometry import near
from puq_hpc.pde.fem.pullback.functions import BadSample, Draw, draw_of, refusing
from puq_hpc.pde.fem.pullback.geometry import Jacobian, Motion, moved
from puq_hpc.support.errors import InputError
from puq_hpc.support.types import Floats, Ints

if TYPE_CHECKING:
    from puq_hpc.pde.fem.discrete import Problem

FOLDS = "the map folds the mesh"
UNFOLD = (
    "The determinant must keep one sign. Scale domain.modes down, narrow the parameters' ranges, "
    "or change domain.map."
)
_UNBOUNDED = " A normal or lognormal parameter has no bounds: a uniform one may do."
_POINTS, _VALUES = 6000, 400_000  # that are looked at, and values of all modes there
_STEP = 1e-4  # of a difference, in the reference cell
_CORNERS = 6  # parameters, up to which every corner of their box is tried
_SEARCHED = 4  # values of the parameters, the worst, for which the worst Θ is looked for
_SEGMENTS = 2000
_TAILS = (30.0, -30.0, 1e3, -1e3, 1e6, -1e6)
_SINGULAR = 1e-9  # a determinant, beside the usual one


class Stretch(NamedTuple):
    """How the map at the centre of the inputs changes lengths."""

    orientation: float = 1.0  # −1 for a reflection
    scale: float = 1.0  # typically; a power of 2
    distortion: float = 1.0  # the largest factor by which that is off, at any place and direction


def survey_points(mesh: MeshData, modes: int) -> tuple[Ints, Floats]:
    """Return cells, among them the outermost, and reference points a little within each."""
    count, d, wanted = len(mesh.cells), mesh.dimension, min(_POINTS, _VALUES // (modes + 1))
    points = lattice(mesh.cell, int(np.clip((wanted / count) ** (1 / d) - 1, 1, 40)))
    points = np.vstack([points + 1e-3 * (cell_centre(mesh.cell) - points), cell_centre(mesh.cell)])
    cells = np.random.default_rng(0).permutation(count)[: max(wanted // len(points), 1)]
    centres = mesh.nodes[mesh.cells].mean(axis=1)
    directions = np.array(list(itertools.product((-1, 0, 1), repeat=d)))
    outermost = [(centres @ direction).argmax() for direction in directions]
    return np.union1d(cells, outermost), points


def parameter_draw(problem: "Problem", names: list[str]) -> Draw:
    """Return the centre, then extreme and typical values of some parameters. The modes have Θ = 0.

    An unbounded parameter goes as far as any sample can take it.
    """
    first, count = len(problem.laws) - len(problem.parameters), len(names)
    columns = [first + i for i, p in enumerate(problem.parameters) if p.name in names]
    laws, random = [problem.laws[column] for column in columns], np.random.default_rng(0)
    reach = [law.amplitude if law.bounded else law.theta(np.array([0.5]))[0] for law in laws]
    corners = random.choice((-1, 1), (2**_CORNERS, count))
    if count <= _CORNERS:
        corners = np.array(list(itertools.product((-1, 1), repeat=count)))
    inner = random.uniform(-1, 1, (16 * bool(count), count))
    rows = np.vstack([np.zeros(count), np.eye(count), -np.eye(count), corners, inner])
    thetas = np.zeros((len(rows), len(problem.laws)))
    thetas[:, columns] = rows * reach
    return draw_of(problem, thetas[: None if count else 1])


def tail_draws(problem: "Problem", names: list[str]) -> Iterator[Draw]:
    """Yield the centre but for one unbounded parameter, which lies far beyond every sample."""
    first = len(problem.laws) - len(problem.parameters)
    for column, parameter in enumerate(problem.parameters, start=first):
        for tail in _TAILS if parameter.name in names and not parameter.law.bounded else ():
            thetas, most = np.zeros((1, column + 1)), 20 / parameter.scale
            thetas[0, column] = tail if parameter.law.link.linear else np.clip(tail, -most, most)
            yield draw_of(problem, thetas)


def _require_dimension(problem: "Problem") -> None:
    """Refuse a map with the wrong number of coordinates."""
    if mapping := problem.mapping:
        given, d = len(mapping.position or mapping.modes[0]), problem.mesh.dimension
        if given != d:
            raise InputError(
                f"{mapping.key}.{'map' if mapping.position else 'modes'}: has {given} "
                f"coordinate(s), and the mesh has {d} dimension(s). Give an expression for each."
            )


def require_regular(problem: "Problem") -> Stretch:
    """Refuse a map that jumps, or whose Jacobian is singular for some admissible inputs."""
    _require_dimension(problem)
    with refusing():
        motion = Motion(problem.mapping, problem.mesh, f"{problem.name}: domain")
        _require_continuous(problem, motion)
        return _require_unfolded(problem, motion)


def _require_unfolded(problem: "Problem", motion: Motion) -> Stretch:
    mapping = problem.mapping
    assert mapping is not None
    slopes, draw = _Slopes(motion), parameter_draw(problem, motion.parameters)
    base = [slopes(draw.chosen([i]))[..., 0] for i in range(draw.count)]
    volumes = np.array([Jacobian(J).determinant for J in base])
    orientation, modes = 1.0 if np.median(volumes[0]) >= 0 else -1.0, len(mapping.modes)
    sizes = np.median(np.abs(volumes), axis=1)

    unbounded = any(not p.law.bounded for p in problem.parameters if p.name in motion.parameters)

    def require(sample: Draw, volume: Floats, size: float, theta: Floats | None = None) -> None:
        if volume[at := volume.argmin()] > _SINGULAR * size:
            return
        values = [f"{name} = {sample.parameters[name][0]:.4g}" for name in motion.parameters]
        if theta is not None:
            listed = ", ".join(f"{value:.3g}" for value in theta[:6, at] + 0.0)
            values.append(f"Θ = ({listed}{', …' * (modes > 6)}) in domain.modes")
        raise InputError(
            f"{mapping.key}: {FOLDS} near {near(problem.mesh, slopes.x[:, at])}"
            f"{' for ' * bool(values)}{', '.join(values)}: its Jacobian determinant is "
            f"{orientation * min(volume[at], 0) + 0.0:.2g} there, and typically "
            f"{orientation * sizes[0]:.2g}.\n{UNFOLD}{_UNBOUNDED * unbounded}"
        )

    for i in range(draw.count):
        require(draw.chosen([i]), orientation * volumes[i], sizes[i])
    axes = (draw.chosen([i]) for i in range(1, 1 + 2 * len(motion.parameters)))
    for end in (*axes, *tail_draws(problem, motion.parameters)):
        # A length that passes through 0 may leave the determinant its sign on both sides.
        with suppress(BadSample, np.linalg.LinAlgError), np.errstate(all="ignore"):
            turn = np.linalg.solve(*(np.moveaxis(J, 2, 0) for J in (base[0], slopes(end)[..., 0])))
            if np.linalg.eigvals(turn[::8]).real.min() < -1e-3:
                require(*_flattest(slopes, draw.chosen([0]), end, orientation), sizes[0])
    # The parameters of the modes themselves do not show in this order, so then all are tried.
    order = np.argsort((volumes / volumes[0]).min(axis=1), kind="stable")
    parametric = any(term.column for series in motion.series for term in series.parametric)
    for i in order[: None if parametric else _SEARCHED] if modes else ():
        changes = slopes.of_modes(sample := draw.chosen([i]))
        theta, volume = _least(base[i], changes, PERIODIC.amplitude, orientation)
        require(sample, volume, sizes[i], theta)
    factors = np.linalg.svd(np.moveaxis(base[0], 2, 0), compute_uv=False)
    scale = 2.0 ** round(np.log2(factors).mean())
    return Stretch(orientation, scale, float(max(factors.max() / scale, scale / factors.min())))


def _flattest(slopes: "_Slopes", start: Draw, end: Draw, sign: float) -> tuple[Draw, Floats]:
    """Return the sample between two that has the least volume somewhere, and its volumes."""
    for _ in range(20):
        ranges = {name: (v[0], end.parameters[name][0]) for name, v in start.parameters.items()}
        between = {name: np.linspace(*ends, 9) for name, ends in ranges.items()}
        draw = replace(start.chosen([0] * 9), parameters=between)
        volumes = sign * Jacobian(slopes(draw)).determinant
        best = int(volumes.min(axis=0).argmin())
        start, end = draw.chosen([max(best - 1, 0)]), draw.chosen([min(best + 1, 8)])
    return draw.chosen([best]), volumes[:, best]


class _Slopes:
    """The Jacobian of the map itself, by differences within cells: (d, d, points, samples)."""

    def __init__(self, motion: Motion) -> None:
        self.d = motion.mesh.dimension
        cells, points = survey_points(motion.mesh, motion.series[0].count)
        steps = _STEP * np.vstack([np.zeros(self.d), np.eye(self.d)])
        x = motion.nodes(cells, (points[:, None] + steps).reshape(-1, self.d))
        self.sampled, own = motion.at(cells, x), np.array(x).reshape(self.d, -1, self.d + 1)
        self.x = own[..., 0]
        self.inverse = np.linalg.inv((own[..., 1:] - own[..., :1]).transpose(1, 0, 2))

    def __call__(self, draw: Draw) -> Floats:
        return self._differences(moved(self.sampled, draw))

    def of_modes(self, draw: Draw) -> Floats:
        """Return each mode's, for the parameters of one sample."""
        modes = np.array([component.terms(draw)[1:] for component in self.sampled])
        return self._differences(np.moveaxis(modes, 1, 3))

    def _differences(self, x: Floats) -> Floats:
        x = x.reshape(self.d, -1, self.d + 1, x.shape[-1])
        return (self.inverse.transpose(0, 2, 1) @ (x[:, :, 1:] - x[:, :, :1])).transpose(0, 2, 1, 3)


def _least(
    base: Floats, changes: Floats, amplitude: float, orientation: float
) -> tuple[Floats, Floats]:
    """Return for each point the Θ with the least volume that a descent finds, and that volume."""
    theta, found = np.zeros(changes.shape[:1:-1]), Jacobian(base)
    least = orientation * found.determinant
    # A turn changes the volume only to second order, so there is another start.
    for start in (found, Jacobian(base + amplitude * changes.sum(axis=3))):
        for _ in range(3):
            slope = orientation * np.einsum("stp,stpj->jp", start.cofactors, changes)
            signs = -amplitude * np.sign(slope)
            start = Jacobian(base + np.einsum("stpj,jp->stp", changes, signs))
            lower = orientation * start.determinant < least
            theta[:, lower], least[lower] = signs[:, lower], orientation * start.determinant[lower]
    return theta, least


def _require_continuous(problem: "Problem", motion: Motion) -> None:
    """Halve the segments between nodes, each towards where it bends most. Only a jump stays."""
    mesh, mapping = problem.mesh, problem.mapping
    assert mapping is not None
    vectors = dict.fromkeys([mapping.position or (), *mapping.modes])
    if all(formula.smooth for vector in vectors for formula in vector):
        return
    pairs = list(itertools.combinations(range(len(reference_nodes(mesh.cell, 1))), 2))
    ends = np.sort(mesh.cells[:, pairs].reshape(-1, 2)).astype(np.int64)
    first = np.unique(ends[:, 0] << 32 | ends[:, 1], return_index=True)[1]
    cells, which = np.divmod(first, len(pairs))
    corners = reference_nodes(mesh.cell, 1)[np.array(pairs)[which]]
    thetas = problem.inputs.typical(2)
    for draw in (draw_of(problem, row[None]) for row in thetas):
        _halve(motion, cells, corners, draw)


def _halve(motion: Motion, cells: Ints, ends: Floats, draw: Draw) -> None:
    mesh, shares, size = motion.mesh, np.linspace(0, 1, 5)[:, None], None
    for _ in range(44):
        points = ends[:, :1] + shares * (ends[:, 1:] - ends[:, :1])
        x = motion.nodes(cells, points)
        image = np.concatenate(
            [
                moved(motion.at(cells[part], [axis[part] for axis in x]), draw)[..., 0]
                for part in np.array_split(np.arange(len(cells)), len(cells) // _SEGMENTS + 1)
            ],
            axis=1,
        )
        size = size or float(np.ptp(image, axis=(1, 2)).max() + 1e-7 * np.abs(image).max())
        bends = np.abs(np.diff(image, 2, axis=2)).max(axis=0)[:, ::2]
        kept = np.argsort(-bends.max(axis=1), kind="stable")[:_SEGMENTS]
        if not len(kept := kept[bends[kept].max(axis=1) > 1e-6 * size]):
            return
        half = 2 * bends[kept].argmax(axis=1)
        cells, ends = cells[kept], points[kept[:, None], np.stack([half, half + 2], axis=1)]
    raise InputError(
        f"{motion.key}: the map jumps by {bends.max():.2g} near "
        f"{near(mesh, np.array(x)[:, kept[0], 2, 0])}, which would tear the mesh. "
        "Make it continuous."
    )
