"""The linear systems of all samples, as arrays with one value an edge, and what fills them."""

from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from puq_hpc.parallel.collective import on_root
from puq_hpc.parallel.shared_memory import SharedMemory
from puq_hpc.pde.fem.discrete import Discrete
from puq_hpc.pde.fem.indices import as_int32, require_count
from puq_hpc.pde.fem.pointwise import pointwise_coefficient, table_bytes
from puq_hpc.pde.fem.quantities import Linear, Outflow
from puq_hpc.pde.memory_budget import MemoryBudget, space_bytes
from puq_hpc.pde.solvers.batched.cg import Batch
from puq_hpc.pde.solvers.batched.edges import edges_of
from puq_hpc.pde.solvers.batched.graph import Graph, graph_of
from puq_hpc.pde.solvers.batched.kernels import compile_all
from puq_hpc.pde.solvers.batched.pointwise import PointwiseAssembler, pointwise_bytes
from puq_hpc.pde.solvers.batched.tabulated import TabulatedAssembler
from puq_hpc.pde.solvers.junctions import flux_terms, junction_rows
from puq_hpc.pde.solvers.sensitivity import FluxTerms
from puq_hpc.pde.solvers.units import datum_of, matrix_scale
from puq_hpc.pde.sparse import Sparse
from puq_hpc.problem import ParameterLaw
from puq_hpc.support.types import Floats, Ints


class Assembler(Protocol):
    """All that the solver knows of how a sample depends on Θ."""

    ratios: Floats  # see `ParametricSolver`
    own_bytes: int  # that each rank holds
    shared_bytes: int
    cost: tuple[float, float]  # modelled nanoseconds to fill a batch, and more for each term

    @property
    def mean(self) -> Floats:
        """Return the edge weights for Θ = 0."""

    def fill(self, thetas: Floats, batch: Batch) -> None:
        """Give the batch the systems for the rows of Θ. Missing rows and columns count as 0."""

    def junction(self, quantity: int, x: Floats) -> Floats:
        """Return a flux's correction at junctions, for each sample of the last `fill`."""


@dataclass(frozen=True, eq=False)
class System:
    """Everything that a solve needs, free of DOLFINx, with the Dirichlet dofs last.

    The edge weights are `scale` times those of the matrices, and the unknown is u − `datum`.
    """

    graph: Graph
    ends: Ints
    assembler: Assembler
    law: ParameterLaw
    scale: float
    datum: float
    load: Floats
    start: Floats  # has the Dirichlet values
    linear: Sparse  # a row for each quantity; those of fluxes and energies are empty
    fluxes: dict[int, FluxTerms]
    energies: list[int]
    nodal: Sparse | None
    dimension: int

    @property
    def mean(self) -> Floats:
        """Return the edge weights of A₀."""
        return self.assembler.mean


def batch_bytes(graph: Graph, edges: int, dofs: int) -> int:
    """Return what a rank holds for its batch, with the leanest preconditioner's vectors."""
    return 128 * edges + 400 * dofs + 384 * graph.n


def system_of(
    discrete: Discrete, budget: MemoryBudget, held: ExitStack
) -> tuple[System, SharedMemory]:
    """Return the system, and the node's memory that it lies in until `held` closes. Collective."""
    space, boundary, law = discrete.space, discrete.boundary, discrete.bounds.law
    on_root(space.comms.world, compile_all)
    edges, scale = edges_of(discrete), matrix_scale(discrete)
    count, dof = len(edges.ends), np.argsort(edges.number)
    if law.link.linear:
        own, size, table = 0, (8 * len(discrete.terms) + 40) * count, 0
    else:
        own, size = pointwise_bytes(discrete)
        size += 48 * count
        solving = 300 * count + 1500 * space.size  # with room for multigrid
        table = table_bytes(discrete, budget, own + size + solving)
    shared = held.enter_context(SharedMemory(space.comms, size + table + 1000 * space.size))
    graph = shared.once(lambda: graph_of(int((~boundary.fixed).sum()), edges.ends))
    batch = max(batch_bytes(graph, count, space.size), space_bytes(space.data, space.degree))
    budget.require(own=own + batch, shared=size + table)

    items = dict(enumerate(discrete.functionals))
    outflows = {i: item for i, item in items.items() if isinstance(item, Outflow)}
    linear = _linear(discrete, dof)
    assembler: Assembler
    if law.link.linear:
        assembler = tabulated = TabulatedAssembler(discrete, edges, scale, shared)
        rows = tabulated.rows
    else:
        coefficient = pointwise_coefficient(discrete, shared, tabulated=table > 0)
        assembler = PointwiseAssembler(discrete, coefficient, edges, scale, shared)
        rows = {
            i: junction_rows(discrete, item, discrete.mean[None]) for i, item in outflows.items()
        }
    fluxes = {}
    for i, item in outflows.items():
        found = flux_terms(discrete, item, rows[i], assembler.ratios)
        fluxes[i] = replace(found, lift=found.lift[dof], junction=found.junction[dof])
    if (nodal := discrete.nodal) is not None:
        columns = edges.number[nodal.column]
        nodal = Sparse.from_entries(nodal.height, nodal.rows, columns, nodal.value)
    system = System(
        graph,
        edges.ends,
        assembler,
        law,
        scale,
        datum_of(discrete),
        discrete.load[dof],
        boundary.start[dof],
        linear,
        fluxes,
        energies=[i for i, item in items.items() if not isinstance(item, Linear | Outflow)],
        nodal=nodal,
        dimension=space.data.dimension,
    )
    return system, shared


def _linear(discrete: Discrete, dof: Ints) -> Sparse:
    """Return a row for each quantity, which is empty unless the quantity is linear."""
    rows = [item.weights if isinstance(item, Linear) else None for item in discrete.functionals]
    counts = [0 if row is None else int(np.count_nonzero(row)) for row in rows]
    remedy = "Use fewer quantities or cells, or solver.method = 'plain'."
    require_count(sum(counts), "The quantities have {} weights in all", remedy)
    ordered = [np.zeros(0) if row is None else row[dof] for row in rows]
    return Sparse(
        as_int32(np.cumsum([0, *counts])),
        as_int32(np.concatenate([np.flatnonzero(row) for row in ordered])),
        np.concatenate([row[row != 0] for row in ordered]),
    )
