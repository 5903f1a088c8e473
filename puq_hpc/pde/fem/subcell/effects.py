"""The error that a mesh's omissions leave in each quantity, which no other mesh need show.

It is found from the mean field's solution u and each quantity's adjoint solution z. A cell conducts
no better than its arithmetic mean A, which the mesh takes, and no worse than its harmonic mean H.
Between the two, a quantity moves by ∫(A − H) ∇u_A·∇z_H, and each cell's part counts by its size.
"""

import math
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from puq_hpc.mesh.geometry import cell_volumes
from puq_hpc.mesh.topology import around
from puq_hpc.pde.fem.discrete import Discrete
from puq_hpc.pde.fem.quadrature import polynomials_at
from puq_hpc.pde.fem.quantities import Linear, Outflow
from puq_hpc.pde.fem.subcell.coefficient import RESISTIVITY
from puq_hpc.pde.fem.subcell.findings import Omission, OmissionKind
from puq_hpc.pde.fem.subcell.omissions import Omissions, mode_variances
from puq_hpc.pde.fem.subcell.solutions import MeanSolver, Solution
from puq_hpc.support.errors import SolveError
from puq_hpc.support.types import Bools, Floats, Ints

_SAFETY = 2.0


def hides_errors(discrete: Discrete, omissions: Omissions) -> bool:
    """Tell whether the mesh omits anything that could leave an error."""
    items = [item for item in omissions.items if len(item.cells)]
    cut = omissions.contrast is not None or any(len(c.rows) for c in discrete.cuts.terms.values())
    return cut or any(item.kind != "probe" or item.doubt.any() for item in items)


def hidden_errors(discrete: Discrete, omissions: Omissions) -> Floats:
    """Return the error in each mean; it is infinite where it cannot be told. Collective."""
    count = len(discrete.functionals)
    if not omissions.unknowns:
        return np.full(count, np.inf)
    items = [item for item in omissions.items if len(item.cells)]
    if not hides_errors(discrete, omissions):
        return np.zeros(count)
    with ExitStack() as held:
        try:
            effects = _Effects(discrete, items, omissions.contrast, held)
            with np.errstate(invalid="ignore"):  # an unknown factor on a zero is still unknown
                return np.array([effects.total(i) for i in range(count)])
        except SolveError:
            return np.full(count, np.inf)


@dataclass(frozen=True, eq=False)
class _Pair:
    """A solution with the arithmetic means, and with the harmonic ones."""

    taken: Solution
    harmonic: Solution


class _Effects:
    def __init__(
        self, discrete: Discrete, items: list[Omission], contrast: Floats | None, held: ExitStack
    ) -> None:
        self.discrete, self.items = discrete, items
        space, boundary = discrete.space, discrete.boundary
        self.mesh, self.volumes = space.data, cell_volumes(space.data)
        one = polynomials_at(self.mesh.cell, 0, np.zeros((1, self.mesh.dimension)))[0, 0]
        self.arithmetic = np.zeros(len(self.volumes))
        self.arithmetic[space.cells] = one * discrete.mean[:, 0]
        self.arithmetic = space.total(self.arithmetic)
        self.harmonic, self.gap = _harmonic_means(discrete, self.arithmetic)
        if contrast is not None:
            self.gap += self.harmonic * (1 - 1 / contrast)
            self.harmonic /= contrast
        self.solvers = [held.enter_context(MeanSolver(discrete, discrete.coefficient))]
        shapes = np.ones(len(space.cells))  # each cell's average of ā K, over that of ā
        if space.entries:
            shapes = discrete.coefficient[:, 0] / discrete.mean[:, :1]
        if self.gap.any():
            changed, softer = self.gap[space.cells] > 0, discrete.coefficient.copy()
            softer[changed] = 0
            softer[changed, 0] = (shapes[changed].T * self.harmonic[space.cells[changed]] / one).T
            self.solvers.append(held.enter_context(MeanSolver(discrete, softer)))
        if space.entries:  # take whichever direction gives the larger error
            extremes = np.zeros((len(self.volumes), 2))
            extremes[space.cells] = discrete.diffusion.eigenvalues(shapes)[:, [0, -1]]
            least, most = space.total(extremes).T
            self.arithmetic, self.gap = most * self.arithmetic, most * self.gap
            self.harmonic *= least
        self.u = self._pair(discrete.load, boundary.start)
        bounds = discrete.bounds
        if bounds.log is None:
            reach = min(bounds.beta.sum(), 1 - 2 / (1 + bounds.a_max / bounds.a_min), 0.99)
            self.amplification = 1 / math.sqrt(1 - reach**2)  # of 1/a, by the modes
        else:
            self.amplification = bounds.log.growth

    def total(self, i: int) -> float:
        """Return the error in quantity i. Collective."""
        functional, nothing = self.discrete.functionals[i], np.zeros(self.discrete.space.size)
        loads = [item for item in self.items if item.kind == "load"]
        sinks = [item for item in self.items if item.kind == "sink"]
        loads += [_times(sink, self.u.taken, "load") for sink in sinks]
        weights = [
            item for item in self.items if item.kind in ("weight", "probe") and item.quantity == i
        ]
        if isinstance(functional, Linear):
            z = self._pair(functional.weights, nothing)
        elif isinstance(functional, Outflow):
            z = self._pair(-functional.surface.one(self.discrete.problem.centre), functional.lift)
        else:  # the energy is its own adjoint
            z, weights = self.u, loads
        # A sink is a load in proportion to u, and it answers to the error in u as a weight does.
        weights = weights + [_times(sink, z.taken, "weight") for sink in sinks]
        u, flux = self.u, isinstance(functional, Outflow)
        across = np.maximum(u.taken.slope * z.harmonic.slope, u.harmonic.slope * z.taken.slope)
        parts = [self.gap * self.volumes * across]
        for load in loads:
            parts += [self._misplaced(load, z, flux), *(self._beside(load, w) for w in weights)]
        parts += [self._misplaced(weight, u, False) for weight in weights]
        for item in self.items:
            if item.quantity in (None, i):
                parts += self._on_boundary(item, z, weights, energy=z is u)
        doubts = [item.doubt * np.maximum(z.taken.size[item.cells], flux) for item in loads]
        doubts += [w.doubt * u.taken.size[w.cells] for w in weights if w.kind != "probe"]
        total = _SAFETY * sum(part.sum() for part in parts) + sum(part.sum() for part in doubts)
        return math.inf if math.isnan(total) else self.amplification * float(total)

    def _pair(self, load: Floats, fixed: Floats) -> _Pair:
        found = [solver.solve(load, fixed) for solver in self.solvers]
        return _Pair(found[0], found[-1])

    def _misplaced(self, item: Omission, other: _Pair, flux: bool) -> Floats:
        """Return the error from where in its cell a mass lies, if the mesh cannot tell.

        That is so beside a wall, in a cell with no free node, and where a flux's part ends.
        """
        taken, cells = other.taken, item.cells
        blind = item.doubt > 0 if item.kind == "probe" else self._blind[cells]
        blind = blind | (flux & (taken.fixed_range[cells] > 0))
        ranges = np.zeros(len(cells))
        if blind.any():
            ranges = self._around(taken.high, 2)[cells] + self._around(-taken.low, 2)[cells]
            ranges[self._around((~self._blind).astype(float), 2)[cells] == 0] = np.inf
        walled = np.where(self.gap[cells] > 0, np.abs(other.harmonic.range - taken.range)[cells], 0)
        return item.amount * (np.where(blind & (item.amount > 0), ranges, 0) + walled)

    def _beside(self, load: Omission, weight: Omission) -> Floats:
        """Return the error from a load and a weight that are both narrow, in cells that touch."""
        cells, some = weight.cells, load.amount > 0
        norms = self._dense(load.cells[some], self._norms(load, load.size)[some])
        widths = weight.size
        if weight.kind == "probe":  # u is level over the load's own width
            inverse = self._dense(load.cells[some], 1 / load.size[some])
            widths = 1 / np.maximum(self._around(inverse)[cells], 1 / self._widths[cells])
        return self._around(norms)[cells] * self._norms(weight, widths)

    def _norms(self, item: Omission, widths: Floats) -> Floats:
        """Return the energy norm of the part of each mass's potential that lies within its cell."""
        h, d = self._widths[item.cells], self.mesh.dimension
        r = np.clip(widths, 1e-12 * h, h)
        resistance = (h / 4, (1 + np.log(h / r)) / np.pi, 1 / (2 * np.pi * r))[d - 1]
        return item.amount * np.sqrt(resistance / self.harmonic[item.cells])

    def _on_boundary(
        self, item: Omission, z: _Pair, weights: list[Omission], energy: bool
    ) -> Iterator[Floats]:
        u, cells = self.u.taken, item.cells
        if item.kind == "value":
            yield (1 + energy) * item.amount * self._flux_density(z.taken)[cells]
            if energy:
                scale = self.arithmetic[cells] * self._widths[cells] ** (self.mesh.dimension - 2)
                yield 2 * scale * item.size**2
            for weight in () if energy else weights:
                yield weight.amount * self._around(self._dense(cells, item.size))[weight.cells]
        elif item.kind == "outlet":
            yield item.amount * self._flux_density(u)[cells]
        elif item.kind == "extent":
            nearby = self._around(self._dense(cells, item.amount))
            energies = (self.arithmetic * self.volumes * u.slope * z.taken.slope)[nearby > 0]
            yield nearby[nearby > 0] * energies

    def _flux_density(self, solution: Solution) -> Floats:
        return self._around(self.arithmetic * solution.slope)

    def _dense(self, cells: Ints, values: Floats) -> Floats:
        dense = np.zeros(len(self.volumes))
        np.maximum.at(dense, cells, values)
        return dense

    def _around(self, values: Floats, rings: int = 1) -> Floats:
        return around(self.mesh.cells, values, rings)

    @cached_property
    def _widths(self) -> Floats:
        return (math.factorial(self.mesh.dimension) * self.volumes) ** (1 / self.mesh.dimension)

    @cached_property
    def _blind(self) -> Bools:
        """Return the cells that have no free node."""
        space = self.discrete.space
        blind = np.zeros(len(self.volumes))
        blind[space.cells] = self.discrete.boundary.fixed[space.dofs].all(axis=1)
        return space.total(blind) > 0


def _times(sink: Omission, solution: Solution, kind: OmissionKind) -> Omission:
    sizes = solution.size[sink.cells]
    return replace(
        sink, kind=kind, amount=sink.amount * sizes, doubt=sink.doubt * sizes * (kind == "load")
    )


def _harmonic_means(discrete: Discrete, arithmetic: Floats) -> tuple[Floats, Floats]:
    """Return each cell's harmonic mean, lowered for the modes, and how far off the mesh may be."""
    harmonic, doubt = arithmetic.copy(), np.zeros(len(arithmetic))
    loss, cuts = mode_variances(discrete), discrete.cuts.terms
    if (cut := cuts.get(RESISTIVITY)) is not None and len(cut.rows):
        # Cells that share a node share its value, so the one that a wall only clips would
        # otherwise carry the flow past the others.
        contrast = around(discrete.space.data.cells[cut.rows], cut.average * cut.further[:, 0])
        harmonic[cut.rows] = cut.further[:, 0] / contrast
        doubt[cut.rows] = np.abs(arithmetic[cut.rows] - cut.further[:, 0])
    # The arithmetic and harmonic means of exp g differ by the factor exp(Var g).
    harmonic /= 1 + loss if discrete.bounds.log is None else np.exp(np.minimum(loss, 25))
    return harmonic, np.abs(arithmetic - harmonic) + doubt
