"""What a solver offers once it is set up. Importing this loads no DOLFINx."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from puq_hpc.sampling.worker import BatchValues
from puq_hpc.support.types import Floats


@dataclass(frozen=True, eq=False)
class ParametricSolver:
    """A solver for one problem on one mesh. A₀ and u₀ are the matrix and solution for Θ = 0."""

    solve: Callable[
        [Floats], BatchValues
    ]  # Θ as (samples ≤ batch, leading terms) to the quantities
    batch: int
    unknowns: int
    ratios: Floats  # β_j with max|Θ| |A_j| ≤ β_j A₀
    size: float  # the energy norm of u₀
    norms: Floats  # √(gᵀA₀⁻¹g) for each quantity's derivative g at u₀
    constants: Floats  # C of the cubature bound, for each quantity
    errors: Floats  # estimated for each quantity, from the solver's tolerance and from rounding
    centre: Floats | None  # u₀ at the shown nodes; a block's sums are of u − u₀ and its square
    cost: tuple[float, float]  # modelled seconds for a sample, and for each term in it
    details: Mapping[str, Any]  # fit for JSON
