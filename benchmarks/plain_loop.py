"""The baseline: a DOLFINx `LinearProblem` made once, with its coefficient set from a table.

As a program it is the paper's method with nothing of this package: SPOD weights by plain NumPy,
and the loop on every rank. `plain_loop.py N` prints the two means.
"""

import json
import sys
from collections.abc import Callable, Mapping

from mpi4py import MPI

import basix
import dolfinx
import dolfinx.fem.petsc
import numpy as np
import ufl

SOLVERS = {
    "Cholesky": {"pc_type": "cholesky", "pc_factor_mat_ordering_type": "metisnd"},
    "MUMPS": {"pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"},
    "GAMG": {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": "1e-11"},
}


def plain_loop(
    V: dolfinx.fem.FunctionSpace,
    a: dolfinx.fem.Function,
    table: np.ndarray,
    options: Mapping,
    tensor: list[list[float]] | None = None,
    reaction: float = 0.0,
    transfer: float = 0.0,
) -> Callable[[np.ndarray], np.ndarray]:
    """Return the map from Θ to u, for −∇·(a∇u) = x₂ with a = table[0] + Θ·table[1:].

    a may have a tensor, and there may be a reaction. With a transfer, the whole boundary has a
    Robin condition with the value 0.
    """
    mesh, u, v = V.mesh, ufl.TrialFunction(V), ufl.TestFunction(V)
    side = mesh.topology.dim - 1
    mesh.topology.create_connectivity(side, side + 1)
    facets = dolfinx.mesh.exterior_facet_indices(mesh.topology)
    fixed = dolfinx.fem.dirichletbc(0.0, dolfinx.fem.locate_dofs_topological(V, side, facets), V)
    flow = ufl.as_matrix(tensor) * ufl.grad(u) if tensor else ufl.grad(u)
    form = a * ufl.inner(flow, ufl.grad(v)) * ufl.dx
    if reaction:
        form += reaction * u * v * ufl.dx
    if transfer:
        form += transfer * u * v * ufl.ds
    problem = dolfinx.fem.petsc.LinearProblem(
        form,
        ufl.SpatialCoordinate(mesh)[1] * v * ufl.dx,
        bcs=[] if transfer else [fixed],
        petsc_options_prefix="plain_",
        petsc_options={"ksp_type": "preonly", "ksp_error_if_not_converged": True, **options},
    )

    def solve(theta: np.ndarray) -> np.ndarray:
        a.x.array[:] = table[0] + theta @ table[1:]
        return problem.solve().x.array

    return solve


def plain_flow_loop(
    V: dolfinx.fem.FunctionSpace, modes: np.ndarray, degree: int, options: Mapping
) -> Callable[[np.ndarray], np.ndarray]:
    """Return the map from Θ to u in the flow cell, for a = exp(Θ·modes) with modes in V."""
    g, u, v = dolfinx.fem.Function(V), ufl.TrialFunction(V), ufl.TestFunction(V)
    x = V.tabulate_dof_coordinates()[:, 0]
    sides = [np.flatnonzero(np.isclose(x, side)).astype(np.int32) for side in (0, 1)]
    problem = dolfinx.fem.petsc.LinearProblem(
        ufl.exp(g) * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx(degree=degree),
        dolfinx.fem.Constant(V.mesh, 0.0) * v * ufl.dx,
        bcs=[dolfinx.fem.dirichletbc(1.0 - side, dofs, V) for side, dofs in enumerate(sides)],
        petsc_options_prefix="plain_",
        petsc_options={"ksp_type": "preonly", "ksp_error_if_not_converged": True, **options},
    )

    def solve(theta: np.ndarray) -> np.ndarray:
        g.x.array[:] = theta @ modes
        return problem.solve().x.array

    return solve


def main(n: int, terms: int = 100) -> None:
    """Estimate the paper's two means with n points."""
    from plain_cbc import plain_cbc

    world = MPI.COMM_WORLD
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 128, 128)
    V = dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
    a = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)))
    points, weights = basix.make_quadrature(basix.CellType.triangle, 8)
    corners = mesh.geometry.x[mesh.geometry.dofmaps[0]]
    x = np.pi * np.einsum("qv,cvd->dcq", np.column_stack([1 - points.sum(1), points]), corners)
    j = np.arange(1, terms + 1)
    mine = np.array_split(j, world.size)[world.rank]
    modes = world.allgather(
        [np.sin(k * x[0]) * np.sin(k * x[1]) @ (2 * weights) / k**2 for k in mine]
    )
    table = np.vstack([np.full(len(corners), 2.0), *modes])

    def vector() -> np.ndarray:
        a_min = 2 - (j[::2] ** -2.0).sum() / np.sqrt(6)  # at the centre, where odd modes are ±1
        b = j**-2.0 / np.sqrt(6) / a_min
        # Break the tie in z₂ as `puq run` does: the other choice is a much worse lattice here.
        tied = [pow(int(plain_cbc(n, b[:2], 2)[1]), power, n) for power in (1, -1)]
        return plain_cbc(n, b, 2, start=(1, min(*tied, *(n - z for z in tied))))

    z = world.bcast(vector() if world.rank == 0 else None)
    solve = plain_loop(V, a, table, SOLVERS["Cholesky"])
    volume = dolfinx.fem.assemble_vector(dolfinx.fem.form(ufl.TestFunction(V) * ufl.dx))
    node = np.abs(V.tabulate_dof_coordinates() - [0.375, 0.125, 0]).sum(axis=1).argmin()
    total = np.zeros(2)
    for k in range(world.rank, n, world.size):
        u = solve(np.sin(2 * np.pi * (k * z % n / n - 0.5)) / np.sqrt(6))
        total += volume.array @ u, u[node]
    total = world.reduce(total)
    if world.rank == 0:
        print(json.dumps((total / n).tolist()))


if __name__ == "__main__":
    main(int(sys.argv[1]))
