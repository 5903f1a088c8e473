"""The baseline: a DOLFINx `LinearProblem` made once, with its coefficient set from a table.

As a program it is the paper's method with nothing of this package: SPOD weights by plain NumPy,
and the loop on every rank. `plain_loop.py N` prints the two means.
"""

import itertools
import json
import sys
from collections.abc import Callable, Mapping

from mpi4py import MPI

import basix
import dolfinx
import dolfinx.fem.petsc
import numpy as np
import ufl
from petsc4py import PETSc

SOLVERS = {
    "Cholesky": {"pc_type": "cholesky", "pc_factor_mat_ordering_type": "metisnd"},
    "MUMPS": {"pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"},
    "GAMG": {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": "1e-11"},
}
_MEAN = {"mean": True, "ksp_type": "cg", "ksp_converged_use_initial_residual_norm": True}
EXPERTS = {name: SOLVERS[name] | _MEAN for name in ("Cholesky", "MUMPS")}
# DOLFINx leaves a problem's options in PETSc's database, where the next with its prefix finds them.
PREFIXES = (f"plain{i}_" for i in itertools.count())


def _solver(
    V: dolfinx.fem.FunctionSpace, form: ufl.Form, load: ufl.Form, bcs: list, options: Mapping
) -> Callable[[], np.ndarray]:
    """Return the call that assembles and solves. The form's coefficient is now the mean field.

    An expert's loop keeps that field's factor, starts from its solution u₀, assembles the load
    only if it changes, and stops by this package's test, √(r·M⁻¹r) ≤ 1e-12 ‖u₀‖.
    """
    settings = {"ksp_type": "preonly", "ksp_error_if_not_converged": True, **options}
    expert = settings.pop("mean", False)
    problem = dolfinx.fem.petsc.LinearProblem(
        form, load, bcs=bcs, petsc_options_prefix=next(PREFIXES), petsc_options=settings
    )
    if not expert:
        return lambda: problem.solve().x.array
    b, ksp, u = problem.b, problem.solver, problem.u.x
    lifted = any(bc.g.value.any() for bc in bcs)
    tuned = dolfinx.fem.form(
        form, jit_options={"cffi_extra_compile_args": ["-O3", "-march=native"]}
    )
    matrix = dolfinx.fem.create_matrix(tuned)  # it is filled faster than PETSc's, which wraps it
    start, column, value = matrix.indptr.astype(PETSc.IntType), matrix.indices, matrix.data
    A = PETSc.Mat().createAIJWithArrays(b.size, (start, column, value), comm=b.comm)

    def assemble(*, with_load: bool) -> None:
        value[:] = 0
        dolfinx.fem.assemble_matrix(matrix, tuned, bcs=bcs)
        if with_load:
            b.zeroEntries()
            dolfinx.fem.petsc.assemble_vector(b, problem.L)
            dolfinx.fem.petsc.apply_lifting(b, [problem.a], bcs=[bcs])
            dolfinx.fem.petsc.set_bc(b, bcs)

    assemble(with_load=True)
    kept = np.abs(value) > 1e-14 * np.abs(value).max()  # stored zeros would fill the factor
    rows = np.cumsum(np.append(0, kept), dtype=start.dtype)[start], column[kept], value[kept]
    mean = PETSc.Mat().createAIJ(A.size, csr=rows, comm=A.comm)
    mean.setOption(PETSc.Mat.Option.SPD, True)
    ksp.setOperators(A, mean)
    ksp.solve(b, u.petsc_vec)
    u0 = u.array.copy()
    size = np.sqrt(dolfinx.fem.assemble_scalar(dolfinx.fem.form(form(problem.u, problem.u))))
    ksp.setNormType(PETSc.KSP.NormType.NATURAL)
    ksp.setTolerances(rtol=0, atol=1e-12 * size)
    ksp.setInitialGuessNonzero(True)

    def solve() -> np.ndarray:
        assemble(with_load=lifted)
        u.array[:] = u0
        ksp.solve(b, u.petsc_vec)
        return u.array

    return solve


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
    a.x.array[:] = table[0]
    load = ufl.SpatialCoordinate(mesh)[1] * v * ufl.dx
    solver = _solver(V, form, load, [] if transfer else [fixed], options)

    def solve(theta: np.ndarray) -> np.ndarray:
        a.x.array[:] = table[0] + theta @ table[1:]
        return solver()

    return solve


def plain_flow_loop(
    V: dolfinx.fem.FunctionSpace, modes: np.ndarray, degree: int, options: Mapping
) -> Callable[[np.ndarray], np.ndarray]:
    """Return the map from Θ to u in the flow cell, for a = exp(Θ·modes) with modes in V."""
    g, u, v = dolfinx.fem.Function(V), ufl.TrialFunction(V), ufl.TestFunction(V)
    x = V.tabulate_dof_coordinates()[:, 0]
    sides = [np.flatnonzero(np.isclose(x, side)).astype(np.int32) for side in (0, 1)]
    solver = _solver(
        V,
        ufl.exp(g) * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx(degree=degree),
        dolfinx.fem.Constant(V.mesh, 0.0) * v * ufl.dx,
        [dolfinx.fem.dirichletbc(1.0 - side, dofs, V) for side, dofs in enumerate(sides)],
        options,
    )

    def solve(theta: np.ndarray) -> np.ndarray:
        g.x.array[:] = theta @ modes
        return solver()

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
