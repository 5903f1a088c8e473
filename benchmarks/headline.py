"""Whole-process time to a cubature error of 1e-11 on the paper's problem, on two ranks.

Each side gets the least n of the paper's list at which its own lattice brings both means within
1e-11 of the reference. Start-up counts, and caches are warm.
"""

import json
import statistics

from timing import ROOT, print_table, process, run_paper

# From a separate five-point-stencil program, good to 1e-13.
REFERENCE = (0.008806226020867731, 0.005244799449708026)
POINTS = (257, 503, 1009, 2003, 4001, 8009)


def error(means: list[float]) -> float:
    """Return the larger relative error."""
    return max(abs(mean / exact - 1) for mean, exact in zip(means, REFERENCE, strict=True))


def ours(n: int) -> tuple[float, float, float]:
    """Return the seconds, the error, and the seconds before the first solve."""
    seconds, _, result = run_paper("headline", "rule.kind=analytic", f"rule.points={n}", ranks=2)
    means = [quantity["mean"] for quantity in result["quantities"].values()]
    return seconds, error(means), seconds - result["timings"]["sampling"]


def main() -> None:
    """Print the comparison and the start-up times."""
    n = next(n for n in POINTS if ours(n)[1] <= 1e-11)
    runs = [ours(n) for _ in range(5)]
    loop, rows = ROOT / "benchmarks" / "plain_loop.py", []
    process(loop, 17)  # compiles
    for plain_n in POINTS[3:]:
        plain, _, output = process(loop, plain_n, ranks=2)
        plain_error = error(json.loads(output))
        rows.append(["SPOD by NumPy, DOLFINx loop", plain_n, f"{plain_error:.1e}", f"{plain:.1f}"])
        if plain_error <= 1e-11:
            break
    runs += [ours(n) for _ in range(4)]
    seconds, found, start = map(statistics.median, zip(*runs, strict=True))
    rows.append(["`puq run`, analytic", n, f"{found:.1e}", f"{seconds:.2f}"])
    print_table(["method", "n", "error", "seconds"], rows)
    helps = statistics.median(process("-m", "puq_hpc", "--help")[0] for _ in range(9))
    print(f"Ratio: {plain / seconds:.1f}×. All but the solves: {start:.2f} s. Help: {helps:.2f} s.")


if __name__ == "__main__":
    main()
