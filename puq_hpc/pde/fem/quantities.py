"""The quantities of interest as functionals on the space."""

from dataclasses import dataclass

import dolfinx
import numpy as np
import ufl

from puq_hpc.mesh.cells import reference_nodes
from puq_hpc.mesh.data import MeshData
from puq_hpc.mesh.refine import child_nodes, refine
from puq_hpc.mesh.search import locate
from puq_hpc.pde.fem.boundary import Boundary, facet_counts, patch_facets
from puq_hpc.pde.fem.separable.pieces import Separated
from puq_hpc.pde.fem.space import Space
from puq_hpc.pde.fem.terms.total import WeakForm
from puq_hpc.pde.sparse import Sparse
from puq_hpc.problem import Energy, Flux, Integral, PointValue, Quantity
from puq_hpc.support.errors import InputError
from puq_hpc.support.types import Floats, Ints


@dataclass(frozen=True, eq=False)
class Linear:
    """Q = weights · u."""

    weights: Floats


@dataclass(frozen=True, eq=False)
class Outflow:
    """Q = offset + surface·u + load(z) − a(u, z) − m(u, z) + form(u).

    That holds for any z with the Dirichlet values of `lift`. `surface` and `offset` give the flow
    through Neumann and Robin parts. The form corrects for junctions with other Dirichlet parts. It
    holds the coefficient, and is zero outside `cells`, whose dofs are `support`.
    """

    lift: Floats
    form: dolfinx.fem.Form
    cells: Ints
    support: Ints
    surface: Separated
    offset: Separated
    correction: ufl.Form  # `form` before it was compiled
    facets: Ints  # of the patch
    junctions: list[tuple[Ints, Floats]]  # the form's facets, each with its factor at the dofs


type Functional = Linear | Outflow | Energy


def functional(space: Space, boundary: Boundary, terms: WeakForm, quantity: Quantity) -> Functional:
    """Return a quantity on the space. Collective."""
    match quantity:
        case Integral(weight):
            return Linear(space.integral(weight))
        case PointValue(key, point):
            cell, reference = locate(space.data, point, key)
            row = space.evaluation(np.array([cell]), reference[None])
            return Linear(np.bincount(row.column, row.value, space.size).astype(float))
        case Flux():
            return _outflow(space, boundary, terms, quantity)
    return quantity


def _outflow(space: Space, boundary: Boundary, terms: WeakForm, flux: Flux) -> Outflow:
    """Return the flux from the residual, which conserves mass and converges like ∫u.

    With v = 1 at the patch's dofs and 0 at all others, the residual a(u, v) − load(v) is
    ∫ a ∂u/∂n v over the Dirichlet boundary. Where the patch meets another Dirichlet part, v takes
    the patch's share, and direct integrals over the facets there correct for the difference.
    """
    facets = patch_facets(space, boundary.outer, flux.patch)
    inside, others = (
        np.intersect1d(facets, boundary.dirichlet_facets),
        np.setdiff1d(boundary.dirichlet_facets, facets),
    )
    if space.anywhere(not np.isin(np.setdiff1d(facets, inside), boundary.outer).all()):
        raise InputError(
            f"{flux.patch.key}: lies inside the domain, where the flux has no outward direction. "
            "Name a part of the boundary."
        )
    v = dolfinx.fem.Function(space.V)
    v.x.array[:] = facet_counts(space, inside) / np.maximum(
        facet_counts(space, boundary.dirichlet_facets), 1
    )
    share = v.x.array
    cells = np.flatnonzero(((share > 0) & (share < 1))[space.dofs].any(axis=1))
    d = space.data.dimension
    links = space.mesh.topology.connectivity(d, d - 1)
    near = np.intersect1d(links.array.reshape(links.num_nodes, -1)[cells], boundary.outer)

    u = ufl.TestFunction(space.V)
    sides = [np.intersect1d(part, near) for part in (inside, others)]
    degree = space.coefficient_degree + 2 * space.degree
    ds = ufl.Measure("ds", space.mesh, subdomain_data=space.marks(1, *sides))
    inflow = space.conducted(ufl.grad(u), ufl.FacetNormal(space.mesh))
    corrections = inflow * v * ds(2, degree=degree) - inflow * (1 - v) * ds(1, degree=degree)
    form = space.compile(corrections)

    given = terms.outflow(flux.patch, facets)
    # Through all the Dirichlet parts, the constant 1 is the best z, exactly, if there is no m.
    everywhere = not space.anywhere(len(others)) and terms.mass is None
    lift = np.ones(space.size) if everywhere else share.copy()
    support, junctions = np.unique(space.dofs[cells]), [(sides[0], share - 1), (sides[1], +share)]
    return Outflow(lift, form, cells, support, *given, corrections, facets, junctions)


def nodal_values(space: Space) -> tuple[MeshData, Sparse]:
    """Return a mesh fine enough to show u, and the functionals that give u at its nodes."""
    data = space.data
    if space.degree <= data.order:
        output_mesh, reference = data, reference_nodes(data.cell, data.order)
    else:
        output_mesh = refine(data)
        reference = child_nodes(data.cell, data.order).reshape(-1, data.dimension)
    first = np.unique(output_mesh.cells.ravel(), return_index=True)[1]
    return output_mesh, space.evaluation(first // len(reference), reference[first % len(reference)])
