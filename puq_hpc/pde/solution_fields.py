"""The moments of the solution u. Importing this loads neither MPI nor DOLFINx."""

from dataclasses import dataclass, field

from puq_hpc.mesh.data import MeshData
from puq_hpc.support.types import Floats


@dataclass(frozen=True, eq=False)
class SolutionFields:
    """The mean and the standard deviation of u, at `nodes`."""

    mean: Floats
    deviation: Floats
    mesh: MeshData = field(repr=False)

    @property
    def nodes(self) -> Floats:
        """Return the coordinates, one node a row."""
        return self.mesh.nodes
