"""The model behind benchmarks/scaling.py, which runs this file on two ranks to time messages.

The rounds are planned by the real code, and rank 0's bookkeeping is timed at the real sizes. The
rest is assumed: equal ranks, each idle for half a batch a round; a collective call that costs
log₂(ranks) times its time on two; and a network as fast as this machine's memory. Starting the job
and setting the problem up are left out, and the samples are stored as .npy.
"""

import json
import math
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from puq_hpc.analysis.moments import statistics
from puq_hpc.fields.laws import PERIODIC
from puq_hpc.parallel.launchers import mpiexec
from puq_hpc.rules.construction import design_rule
from puq_hpc.rules.points.lattice import Lattice
from puq_hpc.rules.points.rule import Rule
from puq_hpc.rules.spec import RuleSpec
from puq_hpc.sampling.load_balance import LoadBalancer
from puq_hpc.sampling.storage.store import BatchLayout, SampleStore

LAYOUT = BatchLayout(n=1_024_021, dims=100, copies=16, batch=16)
WIDTH = 2  # quantities


@dataclass(frozen=True)
class Costs:
    """In seconds."""

    solve: float
    search: float  # for each point of the lattice
    point: float
    statistics: float  # for each solve
    record: float  # rank 0's bookkeeping, for each solve
    round: float  # on two ranks
    byte: float

    def described(self) -> dict[str, float]:
        return {
            "a solve": self.solve,
            "the lattice search, for each of n points": self.search,
            "making a point": self.point,
            "sending a point": self.byte * 8 * LAYOUT.dims,
            "dealing a solve out and storing its values": self.record,
            "its share of the statistics": self.statistics,
            "a round's collective calls, on two ranks": self.round,
        }


def least(work: Callable[[], object], repeats: int = 3) -> float:
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        seconds.append(time.perf_counter() - start)
    return min(seconds)


def measure(solve: float, quick: bool) -> Costs:
    words = [mpiexec(), "-n", "2", sys.executable, __file__]
    messages = json.loads(subprocess.check_output(words, stdin=subprocess.DEVNULL))
    from puq_hpc.sampling import rounds

    n, sizes = 16007 if quick else LAYOUT.n, 0.2725 * np.arange(1.0, LAYOUT.dims + 1) ** -2
    start = time.perf_counter()
    rule = design_rule(RuleSpec("spod", n, shifts=2), PERIODIC, sizes, sizes, threads=1).rule
    search = (time.perf_counter() - start) / n
    layout = BatchLayout(n, LAYOUT.dims, 2, LAYOUT.batch)
    assignments = rounds.partition(np.arange(2000), 100, 20)
    point = least(lambda: rounds.make_points(rule, layout, assignments)) / (2000 * layout.batch)
    values = np.random.default_rng(0).random((2, n))
    records = np.ones((2 * layout.per_copy, 1 + layout.batch * WIDTH))
    records[:, 0] = np.arange(len(records))

    def keep_books() -> None:
        store = SampleStore(layout, "", None)
        rounds.partition(store.pending(len(records)), 1000, -(-len(records) // 1000))
        store.enter(records[records[:, 0] >= 0])

    reduce = WIDTH * least(lambda: statistics(values)) / values.size
    return Costs(solve, search, point, reduce, least(keep_books) / values.size, **messages)


def predict(costs: Costs, ranks: int, scatter: bool | None) -> dict[str, float]:
    """Return the seconds of each part of a run."""
    size, left = LAYOUT.batch, LAYOUT.copies * LAYOUT.per_copy
    balancer, batch = LoadBalancer(LAYOUT, ranks, scatter), size * costs.solve
    part = dict.fromkeys(("search", "solves", "points", "rounds", "statistics"), 0.0)
    part["search"] = LAYOUT.n * costs.search
    part["solves"] = left * batch / ranks
    part["statistics"] = left * size * costs.statistics
    while left:
        plan = balancer.plan(left, WIDTH, 60.0)
        dealt = min(left, ranks * plan.quota)
        done = min(dealt, ranks * math.ceil(plan.seconds / batch))
        if plan.scatter:
            part["points"] += dealt * size * (costs.point + 8 * LAYOUT.dims * costs.byte)
            balancer.making = size * costs.point
        else:
            part["points"] += done * size * costs.point / ranks
        part["rounds"] += costs.round * math.log2(ranks) + batch / 2
        part["rounds"] += done * size * (costs.record + 8 * WIDTH * costs.byte)
        balancer.fastest = balancer.slowest = batch
        left -= done
    return part


def sampling(part: dict[str, float]) -> float:
    return part["solves"] + part["points"] + part["rounds"]


def time_messages() -> None:
    from puq_hpc.parallel.communicators import make_communicators
    from puq_hpc.sampling import load_balance, rounds
    from puq_hpc.sampling.loop import sample
    from puq_hpc.sampling.worker import BatchValues

    load_balance.SECONDS = load_balance.BATCHES = 0  # one batch a round
    rule = Rule(Lattice(np.array([1]), 401))
    with make_communicators() as comms:
        each = least(lambda: sample(rule, BatchValues, comms, batch=1)) / 201
        whole, part = np.ones((2, 2**21)) if comms.is_root else None, np.empty(2**21)
        byte = least(lambda: (rounds.scatter(comms, whole, part), comms.world.Barrier())) / 2**25
        if comms.is_root:
            print(json.dumps({"round": each, "byte": byte}))


if __name__ == "__main__":
    time_messages()
