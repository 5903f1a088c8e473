"""What a solver offers, and the table of solvers. Importing this loads neither MPI nor DOLFINx."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from puq_hpc.support.types import Floats

if TYPE_CHECKING:
    from puq_hpc.sampling.worker import BatchValues

SOLVERS = {
    "batched": "puq_hpc.pde.solvers.batched.solver:batched_solver",
    "plain": "puq_hpc.pde.solvers.petsc_solver:petsc_solver",
}
"""For each `solver.method`, the collective context manager that yields a `ParametricSolver`.

It is given (Discrete, SolverOptions, MemoryBudget), and is imported only when it is used. Nothing
else holds the `Discrete`, so a solver that lets go of it frees DOLFINx's memory.
"""

OUT_OF_RANGE = (
    "the coefficient is beyond the range of double precision. The modes are those of log a: "
    "scale them down."
)


@dataclass(frozen=True)
class SolverDetails:
    """What a result records of the solver."""

    method: str
    settings: Mapping[str, Any]  # the method's own; they are only written out

    def to_json(self) -> dict[str, Any]:
        """Return the entry of result.json."""
        return {"method": self.method, **self.settings}


@dataclass(frozen=True, eq=False)
class ParametricSolver:
    """A solver for one problem on one mesh. A₀ and u₀ are the matrix and solution for Θ = 0."""

    solve: Callable[[Floats], "BatchValues"]  # takes Θ as (samples ≤ batch, leading terms)
    batch: int
    unknowns: int
    ratios: Floats  # β_j with max|Θ| |A_j| ≤ β_j A₀; for a logarithmic law, `FieldBounds.beta`
    size: float  # the energy norm of u₀
    norms: Floats  # √(gᵀA₀⁻¹g) for each quantity's derivative g at u₀
    constants: Floats  # C of the cubature bound, for each quantity; not finite where there is none
    errors: Floats  # estimated for each quantity, from the solver's tolerance and from rounding
    centre: Floats | None  # u₀ at the output nodes; a batch's sums are of u − u₀ and its square
    cost: tuple[float, float]  # modelled seconds for a sample, and for each term in it
    details: SolverDetails
