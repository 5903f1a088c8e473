"""Use the lattice, the scatter and the reduction for a nonlinear DOLFINx model of your own:

    −∇·(a (1 + u²) ∇u) = 30,    a = 2 + Σ Θ(y_j) j⁻² cos(jπx),    u = 0 at both ends.

python examples/own_model.py, or under mpiexec
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.sparse.linalg import spsolve

import puq_hpc

j = np.arange(1, 9)
domain = mesh.create_unit_interval(MPI.COMM_SELF, 32)  # every rank solves its own samples
V = fem.functionspace(domain, ("Lagrange", 2))
u, a, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
x = V.tabulate_dof_coordinates()[:, 0]
modes, inner = np.cos(np.pi * np.outer(j, x)) / j[:, None] ** 2, np.abs(x - 0.5) < 0.499
F = (a * (1 + u**2) * ufl.inner(ufl.grad(u), ufl.grad(v)) - 30 * v) * ufl.dx
residual, jacobian = fem.form(F), fem.form(ufl.derivative(F, u))


def model(y):
    """Return u(1/2), by Newton's method."""
    a.x.array[:] = 2 + np.sin(2 * np.pi * y) / np.sqrt(6) @ modes
    u.x.array[:] = 0  # a start that does not depend on the last sample keeps the run repeatable
    for _ in range(30):
        J = fem.assemble_matrix(jacobian).to_scipy()[inner][:, inner]
        step = spsolve(J, fem.assemble_vector(residual).array[inner])
        u.x.array[inner] -= step
        if np.abs(step).max() < 1e-12:
            return u.x.array[np.abs(x - 0.5).argmin()]
    raise puq_hpc.SolveError("Newton's method did not converge.")


sizes = 1 / (2 * np.sqrt(6) * j**2)  # β_j = sup|ψ_j/ā|/√6
rule = {"kind": "analytic", "points": 61, "shifts": 4}
middle = puq_hpc.estimate(model, sizes, names=["middle"], rule=rule).quantities["middle"]
if MPI.COMM_WORLD.rank == 0:
    print(f"middle {middle.mean:.10f} +- {middle.standard_error:.1e}")
