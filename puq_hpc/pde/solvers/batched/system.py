"""The linear systems of all samples, as arrays with one value an edge, and what fills them."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from puq_hpc.fields.inputs import Inputs
from puq_hpc.parallel.shared_memory import SharedMemory
from puq_hpc.pde.fem.discrete import Discrete
from puq_hpc.pde.fem.expressions import is_random
from puq_hpc.pde.fem.indices import as_int32, require_count
from puq_hpc.pde.fem.logarithmic.pointwise import pointwise_coefficient, table_bytes
from puq_hpc.pde.fem.quantities import Linear, Outflow
from puq_hpc.pde.fem.separable.tables import RowFactors
from puq_hpc.pde.memory_budget import MemoryBudget, space_bytes
from puq_hpc.pde.solvers.batched.cg import Batch
from puq_hpc.pde.solvers.batched.edges import Edges, edges_of
from puq_hpc.pde.solvers.batched.graph import Graph, graph_of
from puq_hpc.pde.solvers.batched.kernels import prepare
from puq_hpc.pde.solvers.batched.pointwise import PointwiseAssembler, pointwise_bytes
from puq_hpc.pde.solvers.batched.pullback import PullbackAssembler, own_bytes
from puq_hpc.pde.solvers.batched.separated import SeparatedAssembler
from puq_hpc.pde.solvers.batched.tabulated import TabulatedAssembler
from puq_hpc.pde.solvers.junctions import flux_terms, junction_rows
from puq_hpc.pde.solvers.samples import SampleData
from puq_hpc.pde.solvers.sensitivity import FluxTerms
from puq_hpc.pde.solvers.units import datum_of, matrix_scale
from puq_hpc.pde.sparse import Sparse
from puq_hpc.support.notices import announce
from puq_hpc.support.types import Floats, Ints


class Assembler(Protocol):
    """All that the solver knows of how a sample depends on Θ."""

    ratios: Floats  # see `ParametricSolver`
    own_bytes: int  # that each rank holds
    shared_bytes: int
    cost: tuple[float, float]  # modelled nanoseconds to fill a batch, and more for each term
    # Where `fill` leaves the weights of the diffusion term alone, for the energy, as `lanes`. It is
    # None if there is no other term in the matrix, or no energy is asked for.
    diffusion: Floats | None

    @property
    def mean(self) -> Floats:
        """Return the edge weights for Θ = 0."""

    def fill(self, thetas: Floats, batch: Batch) -> SampleData:
        """Set `batch.weight` for the rows of Θ, row sums included, and return LANES samples' data.

        Missing rows and columns count as 0. The weights are multiplied by `System.scale`, and the
        data are not. Dofs are in the order of `Edges.number`, without the ground.
        """

    def junction(self, quantity: int, x: Floats) -> Floats:
        """Return a flux's correction at junctions, for each sample of the last `fill`."""


class AssemblerPlan(NamedTuple):
    """The bytes that an assembler needs, and how to make it once they are there. Collective."""

    own: int
    shared: int
    make: Callable[[SharedMemory], Assembler]


def plan_for(discrete: Discrete, edges: Edges, scale: float, budget: MemoryBudget) -> AssemblerPlan:
    """Choose the assembler. Collective."""
    count, linear = len(edges.ends), discrete.bounds.law.link.linear
    solving = 300 * count + 1500 * discrete.space.size  # with room for multigrid
    if pullback := discrete.pullback:
        own = own_bytes(discrete, pullback, count)
        size = pullback.table_bytes(budget, own + solving, 1) + 48 * count
        return AssemblerPlan(
            own,
            size,
            lambda shared: PullbackAssembler(discrete, pullback, edges, scale, shared, size),
        )
    if linear:
        own, size, table = 0, (8 * RowFactors(discrete).count + 40) * count, 0
    else:
        own, size = pointwise_bytes(discrete)
        size += 48 * count
        table = table_bytes(discrete, budget, own + size + solving)

    def make(shared: SharedMemory) -> Assembler:
        diffusion: TabulatedAssembler | PointwiseAssembler
        if linear:
            diffusion = TabulatedAssembler(discrete, edges, scale, shared)
        else:
            coefficient = pointwise_coefficient(discrete, shared, tabulated=table > 0)
            diffusion = PointwiseAssembler(discrete, coefficient, edges, scale, shared)
        return SeparatedAssembler(discrete, diffusion, edges, scale)

    return AssemblerPlan(own, size + table, make)


@dataclass(frozen=True, eq=False)
class System:
    """Everything that a solve needs, free of DOLFINx, with the Dirichlet dofs last.

    The edge weights are `scale` times those of the matrices, and the unknown is u − `datum`.
    Vectors end with the ground, if there is one.
    """

    graph: Graph
    ends: Ints
    assembler: Assembler
    inputs: Inputs
    varied: bool  # see `Problem`
    near: bool  # every sample's matrix is within fixed factors of A₀
    grounded: Ints  # with the next: the dofs that have an edge to the ground, and those edges
    grounds: Ints
    scale: float
    datum: float
    load: Floats
    start: Floats  # has the Dirichlet values
    linear: Sparse  # a row for each quantity; a flux has its `surface`, and an energy nothing
    fluxes: dict[int, FluxTerms]
    energies: list[int]
    nodal: Sparse | None
    dimension: int

    @property
    def mean(self) -> Floats:
        """Return the edge weights of A₀."""
        return self.assembler.mean

    @property
    def far(self) -> bool:
        """Tell whether a sample's solution may be of another size than u₀."""
        return self.varied or not self.near


def batch_bytes(graph: Graph, edges: int, dofs: int) -> int:
    """Return what a rank holds for its batch, with the leanest preconditioner's vectors."""
    return 128 * edges + 432 * dofs + 384 * graph.n


def system_of(
    discrete: Discrete, budget: MemoryBudget, held: ExitStack
) -> tuple[System, SharedMemory]:
    """Return the system, and the node's memory that it lies in until `held` closes. Collective."""
    space, boundary, problem = discrete.space, discrete.boundary, discrete.problem
    files = ["operator", "cholesky", "graph"]
    files += ["flux"] * any(isinstance(item, Outflow) for item in discrete.functionals)
    files += ["pointwise"] * (not problem.law.link.linear or discrete.pullback is not None)
    prepare(space.comms.world, *files, *["pullback"] * (discrete.pullback is not None))
    announce("finding the pattern of the matrix")
    edges, scale = edges_of(discrete), matrix_scale(discrete)
    dof, grounded = np.argsort(edges.number), np.flatnonzero(edges.grounds >= 0)
    plan = plan_for(discrete, edges, scale, budget)
    shared = held.enter_context(SharedMemory(space.comms, plan.shared + 1000 * space.size))
    graph = shared.once(lambda: graph_of(int((~boundary.fixed).sum()), edges.ends))
    batch = batch_bytes(graph, len(edges.ends), space.size)
    batch = max(batch, int(space_bytes(space.data, space.degree)))
    budget.require(own=plan.own + batch, shared=plan.shared)
    announce("tabulating the coefficient")
    assembler, datum = plan.make(shared), datum_of(discrete)

    def ordered(vector: Floats, ground: float = 0.0) -> Floats:
        return np.append(vector[dof], ground) if len(grounded) else vector[dof]

    fluxes, rows = {}, []
    for i, item in enumerate(discrete.functionals):
        rows.append(item.weights if isinstance(item, Linear) else None)
        if isinstance(item, Outflow):
            found = flux_terms(
                discrete, item, _junction_rows(discrete, assembler, i), assembler.ratios
            )
            rows[i], names = found.surface, ("lift", "junction", "surface")
            lift, junction, surface = (ordered(getattr(found, name)) for name in names)
            fluxes[i] = replace(found, lift=lift, junction=junction, surface=surface)
    if (nodal := discrete.nodal) is not None:
        columns = edges.number[nodal.column]
        nodal = Sparse.from_entries(nodal.height, nodal.rows, columns, nodal.value)
    transfers = tuple(condition.transfer for condition in problem.equation.robin)
    in_matrix = problem.mean, problem.modes, problem.tensor, problem.equation.reaction, transfers
    system = System(
        graph,
        edges.ends,
        assembler,
        problem.inputs,
        problem.varied,
        problem.law.link.linear and not problem.mapping and not is_random(in_matrix),
        edges.number[grounded],
        edges.grounds[grounded],
        scale,
        datum,
        ordered(discrete.load),
        ordered(boundary.start if boundary.fixed.any() else np.full(space.size, datum), datum),
        _linear(rows, dof),
        fluxes,
        energies=[i for i, row in enumerate(rows) if row is None],
        nodal=nodal,
        dimension=space.data.dimension,
    )
    return system, shared


def _junction_rows(discrete: Discrete, assembler: Assembler, i: int) -> Floats:
    """Return the rows that `flux_terms` takes: with the modes' if a bound may need them."""
    inner, flux = getattr(assembler, "inner", None), discrete.functionals[i]
    if isinstance(inner, TabulatedAssembler) and not discrete.problem.varied:
        return inner.rows[i]
    assert isinstance(flux, Outflow)
    return junction_rows(discrete, flux, discrete.coefficient[None])


def _linear(rows: list[Floats | None], dof: Ints) -> Sparse:
    """Return the matrix with these rows, and its columns in the order `dof`."""
    counts = [0 if row is None else int(np.count_nonzero(row)) for row in rows]
    remedy = "Use fewer quantities or cells, or solver.method = 'plain'."
    require_count(sum(counts), "The quantities have {} weights in all", remedy)
    ordered = [np.zeros(0) if row is None else row[dof] for row in rows]
    return Sparse(
        as_int32(np.cumsum([0, *counts])),
        as_int32(np.concatenate([np.flatnonzero(row) for row in ordered])),
        np.concatenate([row[row != 0] for row in ordered]),
    )
