"""The lattice search: speed against plain NumPy, time against dimensions, and memory.

python benchmarks/cbc.py [--quick]
"""

import argparse
import json
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial

import numpy as np

from puq_hpc.rules.cbc.analytic import analytic_cbc, analytic_merit
from puq_hpc.rules.cbc.merit import merit
from puq_hpc.rules.cbc.spod import cbc
from puq_hpc.rules.weights import spod_weights

FIRST = {2: 0.2725, 4: 0.2574}  # b₁ of the paper's problem with c = 1 and decay j^-α


def sizes(dims: int, alpha: int) -> np.ndarray:
    return FIRST[alpha] * np.arange(1.0, dims + 1) ** -alpha


def ratios(dims: int) -> np.ndarray:
    return np.arange(1.0, dims + 1) ** -2 / (2 * np.sqrt(6))


def timed[T](work: Callable[[], T], repeats: int) -> tuple[float, T]:
    """Return the least wall time of `work`, and its result."""
    seconds = []
    for _ in range(repeats):
        begin = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - begin)
    return min(seconds), result


def table(title: str, *columns: str) -> None:
    print(f"\n{title}\n\n| {' | '.join(columns)} |\n|{' --- |' * len(columns)}")


def row(*cells: object) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def against_plain(n: int, dims: int) -> None:
    from plain_cbc import plain_cbc  # SciPy stays out of the processes whose memory is measured

    columns = ("plain NumPy", "one thread", "ratio", "two threads", "ratio", "merit / plain merit")
    table(f"SPOD weights, n = {n}, s = {dims}", "α", *columns)
    for alpha in (2, 4):
        b = sizes(dims, alpha)
        weights = spod_weights(b, alpha)
        rounds = []
        for _ in range(5):  # in turns, so that whatever else loads the machine meets all alike
            one, z = timed(partial(cbc, n, weights, alpha, threads=1), 3)
            two, again = timed(partial(cbc, n, weights, alpha, threads=2), 3)
            if not np.array_equal(z, again):
                raise SystemExit("The vector depends on the number of threads.")
            # The second component is a tie, which the baseline would break by rounding.
            plain, other = timed(partial(plain_cbc, n, b, alpha, tuple(z[:2])), 1)
            rounds.append((one, two, plain))
        one, two, plain = np.min(rounds, axis=0)
        quality = merit(z, n, weights, alpha) / merit(other, n, weights, alpha)
        times = (f"{one:.3f} s", f"{plain / one:.0f}×", f"{two:.3f} s", f"{plain / two:.0f}×")
        row(alpha, f"{plain:.2f} s", *times, f"{quality:.6f}")


def against_dimensions(n: int, counts: tuple[int, ...]) -> None:
    table(f"Time for each component, n = {n}, one thread", "s", "SPOD, α = 2", "analytic")
    for dims in counts:
        spod, _ = timed(partial(cbc, n, spod_weights(sizes(dims, 2), 2), 2, threads=1), 2)
        analytic, _ = timed(partial(analytic_cbc, n, ratios(dims), threads=1), 2)
        row(dims, f"{1e3 * spod / dims:.2f} ms", f"{1e3 * analytic / dims:.2f} ms")


def in_new_processes(jobs: list[tuple[str, int, int, int]]) -> None:
    columns = ("criterion", "n", "s", "threads", "search", "merit", "peak memory")
    table("The first search of a process, with the kernels already compiled", *columns)
    for job in jobs:
        command = [sys.executable, __file__, "--job", json.dumps(job)]
        row(*job, *json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout))


def one_job(kind: str, n: int, dims: int, threads: int) -> None:
    if kind == "analytic":
        search, z = timed(partial(analytic_cbc, n, ratios(dims), threads=threads), 1)
        check, _ = timed(partial(analytic_merit, z, n, ratios(dims)), 1)
    else:
        weights = spod_weights(sizes(dims, 2), 2)
        search, z = timed(partial(cbc, n, weights, 2, threads=threads), 1)
        check, _ = timed(partial(merit, z, n, weights, 2), 1)
    with open("/proc/self/status") as status:  # unlike ru_maxrss, this is not inherited
        peak = next(1024 * int(line.split()[1]) for line in status if line.startswith("VmHWM"))
    print(json.dumps([f"{search:.3f} s", f"{check:.3f} s", f"{peak / 1e6:.0f} MB"]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small sizes, to check that it runs")
    parser.add_argument("--job", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.job:
        return one_job(*json.loads(arguments.job))
    n, large = (4001, (16007, 100)) if arguments.quick else (64007, (1_000_003, 1000))
    against_plain(n, 30 if arguments.quick else 100)
    against_dimensions(n, (100, 200) if arguments.quick else (100, 300, 1000))
    small = [("spod", 4001, 100, 1), ("analytic", 4001, 100, 1)]
    spod = [("spod", *large, threads) for threads in (1, 2)]
    in_new_processes([*small, *spod, ("analytic", large[0], 100, 2)])


if __name__ == "__main__":
    main()
