"""Jumps and peaks whose place in their cells changes from sample to sample.

They can only be sampled at a rule's points. For some trial samples they are found by enclosure and
integrated by subdivision, as fixed ones are, which measures any rule's error.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from puq_hpc.mesh.cells import basis, cell_centre, facet_corners, lattice
from puq_hpc.mesh.data import MeshData
from puq_hpc.mesh.geometry import cell_volumes, placed
from puq_hpc.pde.fem.cell_functions import CellFunction, cell_function
from puq_hpc.pde.fem.expressions import at_values
from puq_hpc.pde.fem.facets import FACET_SHAPES
from puq_hpc.pde.fem.pullback.functions import Datum, Draw, draw_of
from puq_hpc.pde.fem.pullback.geometry import Motion, moved
from puq_hpc.pde.fem.pullback.integrands import Integrands
from puq_hpc.pde.fem.pullback.series import Term
from puq_hpc.pde.fem.quadrature import quadrature
from puq_hpc.pde.fem.subcell.cuts import Cut, cut_cells, cut_facets, is_local
from puq_hpc.pde.fem.subcell.search import CellSearch
from puq_hpc.problem import Formula, ParameterLaw, Piecewise, everywhere
from puq_hpc.support.types import Floats, Ints

_MODES = 4  # of a family, the first, that stand for the rest
_SWEEP = 16  # further trials
_BUMP = 0.25  # of a cell's size


@dataclass(frozen=True, eq=False)
class Feature:
    """Function j of one sample, on the cells or facets in which it is not resolved."""

    function: CellFunction
    j: int
    cut: Cut
    cells: Ints
    shares: Floats  # the measure of each, over the integral of the function's size
    corners: Floats | None = None  # of facets, in their cells

    def errors(self, degree: int) -> Floats:
        """Return a rule's error on each, as a share of the whole integral."""
        shape = self.function.mesh.cell
        if self.corners is None:
            points, weights = quadrature(shape, degree)
        else:
            points, weights = quadrature(FACET_SHAPES[shape], degree)
            points = basis(FACET_SHAPES[shape], 1, points) @ self.corners
        with np.errstate(all="ignore"):
            averages = self.function.bind(self.cells, points)(self.j) @ weights / weights.sum()
        return self.shares * (np.abs(averages - self.cut.average) + self.cut.doubt)

    def place(self, degree: int) -> Floats:
        """Return a point where that error is largest."""
        row = self.errors(degree).argmax()
        return placed(self.function.mesh, self.cells[[row]], self.cut.extremes[[row], 1:])[0, 0]


def features_of(
    integrands: Integrands, on_facets: Sequence[tuple[Formula, Ints, Ints]], trials: Draw
) -> list[Feature]:
    """Return the features of the trial samples. Boundary data come with their cells and sides.

    A function that has none in them may have one in other samples, so the inputs are then swept.
    """
    mesh, found = integrands.problem.mesh, list[Feature | None]()
    families: dict[Datum, list[Term]] = {}
    for term in (term for series in integrands.series for term in series.others):
        families.setdefault(term.shape, []).append(term)
    loose = [term for family in families.values() for term in family[:_MODES]]
    placed_data = [
        item for item in integrands.data if isinstance(item, Datum) and not item.constant
    ]
    own = CellSearch(mesh)

    def seek(trial: Draw, known: set[str]) -> Iterator[Feature | None]:
        numbers = trial.numbers(0)
        for term in (term for term in loose if term.shape.key not in known):
            yield _in_cells(at_values(term.shape.function, numbers), term.j, own)
        inner = [item for item in placed_data if item.key not in known]
        outer = [part for part in on_facets if part[0].key not in known]
        if inner or outer:
            image = CellSearch(moved_mesh(integrands.motion, trial))
            for item in inner:
                yield _in_cells(at_values(item.function, numbers), 0, image)
            for given, cells, sides in outer:
                yield _on_facets(at_values(everywhere(given), numbers), image.mesh, cells, sides)

    for i in range(trials.count):
        found += seek(trials.chosen([i]), set())
    sweep = draw_of(integrands.problem, _sweep(integrands.problem.laws))
    for i in range(sweep.count):
        found += seek(sweep.chosen([i]), {feature.function.key for feature in found if feature})
    return [feature for feature in found if feature]


def _sweep(laws: Sequence[ParameterLaw]) -> Floats:
    """Return rows of Θ in which each input crosses its range in even steps of probability."""
    random, y = np.random.default_rng(0), np.linspace(-0.499, 0.499, _SWEEP)
    rows = [law.theta(random.permutation(y) / (1 + law.periodic)) for law in laws]
    return np.reshape(rows, (len(laws), _SWEEP)).T


def moved_mesh(motion: Motion, draw: Draw) -> MeshData:
    """Return the mesh whose nodes one sample has moved."""
    mesh = motion.mesh
    x = list(mesh.nodes.T[:, :, None, None])
    nodes = moved(motion.at(np.zeros(len(mesh.nodes), dtype=int), x), draw)
    return replace(mesh, nodes=np.ascontiguousarray(nodes[:, :, 0, 0].T))


def map_features(integrands: Integrands, trial: Draw) -> Iterator[tuple[Ints, Floats | None]]:
    """Yield cells in which the map is not smooth, and the place of any bump that nodes may miss."""
    mesh, mapping = integrands.problem.mesh, integrands.problem.mapping
    vectors, search = [mapping.position or (), *mapping.modes] if mapping else [], CellSearch(mesh)
    for j, vector in enumerate(vectors):
        for given in vector if j <= _MODES or vector is not vectors[j - 1] else ():
            function = at_values(everywhere(given), trial.numbers(0))
            if not (feature := _in_cells(function, j, search, waves=True)):
                continue
            cells, cut = feature.cells, feature.cut
            values = feature.function.bind(cells, lattice(mesh.cell, 4))(j)
            beyond = np.stack([values.min(axis=1) - cut.low, cut.high - values.max(axis=1)], axis=1)
            corners = moved_mesh(integrands.motion, trial).nodes[mesh.cells[cells]]
            beyond /= np.ptp(corners, axis=1).max(axis=1, keepdims=True)
            row, side = np.unravel_index(beyond.argmax(), beyond.shape)
            place = placed(mesh, cells[[row]], cut.extremes[row, side][None, None])[0, 0]
            yield cells, place if beyond.max() > _BUMP else None


def _in_cells(given: Piecewise, j: int, search: CellSearch, waves: bool = False) -> Feature | None:
    mesh, function = search.mesh, cell_function(given, search.mesh)
    if j or waves:  # which a rule of high degree resolves
        function = function.rippling()
    if not is_local(function, [j], search)[0]:
        return None
    if not len((cut := cut_cells(function, j, search, 0, closely=True)).rows):
        return None
    centre, volumes = cell_centre(mesh.cell), cell_volumes(mesh)
    sizes = np.abs(function.bind(np.arange(len(volumes)), centre)(j)[:, 0])
    return Feature(function, j, cut, cut.rows, _shares(cut, sizes, volumes))


def _on_facets(given: Piecewise, mesh: MeshData, cells: Ints, sides: Ints) -> Feature | None:
    if mesh.dimension == 1 or not len(cells):
        return None
    function, corners = cell_function(given, mesh), facet_corners(mesh.cell)[sides]
    if not (cut := cut_facets(function, cells, FACET_SHAPES[mesh.cell], corners, 0)):
        return None
    widths = np.linalg.norm(np.ptp(placed(mesh, cells, corners), axis=1), axis=1)
    sizes = np.abs(function.bind(cells, corners.mean(axis=1, keepdims=True))(0)[:, 0])
    shares = _shares(cut, sizes, widths ** (mesh.dimension - 1))
    return Feature(function, 0, cut, cells[cut.rows], shares, corners[cut.rows])


def _shares(cut: Cut, sizes: Floats, measures: Floats) -> Floats:
    sizes[cut.rows] = np.maximum(np.abs(cut.average), cut.deviation)
    return measures[cut.rows] / (float(np.nan_to_num(sizes) @ measures) or 1)
