"""The plain solver's samples of a mapped domain, or of expressions that do not separate.

The map is a function in DOLFINx, the forms pull the equation back with it, and the user's
functions are given to them at the quadrature points.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl

from puq_hpc.parallel.shared_memory import SharedMemory
from puq_hpc.pde.fem.discrete import Discrete
from puq_hpc.pde.fem.pullback.functions import BadSample, Draw, draw_of
from puq_hpc.pde.fem.pullback.geometry import image, shape_table
from puq_hpc.pde.fem.pullback.prepared import Pullback, map_space
from puq_hpc.pde.fem.space import assemble_vector, fill
from puq_hpc.pde.fem.terms.term import Entries, assemble_entries
from puq_hpc.pde.memory_budget import MemoryBudget, space_bytes
from puq_hpc.pde.solvers.samples import Sample, SampleData
from puq_hpc.support.types import Floats


class PulledBackForms:
    """Making it is collective, and `sample` is so on the group."""

    def __init__(
        self,
        discrete: Discrete,
        pullback: Pullback,
        budget: MemoryBudget,
        own: float,
        held: ExitStack,
    ) -> None:
        self.space, self.pullback, items = discrete.space, pullback, pullback.integrands
        space, comms, d = self.space, self.space.comms, self.space.data.dimension
        self.grounded, entries = discrete.weak_form.mass is not None, max(len(items.tensor), 1)
        values = len(space.cells) * len(pullback.points) * (d + 4 + 4 * entries + len(items.data))
        own = comms.world.allreduce(own + 8 * values + 40 * pullback.nodes.size, op=MPI.MAX)
        size = pullback.table_bytes(
            budget, own + space_bytes(space.data, space.degree) / comms.group.size, comms.group.size
        )
        budget.require(own=own, shared=size)
        pullback.tabulate(held.enter_context(SharedMemory(comms, size)))
        points = len(space.data.cells) * len(pullback.points)
        self.cost = 3e-7 * points, 5e-10 * pullback.term_cost * comms.group.size

        self.map = dolfinx.fem.Function(map_space(space, pullback.rule.order, (d,)))
        self.shape = shape_table(space.data.cell, pullback.rule.order, pullback.points)
        self.coefficient, self.datum = self._at_points(entries), self._at_points()
        rule = {"quadrature_points": pullback.points, "quadrature_weights": pullback.weights}
        self.dx = ufl.dx(domain=space.mesh, metadata={"quadrature_rule": "custom", **rule})
        u, v = ufl.TrialFunction(space.V), ufl.TestFunction(space.V)
        density = self.datum * abs(ufl.det(ufl.grad(self.map)))
        self.load = space.compile(density * v * self.dx)
        self.mass = space.compile(density * u * v * self.dx) if items.reaction else None

    def energy(self, u: Any, v: Any) -> ufl.Form:
        """Return ∫ a K∇u·∇v over the image, with `coefficient` for the upper triangle of a K."""
        J, d = ufl.grad(self.map), self.space.data.dimension
        p, q = (ufl.dot(ufl.grad(w), ufl.inv(J)) for w in (u, v))
        if self.pullback.integrands.tensor:
            pairs = list(zip(*(axis.tolist() for axis in np.triu_indices(d)), strict=True))
            places = [[pairs.index((min(s, t), max(s, t))) for t in range(d)] for s in range(d)]
            flow = ufl.as_matrix([[self.coefficient[n] for n in row] for row in places]) * p
        else:
            flow = self.coefficient[0] * p
        return ufl.inner(flow, q) * abs(ufl.det(J)) * self.dx

    def sample(self, theta: Floats) -> Sample:
        """Move the map, and return the sample."""
        pullback, space, items = self.pullback, self.space, self.pullback.integrands
        draw, conditions = draw_of(pullback.problem, theta[None]), pullback.conditions
        positions = np.empty(pullback.nodes.shape[:3])
        with self._together():
            pullback.move(draw, positions, first=True)
            coefficient, data = self._in_cells(positions, draw)
            dirichlet = conditions.values(positions, draw)
            traces = [(trace.side, *trace(positions, draw)) for trace in conditions.traces]
            outlets = {
                i: [(trace.side, *trace(positions, draw)) for trace in part]
                for i, part in conditions.outlets.items()
            }
            junctions = {
                i: self._scattered((j.side, j(positions, draw)) for j in part)
                for i, part in conditions.junctions.items()
            }
        fill(self.map, np.moveaxis(positions[:, pullback.sites, 0], 0, 2))

        def integral(values: Floats) -> Floats:
            fill(self.datum, values)
            return assemble_vector(self.load)

        load = integral(data[0]) + self._scattered((s, s.basis[0] @ g) for s, g, _ in traces)
        weights = dict(zip(items.weights, map(integral, data[1 + bool(self.mass) :]), strict=True))
        offsets, entries = {}, []
        for i, part in outlets.items():
            offsets[i] = np.array([-space.total(sum(g.sum() for _, g, _ in part))])
            weights[i] = self._scattered((s, s.basis[0] @ t) for s, _, t in part if t is not None)
        if self.mass:
            fill(self.datum, data[1])
            entries.append(assemble_entries(self.mass))
        for side, _, transfer in traces:
            if transfer is not None:
                local = np.einsum("iq,jq,fq->fij", side.basis[0], side.basis[0], transfer[..., 0])
                dofs = np.broadcast_to(space.dofs[side.local_cells][:, None], local.shape)
                entries.append(Entries(dofs.swapaxes(1, 2).ravel(), dofs.ravel(), local.ravel()))
        weights = {i: found[:, None] for i, found in weights.items()}
        given = SampleData(load[:, None], dirichlet, weights, offsets)
        return Sample(coefficient, self._matrix(entries), given, junctions)

    def _in_cells(self, positions: Floats, draw: Draw) -> tuple[Floats, Floats]:
        """Return a K, (cells, points, entries), and the data, (data, cells, points)."""
        pullback, items = self.pullback, self.pullback.integrands
        shape = len(pullback.cells), len(pullback.points)
        coefficient = np.empty((*shape, *self.coefficient.ufl_shape))
        data = np.empty((len(items.data), *shape))
        for block, rows in zip(pullback.blocks, pullback.slices, strict=True):
            found = image(self.shape, positions[:, pullback.sites[rows]])
            volumes = pullback.signs[rows, None, None] * found.determinant
            pullback.require_unfolded(block, volumes, draw)
            a = block.coefficient(draw)
            for n, entry in enumerate(block.tensor(draw) or [np.ones(1)]):
                coefficient[rows, :, n] = (a * entry)[..., 0]
            for values, item in zip(data, items.data, strict=True):
                values[rows] = block.data(item, list(found.x), draw)[..., 0]
        return coefficient, data

    def _scattered(self, parts: Iterator[tuple[Any, Floats]]) -> Floats:
        total = np.zeros(self.space.size)
        for side, values in parts:
            np.add.at(total, self.space.dofs[side.local_cells].ravel(), values.ravel())
        return total

    def _matrix(self, entries: list[Entries]) -> Any:
        if not self.grounded:
            return None
        from scipy.sparse import csr_array

        none = Entries(np.zeros(0, dtype=int), np.zeros(0, dtype=int), np.zeros(0))
        rows, columns, values = map(np.concatenate, zip(none, *entries, strict=True))
        return csr_array((values, (rows, columns)), shape=(self.space.size,) * 2)

    def _at_points(self, *shape: int) -> dolfinx.fem.Function:
        rule = {"points": self.pullback.points, "weights": self.pullback.weights}
        element = basix.ufl.quadrature_element(self.space.data.cell, shape, **rule)
        return dolfinx.fem.Function(dolfinx.fem.functionspace(self.space.mesh, element))

    @contextmanager
    def _together(self) -> Iterator[None]:
        """Fail on the whole group if a sample has no meaning on one rank's cells."""
        message = ""
        try:
            yield
        except BadSample as error:
            message = str(error)
        if message := next(filter(None, self.space.comms.group.allgather(message)), ""):
            raise BadSample(message)
