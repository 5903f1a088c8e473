"""The diffusion term for a coefficient that is not linear in Θ: each batch is integrated anew."""

from collections.abc import Iterable

import basix
import numpy as np
import ufl

from puq_hpc.expressions.fused import RUN
from puq_hpc.mesh.cells import gradients
from puq_hpc.parallel.shared_memory import SharedMemory
from puq_hpc.pde.fem.discrete import Discrete
from puq_hpc.pde.fem.indices import as_int32
from puq_hpc.pde.fem.logarithmic.pointwise import BLOCK_POINTS, Interpolation, PointwiseCoefficient
from puq_hpc.pde.fem.quadrature import polynomials_at, quadrature
from puq_hpc.pde.fem.quantities import Outflow
from puq_hpc.pde.fem.space import Space
from puq_hpc.pde.fem.terms.term import assemble_entries
from puq_hpc.pde.solvers.batched.cg import Batch
from puq_hpc.pde.solvers.batched.edges import Edges, cell_edges
from puq_hpc.pde.solvers.batched.kernels import FILES, LANES, TILE, lanes
from puq_hpc.support.types import Floats, Ints


def pointwise_bytes(discrete: Discrete) -> tuple[int, int]:
    """Return what a rank holds and what a node shares, but for a table of sampled modes."""
    space, median, modes = discrete.space, discrete.terms[0], discrete.diffusion.modes
    (cells, dofs), array = space.dofs.shape, modes[0].array if modes else None
    points = 1 if median.constant else len(quadrature(space.data.cell, discrete.rule.degree)[1])
    shared = cells * (8 * points + 2 * dofs**2 + 8 * space.data.cells.shape[1])
    if array is None:
        return 8 * BLOCK_POINTS * (2 * LANES + 2 * RUN) + 8 * cells, shared
    return 8 * LANES * (array.values.shape[1] + BLOCK_POINTS), shared + array.values.nbytes


class PointwiseAssembler:
    """The diffusion term's part of an `Assembler`. Making it is collective."""

    def __init__(
        self,
        discrete: Discrete,
        coefficient: PointwiseCoefficient,
        pattern: Edges,
        scale: float,
        shared: SharedMemory,
    ) -> None:
        space, mesh, modes = discrete.space, discrete.space.data, coefficient.modes
        self.coefficient, self.ratios = coefficient, discrete.bounds.beta
        self.mean = shared.once(lambda: scale * pattern.weights(coefficient.projected(np.zeros(0))))
        self.nodes = shared.once(lambda: as_int32(mesh.cells[space.cells]))
        self.edges = shared.once(lambda: cell_edges(pattern, space.dofs))
        self.own_bytes, others = pointwise_bytes(discrete)
        self.shared_bytes = others + sum(table.nbytes for table in coefficient.tables)
        self.shared_bytes += sum(layer.nbytes for layer in coefficient.layers)
        self.junctions = {
            i: _Junction(space, item, pattern.number, coefficient)
            for i, item in enumerate(discrete.functionals)
            if isinstance(item, Outflow) and len(item.cells)
        }

        (points, polynomials), cells = coefficient.projection.shape, len(space.cells)
        block = len(self.nodes[coefficient.blocks[0]])
        nodal = isinstance(modes, Interpolation)
        sites = modes.values.shape[1] if isinstance(modes, Interpolation) else cells * points
        matrix = modes.matrix if isinstance(modes, Interpolation) else np.zeros((points, 0))
        self.theta, self.g = (
            lanes(len(discrete.diffusion.modes)),
            lanes(sites if nodal else block * points),
        )
        self.projected, bind = lanes(block * polynomials), FILES["pointwise"].bind_first
        self._combine = bind("combine", self.g)
        self._project = {
            width: bind(
                "project",
                *(matrix.shape[1], points, matrix, width, polynomials, coefficient.projection),
                *(self.g, lanes(points + 2 * TILE), self.projected),
            )
            for width in (1, points)
        }
        entries, layers = max(coefficient.entries, 1), coefficient.layers
        self.weighed = lanes(block * polynomials * entries) if layers else self.projected
        self.factors = [lanes(len(layer.factors)) for layer in layers]
        self._weigh = bind("weigh", polynomials, entries, self.projected, self.weighed)
        rule, dofs, d = _form_rule(space, scale), space.dofs.shape[1], mesh.dimension
        count = len(rule[0])
        self._stiffness = bind(
            "stiffness",
            *(d, count, polynomials, mesh.cells.shape[1], dofs),
            coefficient.entries,
            *(np.array(space.entries, dtype=np.int64), *rule),
            *(np.empty(dofs * count * d), lanes(count * entries), np.ascontiguousarray(mesh.nodes)),
            self.weighed,
        )
        each = points * (9 + matrix.shape[1] + polynomials) * max(len(layers), 1)
        each += count * (polynomials + dofs**2) * entries
        self.cost = (
            cells * (10.0 + each) + 25_000 * len(coefficient.blocks),
            sites * (0.7 if nodal or coefficient.tables else 8.0),
        )

    def fill(self, thetas: Floats, batch: Batch) -> None:
        """Give the batch the matrices for LANES rows of Θ."""
        coefficient = self.coefficient
        values = coefficient.values(thetas)
        amplitudes = coefficient.mode_factors(thetas, values).T
        self.theta[: (terms := len(amplitudes))] = amplitudes
        for layer, factors in zip(coefficient.layers, self.factors, strict=True):
            factors[:] = layer.factors_at(values, LANES)
        batch.weight[:] = 0
        if isinstance(modes := coefficient.modes, Interpolation):
            self._exponent([(slice(0, terms), modes.values[:terms])])
        for i, block in enumerate(coefficient.blocks):
            nodes, sites = self.nodes[block], None
            if isinstance(modes, Interpolation):
                sites = modes.sites[block]
            else:
                self._exponent(coefficient.sampled(i, terms))
            if coefficient.layers:
                self.weighed[:] = 0
            else:
                self._project[coefficient.median.shape[1]](
                    len(nodes), sites, coefficient.median[block]
                )
            for layer, factors in zip(coefficient.layers, self.factors, strict=True):
                self._project[layer.shape.shape[1]](len(nodes), sites, layer.shape[block])
                self._weigh(len(factors), factors, len(nodes), layer.weights[block])
            self._stiffness(len(nodes), nodes, self.edges[block], batch.weight)
            for junction in self.junctions.values():
                junction.keep(i, self.weighed)

    def _exponent(self, modes: Iterable[tuple[slice, Floats]]) -> None:
        """Set g = Σ Θ_j ψ_j, from the modes' values a few rows at a time."""
        self.g[:] = 0
        for rows, values in modes:
            self._combine(self.theta[rows], *values.shape, values)

    def junction(self, quantity: int, x: Floats) -> Floats:
        """Return a flux's correction for each sample."""
        if (found := self.junctions.get(quantity)) is None:
            return np.zeros(LANES)
        return (found.values[:, None] * found.coefficients * x[found.dofs]).sum(axis=0)


class _Junction:
    """A flux's correction as Σ values · coefficients · u[dofs]. Making it is collective."""

    def __init__(
        self, space: Space, flux: Outflow, number: Ints, coefficient: PointwiseCoefficient
    ) -> None:
        scalars = space.polynomials(space.coefficient_degree).function_space
        a, width, numbers = ufl.TrialFunction(scalars), len(space.entries), scalars.dofmap.list
        units = [ufl.as_vector([a * int(m == n) for m in range(width)]) for n in range(width)] or [
            a
        ]
        forms = (ufl.derivative(flux.correction, space.coefficient, unit) for unit in units)
        found = [assemble_entries(space.compile(form)) for form in forms]
        rows, columns, self.values = map(np.concatenate, zip(*found, strict=True))
        self.dofs, self.coefficients = number[rows], np.zeros((len(rows), LANES))
        entry = np.repeat(np.arange(len(units)), [len(part.rows) for part in found])
        places = np.argsort(numbers.ravel())[columns] * len(units) + entry
        blocks, self._rows = np.divmod(places, numbers[coefficient.blocks[0]].size * len(units))
        self._entries = {int(i): np.flatnonzero(blocks == i) for i in np.unique(blocks)}

    def keep(self, block: int, projected: Floats) -> None:
        """Take what is needed of a block's projected samples."""
        if (entries := self._entries.get(block)) is not None:
            self.coefficients[entries] = projected[self._rows[entries]]


def _form_rule(space: Space, scale: float) -> list[Floats]:
    """Return the kernel's RULE."""
    mesh = space.data
    points, weights = basix.make_quadrature(basix.CellType[mesh.cell], space.rule_degree)
    values = scale * weights[:, None] * polynomials_at(mesh.cell, space.coefficient_degree, points)
    slopes = space.element.basix_element.tabulate(1, points)[1:, :, :, 0].transpose(1, 0, 2)
    return list(
        map(np.ascontiguousarray, (values, gradients(mesh.cell, mesh.order, points), slopes))
    )
