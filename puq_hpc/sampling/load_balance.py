"""How long a round is, and who makes its points, from the times measured so far.

A round ends by the clock: a group starts no batch after `seconds`, and hands back what it has not
reached. So a slow node delays the others by one batch at most. No choice here changes a result.
"""

import math
from dataclasses import dataclass

from puq_hpc.sampling.storage.store import BatchLayout

SECONDS = 0.25  # the shortest round: long beside a collective call, short for a progress bar
BATCHES = 40  # the fewest in a round: waiting for the last one then costs under 2.5%
SPARE = 1.5  # times the batches that should fit, so that a group that speeds up does not run dry
FIRST_QUOTA = 32  # before anything is measured
POINTS = 2**22  # the most coordinates that rank 0 scatters in a round
VALUES = 2**24  # the most values that it gathers
SERIAL_SHARE = 0.02  # of a round, that the others may spend waiting for rank 0's points


@dataclass(frozen=True)
class RoundPlan:
    """The orders for one round."""

    quota: int  # batches offered to each group
    seconds: float
    scatter: bool  # rank 0 sends the points; otherwise it sends the batches' numbers only


@dataclass
class LoadBalancer:
    """Rank 0's measurements, in seconds a batch."""

    layout: BatchLayout
    groups: int
    scatter: bool | None = None  # None: for as long as it pays
    fastest: float = 0.0  # solving, in the fastest group
    slowest: float = 0.0
    making: float = 0.0  # the points

    def plan(self, left: int, width: int, limit: float) -> RoundPlan:
        """Plan a round for `left` batches of `width` values a point, within `limit` seconds."""
        seconds = max(0.0, min(max(SECONDS, BATCHES * self.slowest), limit))
        wanted = math.ceil(SPARE * seconds / self.fastest) if self.fastest else FIRST_QUOTA
        rows = self.layout.batch * self.groups
        quota = max(1, min(wanted, -(-left // self.groups), VALUES // (rows * (width or 16))))
        fitting = POINTS // (rows * max(1, self.layout.dims))
        if self.scatter is None:
            slow = self.making * (self.groups - 1) > SERIAL_SHARE * self.fastest
            cramped = self.groups > 1 and fitting < min(quota, BATCHES)
            if slow or cramped:
                self.scatter = False
        if self.scatter is False:
            return RoundPlan(quota, seconds, False)
        return RoundPlan(max(1, min(quota, fitting)), seconds, True)
