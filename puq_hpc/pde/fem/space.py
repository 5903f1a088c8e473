"""The finite element space on a group of ranks, and the integrals that DOLFINx takes over it."""

from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any

from mpi4py import MPI

import basix
import basix.ufl
import dolfinx
import numpy as np
import ufl

from puq_hpc.mesh.cells import REFERENCES
from puq_hpc.mesh.data import MeshData
from puq_hpc.parallel.collective import collective_errors
from puq_hpc.parallel.communicators import Communicators
from puq_hpc.pde.fem.cell_functions import cell_function
from puq_hpc.pde.fem.distribute import distribute
from puq_hpc.pde.fem.forms import compile_form
from puq_hpc.pde.fem.projection import Projector
from puq_hpc.pde.fem.quadrature import legendre
from puq_hpc.pde.fem.subcell.cuts import Cut, cut_cells, is_local
from puq_hpc.pde.fem.subcell.search import CellSearch
from puq_hpc.pde.sparse import Sparse
from puq_hpc.problem import Piecewise
from puq_hpc.support.errors import InputError
from puq_hpc.support.types import Bools, Floats, Ints


class Space:
    """Lagrange elements on the mesh, partitioned over `comms.group`. Collective on `comms.world`.

    Vectors have an entry for each local dof, ghosts included. A functional is not summed over the
    ranks: its value is the sum over them of its product with a vector whose ghosts are current.
    Unless it may `subdivide`, what lies within cells is found, but integrated by Gauss rules alone.

    The coefficient is a number, unless it has `entries`: those of a symmetric matrix, on and above
    its diagonal, that may not be 0. Its projection is then (cells, polynomials, entries).
    """

    def __init__(
        self,
        data: MeshData,
        degree: int,
        comms: Communicators,
        subdivide: bool = True,
        entries: Sequence[tuple[int, int]] = (),
    ) -> None:
        self.entries = tuple(entries)
        self.data, self.degree, self.comms, self.subdivide = data, degree, comms, subdivide
        self.search = CellSearch(data)
        self.cuts: dict[tuple[Piecewise, int], Cut] = {}  # see `projection`
        self.facet_cuts: dict[Hashable, Cut | None] = {}  # see `Facets.cut`
        self.mesh = distribute(data, comms.group)
        self.cells: Ints = np.asarray(self.mesh.topology.original_cell_index)
        if comms.world.allreduce(
            not len(self.cells), op=MPI.LOR
        ):  # GAMG can crash on an empty rank
            raise InputError(
                f"solver.group: {len(data.cells):,} cells are too few to give some to each of "
                f"{comms.group.size} ranks. Lower solver.group, or refine the mesh."
            )
        self.element = basix.ufl.element("Lagrange", data.cell, degree)
        self.V = dolfinx.fem.functionspace(self.mesh, self.element)
        self.dofs: Ints = self.V.dofmap.list
        numbering = self.V.dofmap.index_map
        self.size = numbering.size_local + numbering.num_ghosts
        # ∇u·∇v has this degree, so the coefficient's projection onto it gives the same matrix. On
        # a cell that is not an affine image it is not a polynomial, and two more degrees are kept.
        self.affine = REFERENCES[data.cell].simplex and data.order == 1
        self.coefficient_degree = 2 * degree - (2 if self.affine else 0)
        self.rule_degree, self.rule_points = _positive_rule(data.cell, 2 * self.coefficient_degree)
        self.coefficient = self.polynomials(self.coefficient_degree, len(self.entries))

    def polynomials(self, degree: int, components: int = 0) -> dolfinx.fem.Function:
        """Return a function that is any polynomial on each cell, or several; see `fill`."""
        element = basix.ufl.wrap_element(legendre(self.data.cell, degree))
        if components:
            element = basix.ufl.blocked_element(element, shape=(components,))
        return dolfinx.fem.Function(dolfinx.fem.functionspace(self.mesh, element))

    def compile(self, form: ufl.Form) -> dolfinx.fem.Form:
        """Return the compiled form. Collective."""
        return compile_form(form, self.comms.world)

    def energy(self, u: Any, v: Any, cells: Ints | None = None) -> ufl.Form:
        """Return ∫ a K∇u·∇v with the current coefficient, over the domain or some local cells."""
        dx = ufl.dx(domain=self.mesh, degree=self.rule_degree)
        if cells is not None:
            dx = dx(1, degree=self.rule_degree, subdomain_data=self.marks(0, cells))
        return self.conducted(ufl.grad(u), ufl.grad(v)) * dx

    def conducted(self, p: Any, q: Any) -> Any:
        """Return a K p·q with the current coefficient."""
        if not self.entries:
            return self.coefficient * ufl.inner(p, q)
        return sum(
            self.coefficient[n] * (p[i] * q[k] + p[k] * q[i] if i < k else p[i] * q[i])
            for n, (i, k) in enumerate(self.entries)
        )

    def marks(self, codimension: int, *parts: Ints) -> dolfinx.mesh.MeshTags:
        """Return tags 1, 2, … for disjoint sets of local cells or facets."""
        entities = np.concatenate(parts).astype(np.int32)
        tags = np.repeat(np.arange(1, len(parts) + 1, dtype=np.int32), [len(p) for p in parts])
        order = np.argsort(entities)
        dimension = self.data.dimension - codimension
        return dolfinx.mesh.meshtags(self.mesh, dimension, entities[order], tags[order])

    def integral(self, weight: Piecewise) -> Floats:
        """Return the functional v ↦ ∫ weight · v. Collective."""
        function, form = self._moments
        fill(function, self.projection(weight, self.load_degree))
        return assemble_vector(form)

    def projection(self, weight: Piecewise, degree: int) -> Floats:
        """Return a function's projection. Its cut is kept, if it has local features. Collective."""
        with collective_errors(self.comms.world):
            values, name = cell_function(weight, self.data), (weight, degree)
            if name not in self.cuts and is_local(values, [0], self.search)[0]:
                self.cuts[name] = cut_cells(values, 0, self.search, degree, closely=True)
            cuts = {0: self.cuts[name]} if name in self.cuts else {}
            projector = Projector(self.data, self.cells, degree)
            return projector(values, cuts=cuts if self.subdivide else None)[0]

    def cut(self, weight: Piecewise | None) -> Cut | None:
        """Return the cut of a function that has been projected, if it has one."""
        return next((cut for (known, _), cut in self.cuts.items() if known == weight), None)

    @property
    def bend(self) -> int:
        """Return the degree of det J."""
        return 0 if self.affine else self.data.dimension * self.data.order - 1

    @property
    def load_degree(self) -> int:
        """Return the degree onto which a source is projected: that of v, and room for det J."""
        return self.degree + (0 if self.affine else 2)

    @cached_property
    def _moments(self) -> tuple[dolfinx.fem.Function, dolfinx.fem.Form]:
        function = self.polynomials(self.load_degree)
        dx = ufl.dx(degree=self.load_degree + self.degree + self.bend)
        return function, self.compile(ufl.inner(function, ufl.TestFunction(self.V)) * dx)

    def evaluation(self, cells: Ints, reference: Floats) -> Sparse:
        """Return the functionals u ↦ u(x), for x at one reference point in each of `cells`.

        `cells` are numbers in the whole mesh; the rows of other ranks' cells are empty.
        """
        local = np.full(len(self.data.cells), -1)
        local[self.cells] = np.arange(len(self.cells))
        rows = np.flatnonzero(local[cells] >= 0)
        points = np.ascontiguousarray(reference[rows] if len(rows) else reference[:1])
        values = self.element.basix_element.tabulate(0, points)[0, : len(rows), :, 0]
        row, node = np.nonzero(np.abs(values) > 1e-14)
        dofs = self.dofs[local[cells[rows[row]]], node]
        return Sparse.from_entries(len(cells), rows[row], dofs, values[row, node])

    def summed(self, functional: Floats) -> Floats:
        """Return the sum over the ranks of their entries for each dof. Collective on the group."""
        vector = dolfinx.la.vector(self.V.dofmap.index_map)
        vector.array[:] = functional
        vector.scatter_reverse(dolfinx.la.InsertMode.add)
        vector.scatter_forward()
        return vector.array.copy()

    def total(self, value: Any) -> Any:
        """Return the sum of the group's values, the same on every rank. Collective on the group."""
        return sum(self.comms.group.allgather(value))

    def anywhere(self, truth: Any) -> bool:
        """Return whether a condition holds on any rank of the group. Collective on the group."""
        return self.comms.group.allreduce(bool(truth), op=MPI.LOR)

    def scalable_preconditioner(self, fixed: Bools) -> str:
        """Return PETSc's name for it, where the dofs `fixed` have Dirichlet values. Collective.

        On a diagonal matrix GAMG's estimate of the eigenvalues breaks down, and Jacobi is exact.
        """
        return "gamg" if self.anywhere(((~fixed[self.dofs]).sum(axis=1) > 1).any()) else "jacobi"


def _positive_rule(cell: str, degree: int) -> tuple[int, Floats]:
    """Return the first default rule from `degree` on with positive weights: degree and points.

    A positive coefficient then gives a positive definite matrix, and the cubature bound holds.
    """
    points, weights = basix.make_quadrature(basix.CellType[cell], degree)
    return (degree, points) if weights.min() > 0 else _positive_rule(cell, degree + 1)


def fill(function: dolfinx.fem.Function, coefficients: Floats) -> None:
    """Set a function of `Space.polynomials` from its coefficients, (local cells, polynomials)."""
    values = function.x.array.reshape(-1, *coefficients.shape[2:])
    values[function.function_space.dofmap.list] = coefficients


def assemble_vector(form: dolfinx.fem.Form) -> Floats:
    """Return a linear form as a functional."""
    return dolfinx.fem.assemble_vector(form).array.copy()
