"""Boundary conditions: which facets they hold on, and the Dirichlet values."""

from collections.abc import Sequence
from dataclasses import dataclass

from mpi4py import MPI

import dolfinx
import numpy as np

from puq_hpc.expressions.formulas import product
from puq_hpc.mesh.cells import facet_corners
from puq_hpc.mesh.geometry import map_points, near
from puq_hpc.mesh.tags import facet_vertices
from puq_hpc.parallel.collective import collective_errors
from puq_hpc.pde.fem.cell_functions import passing_facets, values_at
from puq_hpc.pde.fem.covers import Cover, FacetValues, cover_of, covered, disjoint
from puq_hpc.pde.fem.distribute import local_facets
from puq_hpc.pde.fem.facets import Facets
from puq_hpc.pde.fem.separable.pieces import Piece, Separated, Values, formula_pieces
from puq_hpc.pde.fem.shares import held, shares, union
from puq_hpc.pde.fem.space import Space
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
    values: Separated  # by dof: its Dirichlet value in any sample
    neumann: tuple[FacetValues, ...]
    robin: tuple[tuple[Ints, Formula, Formula], ...]  # facets, transfer and value
    # As the equation lists them, the Robin parts last, with the inflow transfer · value.
    parts: tuple[tuple[Condition, Ints, Misfit | None], ...]
    covers: Sequence[Cover]  # of the Neumann and then the Robin conditions


def boundary_of(space: Space, equation: Equation, centre: Values) -> Boundary:
    """Resolve the conditions on the mesh, or refuse them. Collective."""
    topology, d = space.mesh.topology, space.data.dimension
    topology.create_connectivity(d - 1, d)
    outer = dolfinx.mesh.exterior_facet_indices(topology)
    dirichlet = equation.dirichlet or ()
    inflows = [Condition(c.patch, product(c.transfer, c.value)) for c in equation.robin]
    conditions, first_robin = (
        [*dirichlet, *equation.neumann, *inflows],
        len(dirichlet) + len(equation.neumann),
    )
    facets = _disjoint_shares(space, outer, conditions)
    misfits = [
        misfit_of(space, outer, c.patch.test, f) for c, f in zip(conditions, facets, strict=True)
    ]
    parts = tuple(zip(conditions, facets, misfits, strict=True))
    given, dirichlet_facets = facets[: len(dirichlet)], held(equation, outer, facets)
    for i, (condition, part, _) in enumerate(parts[len(dirichlet) :], len(dirichlet)):
        kind = "Neumann" if i < first_robin else "Robin"
        if space.anywhere(not np.isin(part, outer).all()):
            raise InputError(
                f"{condition.patch.key}: lies inside the domain, where a {kind} condition has "
                "no meaning. Name a part of the boundary, or use a source."
            )
    for condition, part, misfit in parts[: len(dirichlet)]:
        _require_facets(space, condition.patch, part, misfit)
    covers = _covers(space, dirichlet_facets, parts[len(dirichlet) :])
    neumann = tuple(
        found
        for c, cover in zip(equation.neumann, covers, strict=False)
        for found in covered(cover, c.value)
    )
    robin = tuple(
        (*found, c.value)
        for c, cover in zip(equation.robin, covers[len(equation.neumann) :], strict=True)
        for found in covered(cover, c.transfer)
    )

    fixed, pieces = np.zeros(space.size, dtype=bool), list[Piece[Floats]]()
    fixed[facet_dofs(space, dirichlet_facets)] = True
    for condition, part in zip(dirichlet, given, strict=True):
        dofs = facet_dofs(space, part)
        for piece in pieces:  # at a shared corner the last wins
            piece.shape[dofs] = 0
        with collective_errors(space.comms.world):
            for factor, shape in formula_pieces(condition.value):
                pieces.append(Piece(factor, np.zeros(space.size)))
                pieces[-1].shape[dofs] = values_at(shape, _dof_points(space, dofs), d)
    separated = Separated.of(space.size, pieces)
    values = separated.one(centre)
    low = space.comms.group.allreduce(values[fixed].min(initial=np.inf), op=MPI.MIN)
    high = space.comms.group.allreduce(values[fixed].max(initial=-np.inf), op=MPI.MAX)
    level = float(low + high) / 2 if low <= high else 0.0
    start = np.where(fixed, values, level)
    return Boundary(outer, dirichlet_facets, fixed, start, separated, neumann, robin, parts, covers)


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
            x = x.reshape(3, -1, len(points))
            chosen[every.sides == side] = passing_facets(patch.test, x, space.data.dimension)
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


def _covers(
    space: Space, dirichlet_facets: Ints, parts: Sequence[tuple[Condition, Ints, Misfit | None]]
) -> list[Cover]:
    """Return the covers of the Neumann and Robin conditions, or refuse an empty one."""
    given = [
        (c.patch, facets, cover_of(space, dirichlet_facets, c.patch, facets, misfit))
        for c, facets, misfit in parts
    ]
    covers = disjoint(space, given)
    for (condition, _, misfit), cover in zip(parts, covers, strict=True):
        _require_facets(space, condition.patch, union([part for part, _ in cover]), misfit)
    return covers


def facet_dofs(space: Space, facets: Ints) -> Ints:
    """Return the local dofs on any rank's facets. Collective on the group."""
    d = space.data.dimension
    return dolfinx.fem.locate_dofs_topological(space.V, d - 1, facets.astype(np.int32))


def facet_counts(space: Space, facets: Ints) -> Floats:
    """Return how many of all ranks' facets each local dof lies on. Collective on the group."""
    dofs = Facets(space, facets).dofs
    return space.summed(np.bincount(dofs.ravel(), minlength=space.size).astype(float))


def parts_within(
    space: Space,
    boundary: Boundary,
    patch: Patch,
    facets: Ints,
    pieces: Sequence[Piece[list[FacetValues]]],
) -> list[Piece[list[FacetValues]]]:
    """Return what of some functions lies on a patch that has `facets`. Collective."""
    misfit = misfit_of(space, boundary.outer, patch.test, facets) if pieces else None
    cover = cover_of(space, boundary.dirichlet_facets, patch, facets, misfit)

    def within(parts: list[FacetValues]) -> list[FacetValues]:
        return [
            (np.intersect1d(part, inside), value)
            for part, whole in parts
            for inside, value in covered(cover, whole)
        ]

    return [Piece(factor, within(parts)) for factor, parts in pieces]


def _disjoint_shares(space: Space, outer: Ints, conditions: Sequence[Condition]) -> list[Ints]:
    """Return each condition's facets, or refuse two that overlap."""
    patches = [condition.patch for condition in conditions]
    facets = shares(patches, [_chosen(space, outer, patch) for patch in patches])
    for i, patch in enumerate(patches):
        for other in range(i):
            if space.anywhere(np.isin(facets[i], facets[other]).any()):
                raise InputError(
                    f"shares part of the boundary with {patches[other].place}, and each part "
                    "takes one condition. Narrow one of them.",
                    key=patch.key,
                )
    return facets


def _dof_points(space: Space, dofs: Ints) -> Floats:
    return np.ascontiguousarray(space.V.tabulate_dof_coordinates()[dofs].T)
