"""The assembler for mapped domains and for expressions that do not separate."""

from typing import NamedTuple

import numpy as np

from puq_hpc.parallel.shared_memory import SharedMemory
from puq_hpc.pde.fem.discrete import Discrete
from puq_hpc.pde.fem.indices import as_int32
from puq_hpc.pde.fem.pullback.functions import Draw, draw_of, refusing
from puq_hpc.pde.fem.pullback.geometry import shape_table
from puq_hpc.pde.fem.pullback.integrands import Data
from puq_hpc.pde.fem.pullback.prepared import BLOCK_POINTS, Pullback
from puq_hpc.pde.solvers.batched.cg import Batch
from puq_hpc.pde.solvers.batched.edges import Edges, cell_edges
from puq_hpc.pde.solvers.batched.kernels import FILES, LANES, lanes
from puq_hpc.pde.solvers.samples import SampleData
from puq_hpc.problem import Energy
from puq_hpc.support.bridge import aligned
from puq_hpc.support.types import Floats, Ints

_KERNELS = FILES["pullback"]


def own_bytes(discrete: Discrete, pullback: Pullback, edges: int) -> int:
    """Return what a rank holds for the assembler."""
    space, d = discrete.space, discrete.space.data.dimension
    vectors = 2 + len(pullback.integrands.weights) + len(pullback.conditions.outlets)
    rows = (d + 2) * pullback.nodes.shape[1] + vectors * space.size + edges + 40 * BLOCK_POINTS
    each_cell = (
        2 * space.dofs.shape[1] ** 2 + 8 * d * len(pullback.points) + 8 * space.dofs.shape[1]
    )
    return 8 * LANES * rows + each_cell * len(space.cells) + 2 * pullback.sites.nbytes


class _Tests(NamedTuple):
    """The element's functions at a rule's points, times what each integral is multiplied by."""

    loads: Floats  # φ_i
    sums: Floats  # the same, in the matrix's units
    pairs: Floats  # −φ_i φ_j for i < j, in those units

    @classmethod
    def of(cls, basis: Floats, weights: Floats | float, scale: float) -> "_Tests":
        first, second = np.triu_indices(len(basis), 1)
        tables = basis, scale * basis, -scale * basis[first] * basis[second]
        return cls(*(np.ascontiguousarray(table * weights) for table in tables))


class PullbackAssembler:
    """An `Assembler`. Making it is collective."""

    def __init__(
        self,
        discrete: Discrete,
        pullback: Pullback,
        pattern: Edges,
        scale: float,
        shared: SharedMemory,
        shared_bytes: int,
    ) -> None:
        space, items, conditions = discrete.space, pullback.integrands, pullback.conditions
        pullback.tabulate(shared)
        self.pullback, self.ratios, count = pullback, discrete.bounds.beta, len(pattern.ends)
        self.own_bytes, self.shared_bytes = own_bytes(discrete, pullback, count), shared_bytes
        self.dofs, self.grounds = pattern.number[space.dofs], as_int32(pattern.grounds[space.dofs])
        self.edges = shared.once(lambda: cell_edges(pattern, space.dofs))
        energy = any(isinstance(item, Energy) for item in discrete.functionals)
        self.diffusion = lanes(count) if energy and discrete.weak_form.mass else None

        table = space.element.basix_element.tabulate(1, pullback.points)[..., 0].transpose(0, 2, 1)
        self.tests = _Tests.of(table[0], pullback.weights, scale)
        traces = [*conditions.traces, *(t for part in conditions.outlets.values() for t in part)]
        self.facet_tests = {trace: _Tests.of(trace.side.basis[0], 1.0, scale) for trace in traces}
        products = -scale * _products(table[1:]) * pullback.weights[:, None]
        shape = shape_table(space.data.cell, pullback.rule.order, pullback.points)
        (d, sites, _, _), (points, _, nodes) = pullback.nodes.shape, shape.shape
        most = len(pullback.blocks[0].cells) * points
        self.positions = lanes(d * sites).reshape(d, sites, LANES)
        self.x, self.volumes = lanes(d * most), lanes(most)
        facet_points = max((len(trace.side.weights) for trace in traces), default=0)
        self.work = lanes(nodes + len(products) + len(table[0]) + 18 * points + facet_points)
        self._stiffness = _KERNELS.bind_first(
            "stiffness",
            *(d, points, nodes, len(products), shape, np.ascontiguousarray(products)),
            *(self.work, self.x, self.volumes, sites, self.positions),
        )
        self.load, self.rows = lanes(space.size), dict[int, list[tuple[Ints, Floats]]]()
        self.weights = {i: lanes(space.size) for i in items.weights}
        self.weights |= {
            i: lanes(space.size)
            for i, part in conditions.outlets.items()
            if any(trace.transfer for trace in part)
        }
        each = d * shape.size + products.size + points * (30 * d + 40 * len(items.data))
        calls = len(pullback.blocks) + len(traces) + sum(map(len, conditions.junctions.values()))
        self.cost = (
            0.5 * each * len(space.cells) + 1.5e5 * calls,
            0.7 * pullback.term_cost,
        )
        with refusing():
            self._fill(
                draw_of(pullback.problem, np.zeros((0, 0)), LANES), weight := lanes(count), True
            )
        self.mean = weight[:, 0].copy()

    def fill(self, thetas: Floats, batch: Batch) -> SampleData:
        """Give the batch the matrices for the rows of Θ, and return the rest."""
        return self._fill(draw_of(self.pullback.problem, thetas, LANES), batch.weight, False)

    def junction(self, quantity: int, x: Floats) -> Floats:
        """Return a flux's correction for each sample."""
        parts = ((rows * x[dofs]).sum(axis=(0, 1)) for dofs, rows in self.rows[quantity])
        return sum(parts, np.zeros(LANES))

    def _fill(self, draw: Draw, weight: Floats, first: bool) -> SampleData:
        conditions, positions = self.pullback.conditions, self.positions
        self.pullback.move(draw, positions, _combine, first=first)
        for array in (weight, self.load, *self.weights.values()):
            array[:] = 0
        if self.diffusion is not None:
            self.diffusion[:] = 0
        for number in range(len(self.pullback.blocks)):
            self._in_cells(number, draw, weight)
        if self.diffusion is not None:
            weight[: len(self.diffusion)] += self.diffusion

        for trace in conditions.traces:
            (inflow, transfer), cells = trace(positions, draw), trace.side.local_cells
            tests = self.facet_tests[trace]
            self._add(tests.loads, inflow, _ONE, self.dofs[cells], self.load)
            if transfer is not None:
                self._add(tests.sums, transfer, _ONE, self.grounds[cells], weight)
                self._add(tests.pairs, transfer, _ONE, self.edges[cells], weight)
        offsets = {i: np.zeros(LANES) for i in conditions.outlets}
        for i, traces in conditions.outlets.items():
            for trace in traces:
                (inflow, transfer), dofs = trace(positions, draw), self.dofs[trace.side.local_cells]
                offsets[i] -= inflow.sum(axis=(0, 1))
                if transfer is not None:
                    self._add(self.facet_tests[trace].loads, transfer, _ONE, dofs, self.weights[i])
            self.rows[i] = [
                (self.dofs[junction.side.local_cells], junction(positions, draw))
                for junction in conditions.junctions[i]
            ]
        return SampleData(self.load, conditions.values(positions, draw), self.weights, offsets)

    def _in_cells(self, number: int, draw: Draw, weight: Floats) -> None:
        pullback, items = self.pullback, self.pullback.integrands
        block, rows = pullback.blocks[number], pullback.slices[number]
        shape, d = (len(block.cells), len(pullback.points), LANES), len(self.positions)
        entries = block.tensor(draw, _combine)
        self._stiffness(
            *(shape[0], pullback.sites[rows], pullback.signs[rows]),
            *_strided(block.coefficient(draw, _combine)),
            *(_strided(np.stack(np.broadcast_arrays(*entries), 2)) if entries else (None, 0, 0)),
            *(self.edges[rows], weight if self.diffusion is None else self.diffusion),
        )
        volumes = self.volumes[: shape[0] * shape[1]].reshape(shape)
        x = list(self.x[: d * shape[0] * shape[1]].reshape(d, *shape))
        pullback.require_unfolded(block, volumes, draw)

        def values(data: Data) -> Floats:
            return block.data(data, x, draw, _combine)

        if not items.source.zero:
            self._add(self.tests.loads, volumes, values(items.source), self.dofs[rows], self.load)
        if items.reaction:
            reaction = values(items.reaction)
            self._add(self.tests.sums, volumes, reaction, self.grounds[rows], weight)
            self._add(self.tests.pairs, volumes, reaction, self.edges[rows], weight)
        for i, item in items.weights.items():
            self._add(self.tests.loads, volumes, values(item), self.dofs[rows], self.weights[i])

    def _add(self, table: Floats, volumes: Floats, f: Floats, index: Ints, out: Floats) -> None:
        """Add the integrals of f times a table's functions to the rows `index` of `out`."""
        volumes = np.ascontiguousarray(volumes)
        _KERNELS.call(
            "moments",
            *table.shape,
            table,
            self.work,
            volumes,
            len(volumes),
            *_strided(f),
            index,
            out,
        )


_ONE = np.ones((1, 1, LANES))


def _combine(table: Floats, factors: Floats) -> Floats:
    theta, sums = aligned(factors.shape), aligned((table.shape[1], LANES))
    theta[:] = factors
    FILES["pointwise"].call("combine", sums, theta, *table.shape, table)
    return sums


def _strided(values: Floats) -> tuple[Floats, int, int]:
    """Return the kernel's VALUES, for an array (cells or 1, points or 1, …, samples or 1)."""
    if values.shape[-1] < LANES:
        values = np.repeat(values, LANES, axis=-1)
    cells, points = values.shape[:2]
    each = values.size // (cells * points * LANES)
    return np.ascontiguousarray(values), (cells > 1) * points * each, (points > 1) * each


def _products(slopes: Floats) -> Floats:
    """Return the factors of a symmetric G's entries in G∇φ_i·∇φ_j: (i < j, points, entries)."""
    (i, j), (s, t) = np.triu_indices(slopes.shape[1], 1), np.triu_indices(len(slopes), 0)
    both = slopes[s][:, i] * slopes[t][:, j] + slopes[t][:, i] * slopes[s][:, j]
    return np.moveaxis(both * np.where(s == t, 0.5, 1)[:, None, None], 0, 2)
