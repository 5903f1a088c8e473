"""What users wait for besides the solves: set-up, a run to a tolerance, and a first run.

Each is a new process on one core. Times are medians, and are given in samples too: those of the
paper's problem on the same mesh, timed in the same process. With `--against`, another checkout of
the package takes turns with this one.
"""

import argparse
import json
import os
import statistics
import tempfile
from pathlib import Path

from timing import PAPER, RESULTS, ROOT, print_table, process

CUBE = (
    *("domain.shape=cube", "domain.cells=47", "quantities.probe.point=[0.375, 0.125, 0.5]"),
    "field.modes=c * j**-beta * sin(j*pi*x1) * sin(j*pi*x2) * sin(j*pi*x3)",
)
MESH = RESULTS / "unstructured-512.msh"
SETUPS = {
    "set-up, 512 × 512 cells": ("domain.cells=512",),
    "set-up, as many unstructured": (f"domain.mesh={MESH}",),
    "set-up, 47³ cells": CUBE,
}
POINTS = 61


def run(tree: Path, settings: tuple[str, ...], *flags: str) -> tuple[float, dict]:
    """Return the seconds of a whole run by the package in `tree`, and its result."""
    os.chdir(tree)  # `python -m` then takes that one
    sets = [word for setting in settings for word in ("--set", setting)]
    out = ("--out", RESULTS / "setup", "--overwrite")
    seconds = process("-m", "puq_hpc", "run", PAPER, *sets, *out, *flags)[0]
    return seconds, json.loads((RESULTS / "setup" / "result.json").read_text())


def setup(tree: Path, settings: tuple[str, ...]) -> tuple[float, str]:
    timings = run(tree, (*settings, f"rule.points={POINTS}"))[1]["timings"]
    return timings["setup"], f"{timings['setup'] / timings['sampling'] * POINTS:.0f} samples"


def tolerance(tree: Path) -> tuple[float, str]:
    seconds, result = run(tree, ("domain.cells=16",), "--tol", "1e-7")
    return seconds, f"{result['timings']['setup'] / seconds:.0%} of it set-up"


def first_run(tree: Path) -> tuple[float, str]:
    with tempfile.TemporaryDirectory() as cache:
        os.environ["PUQ_CACHE"] = cache
        cold, warm = (run(tree, ())[0] for _ in range(2))
    del os.environ["PUQ_CACHE"]
    return cold, f"{cold / warm:.1f} later runs"


def row(name, measure, trees, turns):
    found = [[measure(tree) for tree in trees] for _ in range(turns)]
    seconds, words = sorted(turn[0] for turn in found)[turns // 2]
    gains = [turn[-1][0] / turn[0][0] for turn in found]
    other = f"{statistics.median(gains):.1f}× ({min(gains):.1f} to {max(gains):.1f})"
    return [name, f"{seconds:.1f}", words, *[other] * (len(trees) - 1)]


def main():
    from solver import write_unstructured

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", type=Path, metavar="DIR")
    parser.add_argument("--turns", type=int, default=3)
    given = parser.parse_args()
    trees = [ROOT.resolve(), *([given.against.resolve()] if given.against else [])]
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    write_unstructured(512, MESH)
    for tree in trees:  # it compiles
        run(tree, ("domain.cells=8",), "--tol", "1e-3")
        run(tree, (*CUBE, "domain.cells=4"))
    measures = {name: lambda tree, s=s: setup(tree, s) for name, s in SETUPS.items()}
    measures["`--tol 1e-7` from 16 × 16 cells"] = tolerance
    measures["a first run, with an empty cache"] = first_run
    header = ["the paper's problem", "seconds", "which is", *["gain"] * (len(trees) - 1)]
    print_table(header, (row(*item, trees, given.turns) for item in measures.items()))


if __name__ == "__main__":
    main()
