"""Boundary conditions: which facets they hold on, the Dirichlet values and the Neumann load."""

from collections.abc import Sequence
from dataclasses import dataclass

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl

from puq_hpc.expressions.formulas import restricted
from puq_hpc.mesh.cells import basis, facet_corners
from puq_hpc.mesh.geometry import in_brackets, map_points, near
from puq_hpc.mesh.tags import facet_vertices
from puq_hpc.parallel.collective import collective_errors
from puq_hpc.pde.fem.cell_functions import values_at
from puq_hpc.pde.fem.distribute import local_facets
from puq_hpc.pde.fem.facets import FACET_SHAPES, Facets
from puq_hpc.pde.fem.quadrature import polynomials_at, quadrature
from puq_hpc.pde.fem.space import Space, assemble_vector, fill
from puq_hpc.pde.fem.subcell.patches import Misfit, misfit_of
from puq_hpc.problem import Condition, Equation, Formula, Patch
from puq_hpc.support.errors import InputError
from puq_hpc.support.types import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class Boundary:
    """The conditions of a problem, on this rank's own facets and local dofs."""

    outer: Ints  # the facets of the domain's boundary
    dirichlet_facets: Ints  # the Dirichlet facets, which may be inner ones
    fixed: Bools  # by dof
    start: Floats  # by dof: its Dirichlet value, or the middle of those values where it is free
    neumann: tuple[tuple[Ints, Formula], ...]
    parts: tuple[tuple[Condition, Ints, Misfit | None], ...]  # as the equation lists them


def boundary_of(space: Space, equation: Equation) -> Boundary:
    """Resolve the conditions on the mesh, or refuse them. Collective."""
    topology, d = space.mesh.topology, space.data.dimension
    topology.create_connectivity(d - 1, d)
    outer = dolfinx.mesh.exterior_facet_indices(topology)
    dirichlet = equation.dirichlet or ()
    conditions = [*dirichlet, *equation.neumann]
    facets = _shares(space, outer, conditions)
    misfits = [
        misfit_of(space, outer, c.patch.test, f) for c, f in zip(conditions, facets, strict=True)
    ]
    parts = tuple(zip(conditions, facets, misfits, strict=True))
    given, flowing = facets[: len(dirichlet)], facets[len(dirichlet) :]
    for condition, part in zip(equation.neumann, flowing, strict=True):
        if space.anywhere(not np.isin(part, outer).all()):
            raise InputError(
                f"{condition.patch.key}: lies inside the domain, where a Neumann condition has "
                "no meaning. Name a part of the boundary, or use a source."
            )
    dirichlet_facets = (
        _union(given) if equation.dirichlet is not None else np.setdiff1d(outer, _union(flowing))
    )
    for condition, part, misfit in parts[: len(dirichlet)]:
        _require_facets(space, condition.patch, part, misfit)
    neumann = tuple(
        n for part in parts[len(dirichlet) :] for n in _inflows(space, dirichlet_facets, *part)
    )
    if not space.anywhere(len(dirichlet_facets)):
        raise InputError(
            f"{equation.key}: no part of the boundary has a Dirichlet condition, so u is not "
            "unique. Give pde.dirichlet on at least one part."
        )
    if space.anywhere(not np.isin(outer, dirichlet_facets).all()):
        _check_pieces(space, dirichlet_facets, equation.key)

    fixed, values = np.zeros(space.size, dtype=bool), np.zeros(space.size)
    fixed[facet_dofs(space, dirichlet_facets)] = True
    for condition, part in zip(dirichlet, given, strict=True):  # at a shared corner the last wins
        dofs = facet_dofs(space, part)
        with collective_errors(space.comms.world):
            values[dofs] = values_at(condition.value, _dof_points(space, dofs), d)
    low = space.comms.group.allreduce(values[fixed].min(initial=np.inf), op=MPI.MIN)
    high = space.comms.group.allreduce(values[fixed].max(initial=-np.inf), op=MPI.MAX)
    level = float(low + high) / 2
    start = np.where(fixed, values, level)
    return Boundary(outer, dirichlet_facets, fixed, start, neumann, parts)


def patch_facets(space: Space, outer: Ints, patch: Patch) -> Ints:
    """Return this rank's facets of a patch, which may not be empty. Collective."""
    facets = _chosen(space, outer, patch)
    if not space.anywhere(len(facets)):
        _require_facets(space, patch, facets, misfit_of(space, outer, patch.test, facets))
    return facets


def _chosen(space: Space, outer: Ints, patch: Patch) -> Ints:
    facets = outer
    if patch.tags:
        tagged = [facet_vertices(space.data, tag, patch.key) for tag in patch.tags]
        facets = local_facets(space.mesh, np.concatenate(tagged))
    if patch.test is None:
        return facets
    chosen, every = np.zeros(len(facets), dtype=bool), Facets(space, facets)
    with collective_errors(space.comms.world):
        for side, corners in enumerate(facet_corners(space.data.cell)):
            points = np.vstack([corners.mean(axis=0), corners])
            x = map_points(space.data, points, every.cells[every.sides == side])
            holds = values_at(patch.test, x, space.data.dimension).reshape(-1, len(points)) != 0
            # On a round boundary only the corners lie on the curve.
            chosen[every.sides == side] = holds[:, 0] | holds[:, 1:].all(axis=1)
    return facets[chosen]


def _require_facets(space: Space, patch: Patch, facets: Ints, misfit: Misfit | None) -> None:
    """Refuse a patch that names a part of the boundary and gets none of it. Collective."""
    if space.anywhere(len(facets)) or patch.is_whole:
        return
    if misfit is not None:
        place = np.vstack(space.comms.group.allgather(misfit.places))[0]
        raise InputError(
            f"{patch.key}: selects no part of the boundary that the mesh can show: the part near "
            f"{near(space.data, place)} is smaller than a facet. Refine the mesh there, or "
            "give it nodes at the part's ends."
        )
    raise InputError(
        f"{patch.key}: selects no part of the boundary. A test must hold at the middle of a "
        "facet or at all its corners; allow for rounding, as in x1 < 1e-9."
    )


def _inflows(
    space: Space, dirichlet_facets: Ints, condition: Condition, facets: Ints, misfit: Misfit | None
) -> list[tuple[Ints, Formula]]:
    """Return a Neumann condition's values: on a facet that it covers in part, on that part."""
    value, test, partial = condition.value, condition.patch.test, facets[:0]
    if misfit is not None and space.subdivide:
        partial = np.setdiff1d(misfit.facets.numbers[~misfit.beyond_corner], dirichlet_facets)
    _require_facets(space, condition.patch, _union([facets, partial]), misfit)
    if misfit is None or test is None:
        return [(facets, value)]
    return [(np.setdiff1d(facets, partial), value), (partial, restricted(value, test))]


def facet_dofs(space: Space, facets: Ints) -> Ints:
    """Return the local dofs on any rank's facets. Collective on the group."""
    d = space.data.dimension
    return dolfinx.fem.locate_dofs_topological(space.V, d - 1, facets.astype(np.int32))


def facet_counts(space: Space, facets: Ints) -> Floats:
    """Return how many of all ranks' facets each local dof lies on. Collective on the group."""
    dofs = Facets(space, facets).dofs
    return space.summed(np.bincount(dofs.ravel(), minlength=space.size).astype(float))


def neumann_load(space: Space, parts: Sequence[tuple[Ints, Formula]]) -> Floats:
    """Return the functional v ↦ ∫ g v over the parts. Collective."""
    load, data, degree = np.zeros(space.size), space.data, space.load_degree
    if not parts:
        return load
    function = space.polynomials(degree)
    shape = FACET_SHAPES.get(data.cell)
    points, weights = (
        quadrature(shape, 2 * degree + 12) if shape else (np.zeros((1, 0)), np.ones(1))
    )
    facets = _union([part for part, _ in parts])
    sides = Facets(space, facets).sides
    # One side of the cells at a time, g is the trace of a polynomial on the cell.
    for side, corners in enumerate(facet_corners(data.cell)):
        reference = basis(shape, 1, points) @ corners if shape else corners
        root = np.sqrt(weights)
        table = root[:, None] * polynomials_at(data.cell, degree, reference)
        inverse = np.linalg.pinv(table, rtol=1e-10)
        coefficients = np.zeros((len(space.cells), table.shape[1]))
        with collective_errors(space.comms.world):
            for part, formula in parts:
                chosen = Facets(space, facets[(sides == side) & np.isin(facets, part)])
                values = values_at(
                    formula, map_points(data, reference, chosen.cells), data.dimension
                )
                fitted = values.reshape(-1, len(root)) @ (inverse * root).T
                if space.subdivide and (cut := chosen.cut(formula, degree)):
                    fitted[cut.rows] = weights.sum() * cut.moments @ inverse @ inverse.T
                coefficients[chosen.local_cells] += fitted
        fill(function, coefficients)
        marks = space.marks(1, facets[sides == side])
        ds = ufl.ds(1, domain=space.mesh, subdomain_data=marks, degree=2 * degree + 2)
        load += assemble_vector(space.compile(ufl.inner(function, ufl.TestFunction(space.V)) * ds))
    return load


def given_inflow(space: Space, boundary: Boundary, patch: Patch, facets: Ints) -> float:
    """Return the Neumann conditions' inflow through a patch that has `facets`. Collective."""
    misfit = misfit_of(space, boundary.outer, patch.test, facets) if boundary.neumann else None
    parts = [
        (np.intersect1d(part, within), value)
        for part, whole in boundary.neumann
        for within, value in _inflows(
            space, boundary.dirichlet_facets, Condition(patch, whole), facets, misfit
        )
    ]
    return float(space.total(neumann_load(space, parts).sum()))


def _shares(space: Space, outer: Ints, conditions: Sequence[Condition]) -> list[Ints]:
    """Return each condition's facets. One for the whole boundary gets what the others leave."""
    patches = [condition.patch for condition in conditions]
    whole = [patch.is_whole for patch in patches]
    facets = [_chosen(space, outer, patch) for patch in patches]
    named = _union([part for part, all_of_it in zip(facets, whole, strict=True) if not all_of_it])
    facets = [np.setdiff1d(f, named) if w else f for f, w in zip(facets, whole, strict=True)]
    for i, patch in enumerate(patches):
        for other in range(i):
            if space.anywhere(np.isin(facets[i], facets[other]).any()):
                raise InputError(
                    f"shares part of the boundary with {patches[other].place}, and each part "
                    "takes one condition. Narrow one of them.",
                    key=patch.key,
                )
    return facets


def _check_pieces(space: Space, dirichlet_facets: Ints, key: str) -> None:
    """Refuse a mesh with a piece that no Dirichlet condition reaches."""
    from scipy.sparse import coo_array, csgraph

    cells, count = space.data.cells, len(space.data.nodes)
    links = (np.repeat(cells[:, 0], cells.shape[1]), cells.ravel())
    graph = coo_array((np.ones(cells.size, dtype=bool), links), shape=(count, count))
    pieces, piece = csgraph.connected_components(graph, directed=False)
    anchors = piece[cells[Facets(space, dirichlet_facets).cells, 0]]
    reached = space.total(np.bincount(anchors, minlength=pieces)) > 0
    if not reached.all():
        node = space.data.nodes[np.argmin(reached[piece])]
        raise InputError(
            f"{key}: the mesh is in {pieces} separate pieces, and the one at {in_brackets(node)} "
            "has no Dirichlet condition, so u is not unique. Give it one, or merge the nodes "
            "where the pieces touch."
        )


def _union(parts: Sequence[Ints]) -> Ints:
    return np.unique(np.concatenate([np.zeros(0, dtype=np.int32), *parts]))


def _dof_points(space: Space, dofs: Ints) -> Floats:
    return np.ascontiguousarray(space.V.tabulate_dof_coordinates()[dofs].T)
