"""The linear systems of all samples, as arrays: A(Θ) = A₀ + Σ Θ_j A_j, one value an edge."""

from dataclasses import dataclass

import numpy as np

from puq_hpc.parallel.collective import collective_errors
from puq_hpc.parallel.shared_memory import SharedMemory
from puq_hpc.pde.fem.discrete import Discrete
from puq_hpc.pde.fem.indices import as_int32, require_count
from puq_hpc.pde.fem.quantities import Linear, Outflow
from puq_hpc.pde.fem.space import assemble_vector, fill
from puq_hpc.pde.solvers.batched.edges import Edges
from puq_hpc.pde.solvers.batched.graph import Graph
from puq_hpc.pde.solvers.batched.kernels import BLOCK
from puq_hpc.pde.sparse import Sparse
from puq_hpc.support.types import Floats, Ints


@dataclass(frozen=True, eq=False)
class FluxTable:
    """A flux's correction at junctions: Σ_j Θ_j rows[j] · u[support], with Θ_0 = 1."""

    support: Ints
    rows: Floats


@dataclass(frozen=True, eq=False)
class System:
    """Everything that a solve needs, free of DOLFINx, with the Dirichlet dofs last."""

    graph: Graph
    ends: Ints
    table: Floats  # minus the entry of A_j on edge e is table[e // BLOCK, j, e % BLOCK]
    ratios: Floats
    load: Floats
    start: Floats  # has the Dirichlet values
    linear: Sparse  # a row for each quantity; those of fluxes and energies are empty
    fluxes: dict[int, FluxTable]
    energies: list[int]
    nodal: Sparse | None
    dimension: int

    @property
    def mean(self) -> Floats:
        """Return the edge weights of A₀."""
        return self.table[:, 0].ravel()[: len(self.ends)]


def tabulate(discrete: Discrete, pattern: Edges, graph: Graph, shared: SharedMemory) -> System:
    """Integrate every mode, the node's ranks sharing the work and the result. Collective."""
    terms, edges, number = len(discrete.terms), len(pattern.ends), pattern.number
    dof = np.argsort(number)
    linear = _linear(discrete, dof)
    table, ratios = shared.empty(-(-edges // BLOCK), terms, BLOCK), shared.empty(terms - 1)
    items = dict(enumerate(discrete.functionals))
    outflows = {i: item for i, item in items.items() if isinstance(item, Outflow)}
    fluxes = {
        i: FluxTable(number[item.support], shared.empty(terms, len(item.support)))
        for i, item in outflows.items()
    }
    padded = np.zeros((len(table), BLOCK))

    def store(j: int, projection: Floats) -> None:
        padded.reshape(-1)[:edges] = pattern.weights(projection)
        table[:, j] = padded
        for i, item in outflows.items():
            fill(discrete.space.coefficient, projection)
            fluxes[i].rows[j] = assemble_vector(item.form)[item.support]

    with collective_errors(shared.world):
        if shared.comm.rank == 0:
            store(0, discrete.mean)
        for j, projection, ratio in discrete.modes(shared.part(range(1, terms))):
            store(j, projection)
            ratios[j - 1] = ratio
    shared.publish()

    nodal, boundary = discrete.nodal, discrete.boundary
    if nodal is not None:
        nodal = Sparse.from_entries(nodal.height, nodal.rows, number[nodal.column], nodal.value)
    return System(
        graph,
        pattern.ends,
        table,
        ratios,
        discrete.load[dof],
        boundary.start[dof],
        linear,
        fluxes,
        energies=[i for i, item in items.items() if not isinstance(item, Linear | Outflow)],
        nodal=nodal,
        dimension=discrete.space.data.dimension,
    )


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
