"""A problem on a rank's cells, ready for either solver to assemble it at quadrature points."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import basix.ufl
import dolfinx
import numpy as np

from puq_hpc.parallel.collective import collective_errors, on_root
from puq_hpc.parallel.shared_memory import SharedMemory
from puq_hpc.pde.fem.boundary import Boundary
from puq_hpc.pde.fem.facets import Facets
from puq_hpc.pde.fem.indices import as_int32
from puq_hpc.pde.fem.pullback.admissible import FOLDS, UNFOLD, Stretch
from puq_hpc.pde.fem.pullback.conditions import Conditions, parts_of
from puq_hpc.pde.fem.pullback.features import features_of
from puq_hpc.pde.fem.pullback.functions import Draw, draw_of, refusing, require
from puq_hpc.pde.fem.pullback.geometry import Motion, lagrange
from puq_hpc.pde.fem.pullback.integrands import Block, Integrands
from puq_hpc.pde.fem.pullback.rule import Rule, choose_rule
from puq_hpc.pde.fem.pullback.series import Combine, Sampled, Series, combine
from puq_hpc.pde.fem.pullback.signs import require_signs
from puq_hpc.pde.fem.quadrature import quadrature
from puq_hpc.pde.fem.quantities import Functional
from puq_hpc.pde.fem.space import Space
from puq_hpc.pde.memory_budget import MemoryBudget, TooLarge
from puq_hpc.problem import Formula
from puq_hpc.support.types import Floats, Ints

if TYPE_CHECKING:
    from puq_hpc.pde.fem.discrete import Problem

TRIALS = 4
BLOCK_POINTS = 3072  # whose values in a batch of samples stay in the cache


def map_space(space: Space, order: int, shape: tuple[int, ...] = ()) -> dolfinx.fem.FunctionSpace:
    """Return the space in which the map is interpolated. Collective on the group."""
    element = basix.ufl.wrap_element(lagrange(space.data.cell, order))
    element = basix.ufl.blocked_element(element, shape=shape) if shape else element
    return dolfinx.fem.functionspace(space.mesh, element)


class Pullback:
    """It holds nothing of DOLFINx. Making it is collective, and so is `tabulate`."""

    def __init__(
        self,
        problem: "Problem",
        stretch: Stretch,
        space: Space,
        boundary: Boundary,
        functionals: Sequence[Functional],
    ) -> None:
        mesh, world = problem.mesh, space.comms.world
        self.problem, self.stretch, self.cells = problem, stretch, np.array(space.cells)
        self.motion = motion = Motion(problem.mapping, mesh, f"{problem.name}: domain")
        self.integrands = integrands = Integrands(problem, space, motion)
        parts, trials = (
            parts_of(problem, boundary),
            draw_of(problem, problem.inputs.typical(TRIALS)),
        )
        transfers = [_gathered(space, p.transfer, p.facets) for p in parts if p.transfer]
        on_facets = transfers + [_gathered(space, part.value, part.facets) for part in parts]
        least = max(2 * space.degree, 2 * space.coefficient_degree)

        def choose() -> Rule:
            with refusing():
                if problem.mapping:
                    require_signs(problem, motion, transfers)
                features = features_of(integrands, on_facets, trials)
                return choose_rule(integrands, features, trials, least)

        self.rule = rule = on_root(world, choose)
        self.points, self.weights = quadrature(mesh.cell, rule.degree)
        self.sites = as_int32(map_space(space, rule.order).dofmap.list).copy()
        self.nodes = np.empty((mesh.dimension, self.sites.max() + 1, 1, 1))
        self.nodes[:, self.sites, 0] = motion.nodes(
            self.cells, lagrange(mesh.cell, rule.order).points
        )
        self.signs = motion.signs(self.cells, stretch.orientation)
        self.conditions = Conditions(self, parts, space, boundary, functionals)
        step = max(1, BLOCK_POINTS // len(self.points))
        self.slices = [slice(start, start + step) for start in range(0, len(self.cells), step)]
        self.blocks: list[Block] = []
        self._map: list[Sampled] = []
        self._omitted: Series | None = None  # whose table there is no room for

    def table_bytes(self, budget: MemoryBudget, own: float, ranks: int) -> int:
        """Return the size of the tables, leaving out the field's modes if they do not fit."""
        mesh, modes = self.problem.mesh, self.integrands.modes
        nodes = len(mesh.cells) * self.rule.order**mesh.dimension  # about, and alike on all ranks
        nodes = self.nodes.shape[1] if ranks == 1 else nodes // ranks
        size = 8 * nodes * sum(len(series.rows) for series in self.motion.series)
        size += 8 * len(mesh.cells) * sum(map(self._width, self.integrands.series)) // ranks
        try:
            budget.require(own=own, shared=size, freely=True)
        except TooLarge:
            if isinstance(modes, Series):
                self._omitted = modes
                size -= 8 * len(mesh.cells) * self._width(modes) // ranks
        return size

    def tabulate(self, shared: SharedMemory) -> None:
        """Make the blocks of cells, and the tables of the map and of the integrands."""
        nowhere, x = np.zeros(self.nodes.shape[1], dtype=np.int32), list(self.nodes)
        self.blocks = [Block(self.integrands, self.cells[s], self.points) for s in self.slices]
        kept = [series for series in self.integrands.series if series is not self._omitted]
        wholes = [shared.empty(len(self.cells), self._width(series)) for series in kept]
        with refusing():
            tables = shared.once(lambda: [s.table(nowhere, x) for s in self.motion.series])
            self._map = [
                Sampled(series, nowhere, x, table)
                for series, table in zip(self.motion.series, tables, strict=True)
            ]
            own = shared.part(range(len(self.blocks)))
            with collective_errors(shared.world):
                for i, (block, rows) in enumerate(zip(self.blocks, self.slices, strict=True)):
                    for series, whole in zip(kept, wholes, strict=True):
                        shape = len(series.rows), len(block.cells), self._points(series)
                        table = whole[rows].reshape(shape)
                        if i in own:
                            table[:] = block.table(series)
                        block.tables[series] = table
        shared.publish()

    def move(
        self, draw: Draw, positions: Floats, product: Combine = combine, *, first: bool
    ) -> None:
        """Set the images of the map's nodes, (d, nodes, samples). Only at `first` are all set."""
        theta = np.vstack([np.ones(draw.count), draw.domain_modes])
        for axis, sampled, random in zip(positions, self._map, self.motion.random, strict=True):
            if random or first:
                axis[:] = sampled(theta, draw, product)[:, 0]

    def require_unfolded(self, block: Block, volumes: Floats, draw: Draw) -> None:
        """Fail unless sign · det J is positive at all the points of a block."""
        if not volumes.min() > 0:
            fault = f"{self.motion.key}: {FOLDS}, or is not finite,"
            require(volumes > 0, block.x, draw, fault, f"{UNFOLD} {_KINKS}")

    @property
    def term_cost(self) -> float:
        """Return the values that each mode adds to a sample, weighted for what is not tabulated."""
        modes, count = self.integrands.modes, len(self.cells) * len(self.points)
        if isinstance(modes, Series):
            slow = len(modes.others) + (len(modes.rows) if modes is self._omitted else 0)
            return (len(self.cells) * self._width(modes) + 20 * count * slow) / modes.count
        if modes is not None:
            return modes.values.shape[1]
        rows = sum(len(series.rows) + 20 * len(series.others) for series in self.motion.series)
        return self.nodes.shape[1] * rows / self.motion.series[0].count

    def _points(self, series: Series) -> int:
        return 1 if series.constant else len(self.points)

    def _width(self, series: Series) -> int:
        return len(series.rows) * self._points(series)


_KINKS = "If the map has kinks, put sides of cells along them."


def _gathered(space: Space, given: Formula, facets: Ints) -> tuple[Formula, Ints, Ints]:
    """Return a formula with the cells and sides of all ranks' facets. Collective on the group."""
    own = Facets(space, facets)
    both = np.hstack(space.comms.group.allgather(np.array([own.cells, own.sides], dtype=int)))
    cells, sides = both[:, np.lexsort(both)]
    return given, cells, sides
