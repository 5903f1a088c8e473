"""Cholesky factors as preconditioners: the mean field's, shared by a batch, or one a sample."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from puq_hpc.pde.fem.indices import as_int32
from puq_hpc.pde.petsc import ordering
from puq_hpc.pde.solvers.batched.cg import Batch
from puq_hpc.pde.solvers.batched.graph import Graph, diagonal, dissection, matrix
from puq_hpc.pde.solvers.batched.kernels import Call, kernel, lanes
from puq_hpc.support.types import Floats, Ints

# On an irregular graph METIS leaves about a tenth less fill, in five times as long. It is tried on
# few unknowns, and where the factor takes so many multiplications for each as to repay it.
_FEW, _DEAR = 30_000, 3e4


@dataclass(frozen=True, eq=False)
class Structure:
    """Where a factor's entries lie; see panels.h."""

    order: Ints
    place: Ints
    first: Ints
    top: Ints
    row: Ints
    offset: Ints

    @property
    def panels(self) -> tuple[int, Ints, Ints, Ints, Ints]:
        """Return the kernels' PANELS arguments."""
        return len(self.first) - 1, self.first, self.top, self.row, self.offset

    @property
    def size(self) -> int:
        """Return the number of stored entries."""
        return int(self.offset[-1])

    @property
    def work(self) -> float:
        """Return the multiplications of a factorisation."""
        widths = np.diff(self.first)
        return float((widths * (np.diff(self.top) + widths / 2.0) ** 2).sum() / 2)


class _Tree(NamedTuple):
    """An elimination tree in postorder, and the entries below each column's diagonal."""

    order: Ints
    place: Ints
    parent: Ints
    counts: Ints

    @property
    def work(self) -> float:
        return float(np.square(self.counts, dtype=float).sum() / 2)


def _tree(graph: Graph, order: Ints) -> _Tree:
    parent, number, work = np.empty((3, graph.n + 1), dtype=np.int32)
    kernel("graph.tree", *graph, order, _inverse(order), parent, work)()
    kernel("graph.postorder", graph.n, parent, number, work)()
    order = order[_inverse(number[: graph.n])]
    place, counts = _inverse(order), np.zeros(graph.n, dtype=np.int64)
    kernel("graph.tree", *graph, order, place, parent, work)()
    kernel("graph.entries", *graph, order, place, parent, work, counts, None)()
    return _Tree(order, place, parent, counts)


def analyse(graph: Graph, most: float = np.inf) -> Structure | None:
    """Return the structure of the factor, or None if it takes over `most` multiplications."""
    n, (order, regular) = graph.n, dissection(graph)
    tree = _tree(graph, order)
    if not regular and (n <= _FEW or tree.work > _DEAR * n):
        pattern = matrix(graph, np.ones(graph.edge.max(initial=0) + 1), np.ones(n))
        tree = min(tree, _tree(graph, ordering(pattern)), key=lambda found: found.work)
    if tree.work > most:
        return None
    (order, place, parent, count), last = tree, np.empty(n, dtype=bool)
    work = np.empty(n + 1, dtype=np.int32)
    kernel("graph.split", n, parent, count, last)()
    first = as_int32(np.concatenate([[0], np.flatnonzero(last) + 1]))
    top = np.concatenate([[0], np.cumsum(count[last])])
    row, cursor = np.empty(top[-1], dtype=np.int32), np.full(n, -1)
    cursor[last] = top[:-1]
    kernel("graph.entries", *graph, order, place, parent, work, cursor, row)()
    widths = np.diff(first)
    offset = np.concatenate([[0], np.cumsum(widths * (widths + count[last]))])
    return Structure(order, place, first, top, row, offset)


def mean_factor(graph: Graph, structure: Structure, weight: Floats) -> NDArray[np.float32]:
    """Return the factor of the matrix with these edge weights, scaled to a unit diagonal."""
    scale, inner = diagonal(graph, weight) ** -0.5, graph.column < graph.n
    edges, scaled = graph.edge[inner], np.zeros(len(weight))
    scaled[edges] = weight[edges] * (scale[graph.rows[inner]] * scale[graph.column[inner]])
    values, work = np.empty(structure.size), np.empty(5 * graph.n, dtype=np.int32)
    arrays = (structure.order, structure.place, np.ones(graph.n), scaled, values, work)
    kernel("cholesky.factorise_one", *graph, *structure.panels, *arrays)()
    return values.astype(np.float32)


class MeanCholesky:
    """M = S⁻¹ L Lᵀ S⁻¹, where L Lᵀ is A₀ scaled to a unit diagonal.

    With `scale` the mean field's diagonal to the power −1/2, M = A₀. With None, S follows each
    sample's own diagonal. That is the substitution of Concus and Golub, w = √a u, after which a
    smooth coefficient is a small perturbation, whatever its contrast.
    """

    exact: Floats | None = None

    def __init__(
        self, batch: Batch, structure: Structure, factor: NDArray[np.float32], scale: Floats | None
    ) -> None:
        graph, place, n = batch.graph, structure.place, batch.graph.n
        scales, y = lanes(n, np.float32), lanes(n, np.float32)
        if scale is not None:
            scales[:] = scale[:, None]
        system = *graph, batch.weight, batch.b, batch.x, batch.unit, batch.r
        down = *structure.panels, factor, y, batch.rz, batch.alpha, batch.unit, batch.p
        self._residual = kernel("operator.residual", *system, int(scale is None), scales, place, y)
        self._gather = kernel("cholesky.gather", n, place, scales, batch.alpha, batch.q, batch.r, y)
        self._forward = kernel("cholesky.forward", *down, None)
        self._forward_and_move = kernel("cholesky.forward", *down, batch.x)
        self._backward = kernel("cholesky.backward", *structure.panels, factor, y)
        self._scatter = kernel("cholesky.scatter", n, place, scales, y, batch.beta, batch.p)

    def update(self) -> None:
        """Do nothing: the residual's pass over the weights gives the scales too."""

    def begin(self) -> None:
        """Form the residual and substitute forwards, which gives r·M⁻¹r."""
        self._residual()
        self._forward()

    def step(self) -> None:
        """Take the step, and substitute forwards."""
        self._gather()
        self._forward_and_move()

    def finish(self) -> None:
        """Substitute backwards, into the new direction."""
        self._backward()
        self._scatter()


def factor_each(
    graph: Graph, structure: Structure, d: Floats, weight: Floats, r: Floats, z: Floats
) -> tuple[Call, Call]:
    """Return the calls that factorise each sample's matrix, and that set z = A⁻¹r."""
    n, place, panels = graph.n, structure.place, structure.panels
    values, work = lanes(structure.size), np.empty(5 * n, dtype=np.int32)
    arrays = (structure.order, place, d, weight, values, work)
    return (
        kernel("factors.factorise_each", *graph, *panels, *arrays),
        kernel("factors.solve_each", n, *panels, place, values, r, z, lanes(n // 2 + 1)),
    )


def _inverse(order: Ints) -> Ints:
    place = np.empty(len(order), dtype=np.int32)
    place[order] = np.arange(len(order), dtype=np.int32)
    return place
