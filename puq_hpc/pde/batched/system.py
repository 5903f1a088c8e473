"""The linear systems of all samples, as arrays: A(Θ) = A₀ + Σ Θ_j A_j, one value an edge."""

from dataclasses import dataclass

import numpy as np

from puq_hpc.hints import Floats, Ints
from puq_hpc.pde.batched.edges import Edges
from puq_hpc.pde.batched.graph import Graph
from puq_hpc.pde.batched.kernels import BLOCK
from puq_hpc.pde.discrete import Discrete
from puq_hpc.pde.quantities import Linear, Outflow
from puq_hpc.pde.sharing import Shared
from puq_hpc.pde.space import assemble_vector, fill
from puq_hpc.pde.sparse import Sparse
from puq_hpc.sampling.collective import together


@dataclass(frozen=True, eq=False)
class FluxTable:
    """Q = offset + Σ_j Θ_j rows[j] · u[support], with Θ_0 = 1."""

    support: Ints
    rows: Floats
    offset: float


@dataclass(frozen=True, eq=False)
class System:
    """Everything that a solve needs, free of DOLFINx, with the Dirichlet dofs last."""

    graph: Graph
    ends: Ints
    table: Floats  # minus the entry of A_j on edge e is table[e // BLOCK, j, e % BLOCK]
    ratios: Floats
    load: Floats
    start: Floats  # has the Dirichlet values
    level: float  # their middle
    linear: Sparse  # a row for each quantity; those of fluxes and energies are empty
    fluxes: dict[int, FluxTable]
    energies: list[int]
    nodal: Sparse | None
    dimension: int

    @property
    def mean(self) -> Floats:
        """Return the edge weights of A₀."""
        return self.table[:, 0].ravel()[: len(self.ends)]


def tabulate(discrete: Discrete, pattern: Edges, graph: Graph, shared: Shared) -> System:
    """Integrate every mode, the node's ranks sharing the work and the result. Collective."""
    terms, edges, number = len(discrete.terms), len(pattern.ends), pattern.number
    table, ratios = shared.empty(-(-edges // BLOCK), terms, BLOCK), shared.empty(terms - 1)
    items = dict(enumerate(discrete.functionals))
    outflows = {i: item for i, item in items.items() if isinstance(item, Outflow)}
    fluxes = {
        i: FluxTable(number[item.support], shared.empty(terms, len(item.support)), item.offset)
        for i, item in outflows.items()
    }
    padded = np.zeros((len(table), BLOCK))

    def store(j: int, projection: Floats) -> None:
        padded.reshape(-1)[:edges] = pattern.weights(projection)
        table[:, j] = padded
        for i, item in outflows.items():
            fill(discrete.space.coefficient, projection)
            fluxes[i].rows[j] = assemble_vector(item.form)[item.support]

    with together(shared.world):
        if shared.comm.rank == 0:
            store(0, discrete.mean)
        for j, projection, ratio in discrete.modes(shared.part(range(1, terms))):
            store(j, projection)
            ratios[j - 1] = ratio
    shared.publish()

    dof, nodal, boundary = np.argsort(number), discrete.nodal, discrete.boundary
    weights = {i: item.weights[dof] for i, item in items.items() if isinstance(item, Linear)}
    columns = [np.flatnonzero(weights.get(i, ())) for i in items]
    linear = Sparse(
        np.cumsum([0, *map(len, columns)], dtype=np.int32),
        np.concatenate(columns).astype(np.int32),
        np.concatenate([np.zeros(0), *(row[columns[i]] for i, row in weights.items())]),
    )
    if nodal is not None:
        nodal = Sparse.from_entries(nodal.height, nodal.rows, number[nodal.column], nodal.value)
    return System(
        graph,
        pattern.ends,
        table,
        ratios,
        discrete.load[dof],
        boundary.start[dof],
        boundary.level,
        linear,
        fluxes,
        energies=[i for i in items if i not in weights and i not in fluxes],
        nodal=nodal,
        dimension=discrete.space.data.dimension,
    )
