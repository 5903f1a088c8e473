"""Ending a round early: a rank with an error or a signal tells rank 0, which tells the rest."""

from mpi4py import MPI

from puq_hpc.parallel.communicators import Comm

_TAG = 75


class Cancellation:
    """A rank sends its request at most once, since the loop ends with that round."""

    def __init__(self, comm: Comm) -> None:
        self._comm, self._is_root = comm, comm.rank == 0
        self._sent: list[MPI.Request] = []

    @property
    def has_sent(self) -> bool:
        """Whether this rank has sent anything."""
        return bool(self._sent)

    def request(self) -> None:
        """Ask the other ranks to start no further batch."""
        if not self._sent:
            others = range(1, self._comm.size) if self._is_root else [0]
            self._sent = [self._comm.Isend(b"", rank, _TAG) for rank in others]

    def requested(self) -> bool:
        """Return whether another rank has asked to stop. Rank 0 passes it on."""
        # A first probe may only bring the message in.
        requested = self._comm.Iprobe(tag=_TAG) or self._comm.Iprobe(tag=_TAG)
        if requested and self._is_root:
            self.request()
        return requested

    def clear(self) -> None:
        """Receive what was sent, so that the next loop does not get it. Collective."""
        senders = self._comm.allgather(self.has_sent)
        for rank in range(1, self._comm.size) if self._is_root else [0]:
            if senders[rank]:
                self._comm.Recv(bytearray(), rank, _TAG)
        MPI.Request.Waitall(self._sent)
