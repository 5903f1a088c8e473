"""One sample's matrix at a time, assembled by DOLFINx and solved by a PETSc KSP."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from typing import Any

import dolfinx
import dolfinx.fem.petsc
import numpy as np
import ufl
from petsc4py import PETSc

from puq_hpc.pde.compat import option_used
from puq_hpc.pde.fem.discrete import Discrete
from puq_hpc.pde.fem.space import Space, assemble_vector, fill
from puq_hpc.pde.petsc import add_mass, best_ordering, reason_name
from puq_hpc.pde.solvers.plain_pullback import PulledBackForms
from puq_hpc.pde.solvers.sensitivity import ROUNDING, energy_norm, rounding_norm
from puq_hpc.pde.solvers.units import matrix_scale
from puq_hpc.problem import SolverOptions
from puq_hpc.support.errors import InputError, SolveError
from puq_hpc.support.types import Bools, Floats

MOST_STEPS = 30  # of iterative refinement
_REMEDY = 'Change solver.petsc; for an ill-conditioned matrix, use solver.method = "batched".'
UNREFINED = f"iterative refinement does not converge. {_REMEDY}"
_PREFIXES = (f"puq{number}_" for number in itertools.count())


class Assembled:
    """The matrix A of one coefficient; for the mean's, a `MeanProblem`. Collective on the group.

    Vectors are summed over the ranks. PETSc sees the matrix and each residual scaled to about 1.
    """

    def __init__(
        self,
        discrete: Discrete,
        options: SolverOptions,
        objects: ExitStack,
        forms: PulledBackForms | None = None,
    ) -> None:
        self.space, self.options, diffusion = discrete.space, options, forms or discrete.space
        space, self.fixed, self.scale = self.space, discrete.boundary.fixed, matrix_scale(discrete)
        self.mean_scale = self.scale
        # Multigrid moves the Dirichlet values by its tolerance, which a huge a would magnify.
        self.strict = discrete.problem.varied or not discrete.bounds.law.link.linear
        self.dimension, self.own = space.data.dimension, space.V.dofmap.index_map.size_local
        self.u = dolfinx.fem.Function(space.V)
        self.coefficient, v = diffusion.coefficient, ufl.TestFunction(space.V)
        self.form = space.compile(diffusion.energy(ufl.TrialFunction(space.V), v))
        self.action = space.compile(diffusion.energy(self.u, v))
        fixed = np.flatnonzero(self.fixed).astype(np.int32)
        self.conditions = [dolfinx.fem.dirichletbc(0.0, fixed, space.V)]
        self.diagonal = np.zeros(space.size)  # at the free dofs that this rank owns
        self.mass: Any = None
        self.row_sums = np.zeros(space.size)

        self.A = dolfinx.fem.petsc.create_matrix(self.form)
        self.x, self.b = self.A.createVecs()
        self.rest = self.b.duplicate()
        self.ksp = PETSc.KSP().create(space.mesh.comm)
        for item in (self.A, self.x, self.b, self.rest, self.ksp):
            objects.callback(item.destroy)
        self.A.setOption(PETSc.Mat.Option.SPD, True)
        self.ksp.setOperators(self.A)
        self.ksp.setTolerances(divtol=1e300)  # at high contrast CG's residual rises before it falls
        self.settings = _settings(options, space, self.fixed)
        self.prefix, database = next(_PREFIXES), PETSc.Options()
        self.ksp.setOptionsPrefix(self.prefix)
        for name, value in self.settings.items():
            database[self.prefix + name] = value
            objects.callback(database.delValue, self.prefix + name)

    def try_options(self, load: Floats, start: Floats) -> None:
        """Give PETSc its options, and try them on the current matrix."""
        try:
            self.ksp.setFromOptions()
            self.step(load, start)
        except PETSc.Error as error:
            raise InputError(
                f"solver.petsc: PETSc refuses the options {self.settings}: "
                f"{str(error).splitlines()[-1].removeprefix('[0] ')} Correct or remove them."
            ) from None
        for name in self.options.petsc:
            if not option_used(self.prefix + name):
                raise InputError(
                    f"solver.petsc.{name}: PETSc has no use for this option with the solver that "
                    "the others choose. Check its spelling, or remove it."
                )

    def assemble(self, coefficient: Floats, mass: Any, gain: float = 1.0) -> None:
        """Take up a coefficient, and leave it in the forms' function.

        `mass` is as `Discrete.mass`.
        `gain` is a power of 4 that brings it to about the size of the mean's.
        """
        self.scale = gain * self.mean_scale
        fill(self.coefficient, self.scale * coefficient)
        self.A.zeroEntries()
        dolfinx.fem.petsc.assemble_matrix(self.A, self.form, bcs=self.conditions)
        if mass is not None:
            add_mass(self.A, self.scale * mass, self.fixed)
            self.mass, self.row_sums = mass, self.space.summed(mass @ np.ones(len(self.fixed)))
        self.A.assemble()
        fill(self.coefficient, coefficient)
        self.A.getDiagonal(self.rest)
        self.diagonal[: self.own] = ~self.fixed[: self.own] * self.rest.array_r / self.scale

    def apply(self, x: Floats) -> Floats:
        """Return A x, the fixed dofs' rows included."""
        flows = self.diffusion(x)
        return flows if self.mass is None else flows + self.space.summed(self.mass @ x)

    def diffusion(self, x: Floats) -> Floats:
        """Return the diffusion term's part of A x."""
        self.u.x.array[:] = x
        return self.space.summed(assemble_vector(self.action))

    def dot(self, a: Floats, b: Floats) -> float:
        """Return a·b."""
        return self.space.total(float((a * b)[: self.own].sum()))

    def solve(self, problems: Sequence[tuple[Floats, Floats]]) -> Iterator[Floats]:
        """Yield the solutions, refined until a step changes only the last half of their digits."""
        for load, x in problems:
            for _ in range(MOST_STEPS):
                x, change = self.step(load, x)
                if change <= 1e-7 * energy_norm(self, x) + rounding_norm(self, x):
                    break
            else:
                raise SolveError(UNREFINED)
            yield x

    def step(self, load: Floats, x: Floats) -> tuple[Floats, float]:
        """Return x after one solve for its residual, and the energy norm of the change."""
        residual = np.where(self.fixed, 0, load - self.apply(x))[: self.own]
        self.b.array[:] = residual
        unit = 2.0 ** math.frexp(self.b.norm(PETSc.NormType.INFINITY))[1]
        self.b.array[:] = residual / unit
        self.x.zeroEntries()
        self.ksp.solve(self.b, self.x)
        self._check()
        if self.strict:
            self.x.array[self.fixed[: self.own]] = 0
        self.u.x.array[: self.own] += self.scale * unit * self.x.array_r
        self.u.x.scatter_forward()
        return self.u.x.array.copy(), unit * math.sqrt(self.scale * abs(self.b.dot(self.x)))

    def _check(self) -> None:
        reason, reasons = self.ksp.getConvergedReason(), PETSc.KSP.ConvergedReason
        if reason == reasons.CONVERGED_ITS:  # PETSc has tested nothing
            self.rest.array[:] = self.scale * self.diagonal[: self.own] * self.x.array_r
            allowed = math.sqrt(self.options.tolerance) * self.b.norm()
            allowed += 100 * ROUNDING * self.rest.norm()  # iterative refinement mends that much
            self.A.mult(self.x, self.rest)
            self.rest.axpy(-1, self.b)
            if not self.rest.norm() <= allowed:
                left = self.rest.norm() / self.b.norm()
                raise SolveError(f"it left a relative residual of {left:.1g}. {_REMEDY}")
        if reason == reasons.DIVERGED_PCSETUP_FAILED:
            raise SolveError(
                "the factorisation or preconditioner broke down, so the matrix is singular or "
                f"indefinite to rounding. {_REMEDY}"
            )
        if reason < 0:
            raise SolveError(
                f"the solve did not converge in {self.ksp.getIterationNumber()} iterations "
                f"({reason_name(reason)}). Raise solver.max_iterations, or change solver.petsc."
            )


def _settings(options: SolverOptions, space: Space, fixed: Bools) -> Mapping[str, str]:
    """Return the user's options over the defaults: Cholesky if it is cheap, else multigrid."""
    settings = {"ksp_rtol": repr(options.tolerance), "ksp_atol": "0"}
    settings["ksp_max_it"] = str(options.max_iterations)
    cheap = space.comms.group.size == 1 and space.data.dimension < 3
    if "pc_type" in options.petsc:
        direct = options.petsc["pc_type"] in ("lu", "cholesky")
        settings["ksp_type"] = "preonly" if direct else "cg"
    elif cheap and "ksp_type" not in options.petsc:
        settings |= {"ksp_type": "preonly", "pc_type": "cholesky"}
        settings["pc_factor_mat_ordering_type"] = best_ordering()
    else:
        settings |= {"ksp_type": "cg", "pc_type": space.scalable_preconditioner(fixed)}
    return {**settings, **options.petsc}
