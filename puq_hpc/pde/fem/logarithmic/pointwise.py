"""The coefficient a = ā exp(Σ Θ_j ψ_j) at the points of a quadrature rule in every cell.

A sample is projected from those points onto each cell's polynomials, which is all that a form sees
of it. The cells are taken in blocks, so that nothing but the modes' table grows with the rule.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from puq_hpc.mesh.cells import basis
from puq_hpc.parallel.collective import collective_errors
from puq_hpc.parallel.shared_memory import SharedMemory
from puq_hpc.pde.fem.cell_functions import CellFunction
from puq_hpc.pde.fem.discrete import Discrete
from puq_hpc.pde.fem.indices import as_int32
from puq_hpc.pde.fem.logarithmic.bounds import finite_stacks, positive_values
from puq_hpc.pde.fem.logarithmic.layers import Layer, layers_of
from puq_hpc.pde.fem.projection import projection_rule
from puq_hpc.pde.fem.quadrature import polynomials_at, quadrature
from puq_hpc.pde.fem.separable.diffusion import ModeFactors
from puq_hpc.pde.fem.separable.pieces import Values
from puq_hpc.pde.fem.subcell.cuts import Cut
from puq_hpc.pde.memory_budget import MemoryBudget, TooLarge
from puq_hpc.support.types import Floats, Ints

BLOCK_POINTS = 16_000  # no power of two, or the modes' rows would compete for cache lines


@dataclass(frozen=True, eq=False)
class SampledModes:
    """Modes that are formulas, at the rule's points."""

    functions: Sequence[CellFunction]
    cuts: Sequence[Cut | None]
    points: Floats
    weights: Floats  # they sum to 1

    def on(self, cells: Ints, terms: int) -> Iterator[tuple[slice, Floats]]:
        """Yield the first modes, a few at a time: their rows, and values (rows, cells · points).

        `cells` are those of the whole mesh. Where the rule cannot resolve a mode, its values are
        moved to have the true average. They are only to be read until the next are asked for.
        """
        for rows, stack in finite_stacks(self.functions[:terms], cells, self.points):
            cuts = [(k, cut) for k, cut in enumerate(self.cuts[rows]) if cut and len(cut.rows)]
            values = np.array(stack, float, order="C", copy=True if cuts else None)
            for k, cut in cuts:
                _, here, there = np.intersect1d(cells, cut.rows, return_indices=True)
                values[k, here] += (cut.average[there] - values[k, here] @ self.weights)[:, None]
            yield rows, values.reshape(len(values), -1)

    def tabulate(self, cells: Ints, table: Floats) -> None:
        """Fill a row of the table with each of the first modes."""
        for rows, values in self.on(cells, len(table)):
            table[rows] = values


class Interpolation(NamedTuple):
    """Modes that are arrays. In cell c, ψ_j is `matrix @ values[j - 1, sites[c]]` at the points."""

    values: Floats
    sites: Ints
    matrix: Floats


@dataclass(frozen=True, eq=False)
class PointwiseCoefficient:
    """On a rank's cells, in DOLFINx's order. It holds nothing of DOLFINx."""

    cells: Ints  # their numbers in the whole mesh
    blocks: Sequence[slice]
    median: Floats  # (cells, points), or (cells, 1) if it is constant in each
    modes: SampledModes | Interpolation
    tables: Sequence[Floats]  # of sampled modes, for each block; none if there is no room
    projection: Floats  # (points, polynomials)
    values: Callable[[Floats], Values]  # of the parameters
    mode_factors: ModeFactors
    layers: Sequence[Layer]  # in place of `median`, if that is random or there is a tensor
    entries: int  # of the tensor; 0 if the coefficient is a number

    @property
    def nbytes(self) -> int:
        """Return the size of the tables."""
        arrays = self.modes if isinstance(self.modes, Interpolation) else self.tables
        return self.median.nbytes + sum(item.nbytes for item in (*arrays, *self.layers))

    def sampled(self, block: int, terms: int) -> Iterable[tuple[slice, Floats]]:
        """Return what `SampledModes.on` gives on a block, from the table if there is one."""
        assert isinstance(self.modes, SampledModes)
        if self.tables:
            return [(slice(0, terms), self.tables[block][:terms])]
        return self.modes.on(self.cells[self.blocks[block]], terms)

    def projected(self, theta: Floats) -> Floats:
        """Return a sample's projection, for `space.coefficient`, from its leading Θ, by NumPy."""
        values, shape = self.values(theta[None]), (len(self.cells), self.projection.shape[1])
        exponents = self._exponents(self.mode_factors(theta[None], values)[0])
        factors = [layer.factors_at(values, 1)[:, 0] for layer in self.layers]
        result = np.zeros((*shape, max(self.entries, 1)))
        with np.errstate(over="ignore", invalid="ignore"):
            for block, g in zip(self.blocks, exponents, strict=True):
                a = np.exp(g)
                if not self.layers:
                    result[block, :, 0] = (self.median[block] * a) @ self.projection
                for layer, factor in zip(self.layers, factors, strict=True):
                    projected = (layer.shape[block] * a) @ self.projection
                    result[block] += (
                        projected[:, :, None] * (layer.weights[block] @ factor)[:, None]
                    )
        return result if self.entries else result[:, :, 0]

    def _exponents(self, theta: Floats) -> Iterator[Floats]:
        modes, terms = self.modes, len(theta)
        if isinstance(modes, Interpolation):
            summed = theta @ modes.values[:terms]
            yield from (summed[modes.sites[block]] @ modes.matrix.T for block in self.blocks)
            return
        for i, block in enumerate(self.blocks):
            if self.tables:
                table = self.tables[i][:terms]
            else:  # for the bits that a table gives
                table = np.empty((terms, len(self.cells[block]) * len(self.projection)))
                modes.tabulate(self.cells[block], table)
            yield (theta @ table).reshape(-1, len(self.projection))


def table_bytes(discrete: Discrete, budget: MemoryBudget, own: float) -> int:
    """Return the size of the sampled modes' table, or 0 if it does not fit beside `own` bytes."""
    space, modes = discrete.space, discrete.diffusion.modes
    points = len(quadrature(space.data.cell, discrete.rule.degree)[1])
    size = 8 * len(modes) * len(space.data.cells) * points // space.comms.group.size
    try:
        budget.require(own=own, shared=size, freely=True)
    except TooLarge:
        return 0
    return size if modes and modes[0].array is None else 0


def pointwise_coefficient(
    discrete: Discrete, shared: SharedMemory, *, tabulated: bool
) -> PointwiseCoefficient:
    """Sample the median, and the modes if they are to be `tabulated`. Collective."""
    space, diffusion = discrete.space, discrete.diffusion
    median, functions = discrete.terms[0], diffusion.modes
    mesh, cells, degree = space.data, np.array(space.cells), discrete.rule.degree
    points, projection = projection_rule(mesh.cell, space.coefficient_degree, degree)
    one = polynomials_at(mesh.cell, 0, points[:1])[0, 0]
    weights, step = one * projection[:, 0], max(1, BLOCK_POINTS // len(points))
    blocks = [slice(start, start + step) for start in range(0, len(cells), step)]
    modes: SampledModes | Interpolation
    if (array := functions[0].array if functions else None) is None:
        known = discrete.cuts.terms
        if diffusion.mode_factors.factors:
            with collective_errors(shared.world):
                found = [diffusion.cuts(f, [j]) for j, f in enumerate(functions, start=1)]
            known = {j: cut for cuts in found for j, cut in cuts.items()}
        cuts = [known.get(j + 1) for j in range(len(functions))]
        modes = SampledModes(functions, cuts, points, weights)
    else:
        nodal = array.at == "nodes"
        sites = shared.once(lambda: as_int32(mesh.cells[cells] if nodal else cells[:, None]))
        matrix = basis(mesh.cell, mesh.order, points) if nodal else np.ones((len(points), 1))
        modes = Interpolation(np.ascontiguousarray(array.values, float), sites, matrix)

    medians = shared.empty(len(cells), 1 if median.constant else len(points))
    tables: list[Floats] = []
    if tabulated:
        whole = shared.empty(len(cells), len(points) * len(functions))
        tables = [whole[block].reshape(len(functions), -1) for block in blocks]
    with collective_errors(shared.world):
        for i in shared.part(range(len(blocks))):
            block = blocks[i]
            medians[block] = positive_values(median, cells[block], points[: medians.shape[1]])
            if not median.constant:  # the true average, also of what the rule does not resolve
                averages = one * discrete.mean[block, 0]
                medians[block] *= (averages / (medians[block] @ weights))[:, None]
            if tables and isinstance(modes, SampledModes):
                modes.tabulate(cells[block], tables[i])
    shared.publish()
    layers = shared.once(lambda: layers_of(diffusion, points, weights))
    factors = discrete.problem.values, diffusion.mode_factors
    return PointwiseCoefficient(
        cells, blocks, medians, modes, tables, projection, *factors, layers, len(space.entries)
    )
