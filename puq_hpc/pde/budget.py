"""How much memory a solver may take. Importing this loads no DOLFINx."""

import math
from dataclasses import dataclass

from mpi4py import MPI

from puq_hpc import memory
from puq_hpc.errors import InputError
from puq_hpc.pde.meshes.cells import REFERENCES
from puq_hpc.pde.meshes.data import MeshData
from puq_hpc.sampling.team import Team

PROCESS = 200e6  # Python with its libraries
USUAL = 4e9  # what a choice of preconditioner counts on where the case sets no budget


class TooLarge(InputError):
    """The problem does not fit the memory at hand, or the case's budget."""


@dataclass(frozen=True)
class Budget:
    """Bytes, alike on every rank. `own` ones are held by each rank, `shared` ones once a node."""

    key: str
    limit: float | None  # the case's, for one rank
    base: float  # what a rank holds besides the solver
    free: float  # on the fullest node, when set-up began
    ranks: int  # on a node

    def require(self, *, own: float, shared: float = 0, freely: bool = False) -> None:
        """Refuse what there is no room for. What is taken `freely` also keeps to the usual size."""
        own *= 1.1  # for what the estimates leave out
        need, limit = self.base + own + shared, self.limit or (USUAL if freely else math.inf)
        remedy = "Use fewer cells or terms, or raise solver.group"
        if need > limit:
            raise TooLarge(
                f"{self.key}: the problem needs about {memory.in_words(need)} a rank, and the "
                f"budget is {memory.in_words(limit)}. {remedy} or solver.memory."
            )
        if self.ranks * (self.base - PROCESS + own) + shared <= self.free:
            return
        raise TooLarge(
            f"{self.key}: the problem needs about "
            f"{memory.in_words(self.ranks * (self.base + own) + shared)} on a node of {self.ranks} "
            f"rank{'s' if self.ranks > 1 else ''}, and {memory.in_words(self.free)} is free. "
            f"{remedy}, or start fewer ranks on a node."
        )


def budget_for(
    mesh: MeshData, degree: int, terms: int, limit: int | None, key: str, team: Team
) -> Budget:
    """Return the budget, having checked that the space and the least table fit it. Collective."""
    base = PROCESS + 2 * (mesh.nodes.nbytes + mesh.cells.nbytes)
    free = team.world.allreduce(memory.available(), op=MPI.MIN)
    budget = Budget(key, limit, base, free, team.world.allreduce(team.node.size, op=MPI.MAX))
    table = 4 * terms * len(mesh.cells)  # no mesh has fewer than one edge for two cells
    budget.require(own=space_bytes(mesh, degree) / team.group.size, shared=table / team.group.size)
    return budget


def space_bytes(mesh: MeshData, degree: int) -> float:
    """Return about the most that DOLFINx holds for the mesh, the spaces and one matrix."""
    d = mesh.dimension
    dofs = (degree + 1) ** d
    if REFERENCES[mesh.cell].simplex:
        dofs = (degree + 1) * ((degree + 2) / 2) ** (d > 1) * ((degree + 3) / 3) ** (d > 2)
    return len(mesh.cells) * (100 * d + 20 * dofs**2)
