"""Refuse a problem whose u is not unique."""

import numpy as np

from puq_hpc.mesh.geometry import in_brackets
from puq_hpc.pde.fem.boundary import Boundary
from puq_hpc.pde.fem.facets import Facets
from puq_hpc.pde.fem.space import Space
from puq_hpc.problem import Equation
from puq_hpc.support.errors import InputError
from puq_hpc.support.types import Ints


def require_anchors(
    space: Space, boundary: Boundary, equation: Equation, sinks: Ints, when: str = ""
) -> None:
    """Refuse a piece of the mesh with no Dirichlet part and no cell of `sinks`. Collective.

    `sinks` are cells of the whole mesh that have a positive reaction or transfer, as of `when`.
    """
    if not space.anywhere(not np.isin(boundary.outer, boundary.dirichlet_facets).all()):
        return
    from scipy.sparse import coo_array, csgraph

    cells, count = space.data.cells, len(space.data.nodes)
    links = (np.repeat(cells[:, 0], cells.shape[1]), cells.ravel())
    graph = coo_array((np.ones(cells.size, dtype=bool), links), shape=(count, count))
    pieces, piece = csgraph.connected_components(graph, directed=False)
    anchors = piece[cells[np.r_[Facets(space, boundary.dirichlet_facets).cells, sinks], 0]]
    reached = space.total(np.bincount(anchors, minlength=pieces)) > 0
    nor = (
        f", and no reaction or transfer is positive{when}"
        if equation.reaction or equation.robin
        else ""
    )
    if not reached.any():
        raise InputError(
            f"{equation.key}: no part of the boundary has a Dirichlet condition{nor}, so u is not "
            "unique. Give pde.dirichlet on at least one part, or a positive reaction or transfer."
        )
    if not reached.all():
        node = space.data.nodes[np.argmin(reached[piece])]
        raise InputError(
            f"{equation.key}: the mesh is in {pieces} separate pieces, and the one at "
            f"{in_brackets(node)} has no Dirichlet condition{nor}, so u is not unique. Give it "
            "one, or merge the nodes where the pieces touch."
        )
