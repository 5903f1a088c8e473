"""The ranks of a job, and the communicators that they need."""

from dataclasses import dataclass
from typing import Self

from mpi4py import MPI

from puq_hpc.support.errors import InputError

type Comm = MPI.Intracomm


def world() -> Comm:
    """Return the communicator of the whole job."""
    return MPI.COMM_WORLD


@dataclass(frozen=True)
class Communicators:
    """Private communicators. Leaving the `with` block frees them."""

    world: Comm
    group: Comm  # consecutive ranks that compute one sample together
    node: Comm  # the ranks that share memory
    group_roots: Comm  # rank 0 of every group; null on the other ranks

    @property
    def is_root(self) -> bool:
        """Whether this rank plans the work and writes the files."""
        return self.world.rank == 0

    @property
    def groups(self) -> int:
        """How many batches are computed at once."""
        return self.world.size // self.group.size

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for comm in (self.group_roots, self.node, self.group, self.world):
            if comm != MPI.COMM_NULL:
                comm.Free()


def make_communicators(comm: Comm | None = None, group: int = 1) -> Communicators:
    """Divide `comm`, or the whole job, into groups of `group` ranks. Collective."""
    comm = world() if comm is None else comm
    if group < 1 or comm.size % group:
        raise InputError(
            f"Groups of {group} ranks cannot be formed from {comm.size}. "
            "Start a number of ranks that is a multiple of the group size, or change that size."
        )
    number, place = divmod(comm.rank, group)
    return Communicators(
        world=comm.Dup(),
        group=MPI.Intracomm(comm.Split(number, place)),
        node=MPI.Intracomm(comm.Split_type(MPI.COMM_TYPE_SHARED, comm.rank)),
        group_roots=MPI.Intracomm(comm.Split(MPI.UNDEFINED if place else 0, number)),
    )
