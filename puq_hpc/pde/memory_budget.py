"""How much memory a solver may take. Importing this loads no DOLFINx."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

from puq_hpc.mesh.cells import REFERENCES
from puq_hpc.mesh.data import MeshData
from puq_hpc.mesh.limits import TooLarge
from puq_hpc.parallel.communicators import Communicators
from puq_hpc.parallel.shared_memory import shareable
from puq_hpc.pde.fem.indices import require_space
from puq_hpc.support import memory

__all__ = ["MemoryBudget", "TooLarge", "budget_for", "space_bytes"]

PROCESS = 200e6  # Python with its libraries
USUAL = 4e9  # what a choice of preconditioner counts on where the case sets no budget


class _Shortage(TooLarge, memory.Shortage):
    pass


@dataclass(frozen=True)
class MemoryBudget:
    """Bytes, alike on every rank. `own` ones are held by each rank, `shared` ones once a node."""

    key: str
    limit: float | None  # the case's, for one rank
    base: float  # what a rank holds besides the solver
    free: Mapping[int, float]  # at the start of set-up, in the fullest pool of so many ranks
    shareable: float  # of more than this, each rank holds a copy

    def require(
        self, *, own: float, shared: float = 0, freely: bool = False, copied: bool = False
    ) -> None:
        """Refuse what there is no room for. What is taken `freely` also keeps to the usual size.

        `copied` says that each rank holds the `shared` bytes too.
        """
        own *= 1.1  # for what the estimates leave out
        need, limit = self.base + own + shared, self.limit or (USUAL if freely else math.inf)
        remedy = "Use fewer cells or terms, or raise solver.group"
        if need > limit:
            raise TooLarge(
                f"the problem needs about {memory.in_words(need)} a rank, and the "
                f"budget is {memory.in_words(limit)}. {remedy} or solver.memory.",
                key=self.key,
            )
        for ranks, free in sorted(self.free.items()):
            copies = ranks if copied or shared >= self.shareable else 1
            more = ranks * (self.base - PROCESS + own) + copies * shared
            if more > free:
                who = f"{ranks} ranks of a node" if ranks > 1 else "a rank"
                raise _Shortage(
                    f"the problem needs about {memory.in_words(more)} more for {who}, "
                    f"and {memory.in_words(free)} is free. {remedy}, or ask for more memory, or "
                    "start fewer ranks on a node.",
                    key=self.key,
                )


def budget_for(
    mesh: MeshData, degree: int, terms: int, limit: int | None, key: str, comms: Communicators
) -> MemoryBudget:
    """Return the budget, having checked that the space and the least table fit it. Collective."""
    require_space(mesh, degree, comms.group.size, key)
    base = PROCESS + 2 * (mesh.nodes.nbytes + mesh.cells.nbytes)
    budget = MemoryBudget(key, limit, base, _free(comms), shareable(comms))
    table = 4 * terms * len(mesh.cells)  # no mesh has fewer than one edge for two cells
    budget.require(
        own=space_bytes(mesh, degree) / comms.group.size, shared=table / comms.group.size
    )
    return budget


def _free(comms: Communicators) -> dict[int, float]:
    """Return, for each number of ranks that some pool has, the least that is free in such a one."""

    def least(first: dict[int, float], second: dict[int, float]) -> dict[int, float]:
        return first | {n: min(free, first.get(n, math.inf)) for n, free in second.items()}

    ranks = Counter(name for names in comms.node.allgather(list(memory.pools())) for name in names)
    found: dict[int, float] = {}
    for name, free in memory.pools().items():  # read again, now that every rank holds its mesh
        found = least(found, {max(ranks[name], 1): free})
    return comms.world.allreduce(found, op=least)


def space_bytes(mesh: MeshData, degree: int) -> float:
    """Return about the most that DOLFINx holds for the mesh, the spaces and one matrix."""
    d = mesh.dimension
    dofs = (degree + 1) ** d
    if REFERENCES[mesh.cell].simplex:
        dofs = (degree + 1) * ((degree + 2) / 2) ** (d > 1) * ((degree + 3) / 3) ** (d > 2)
    return len(mesh.cells) * (100 * d + 20 * dofs**2)
