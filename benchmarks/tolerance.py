"""Whether `--tol` keeps its word on problems with known answers, and what it costs.

Cost is in CPU seconds inside one warm process, and in the modelled seconds by which runs decide.
`--random N` checks N problems with random data instead, and looks for no hand-picked settings.
"""

import argparse
import logging
import os
import statistics
import subprocess
import sys
from dataclasses import dataclass

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from hand_picked import Picker, timed
from known_problems import FOLDER, problems, random_problems

import puq_hpc


@dataclass(frozen=True)
class Run:
    met: bool
    of_tolerance: float  # the largest true error, in units of the tolerance
    of_estimate: float
    seconds: float
    work: float


def attempt(known, tolerance):
    """Return the result, also one that misses the tolerance."""
    try:
        goal = {"atol" if known.absolute else "tol": tolerance}
        return puq_hpc.run(known.case, {"solver.memory": "1 GB"}, **goal)
    except puq_hpc.ToleranceError as error:
        return error.result


def check(known, answer, tolerance):
    result, seconds = timed(attempt, known, tolerance)
    found, verdict = result.quantities.values(), result.details["tolerance"]
    errors = np.abs([q.mean for q in found] - answer)
    allowed = tolerance * (np.ones(len(answer)) if known.absolute else np.abs(answer))
    ratios = errors / allowed, errors / [q.total_error for q in found]
    return Run(verdict["met"], *map(max, ratios), seconds, verdict["work"]), allowed


def start_up():
    """Return the CPU seconds of a whole process that solves next to nothing."""
    words = ["--set", "domain.cells=8", "--set", "field.terms=1", "--set", "rule.points=2"]
    command = [sys.executable, "-m", "puq_hpc", "run", "examples/paper.toml", *words]
    for _ in range(2):  # the first may compile
        before = sum(os.times()[2:4])
        out = ["--out", FOLDER / "start-up", "--overwrite"]
        subprocess.run([*command, *out], check=True, capture_output=True)
    return sum(os.times()[2:4]) - before


def honesty(runs):
    met = [run for run in runs if run.met]
    print(
        f"\n{len(met)} of {len(runs)} runs report success. Of those, the true error is within the "
        f"tolerance in {sum(run.of_tolerance <= 1 for run in met)}, and at most "
        f"{max(run.of_tolerance for run in met):.2f} times it. It is within total_error in "
        f"{sum(run.of_estimate <= 1 for run in runs)} of all, and at most "
        f"{max(run.of_estimate for run in runs):.2f} times that "
        f"(median {statistics.median(run.of_estimate for run in runs):.2f})."
    )


def fixed(quick):
    runs, picks, launch = [], [], start_up()
    print("| problem | tolerance | true error / tolerance | CPU s | work s ", end="")
    print("| hand-picked: refinements, terms, points | CPU s | work s | ratio of work |")
    print("| --- " * 9 + "|")
    for known in list(problems())[: 2 if quick else None]:
        answer = np.array(known.answer())
        with Picker(known.case, answer) as picker:  # which also loads the compiled forms
            for tolerance in known.tolerances:
                run, allowed = check(known, answer, tolerance)
                runs.append(run)
                picks.append(pick := picker.pick(allowed))
                seconds = "extrapolated" if pick.seconds is None else f"{pick.seconds:.2f}"
                print(
                    f"| {known.name} | {tolerance:.0e} | {run.of_tolerance:.3f}"
                    f"{'' if run.met else ' (not met)'} | {run.seconds:.2f} | {run.work:.2f} "
                    f"| {pick.refinements}, {pick.terms}, {pick.points} | {seconds} "
                    f"| {pick.work:.2f} | {run.work / pick.work:.2g} |",
                    flush=True,
                )
    honesty(runs)
    both = list(zip(runs, picks, strict=True))
    ran = [(run.seconds, pick.seconds) for run, pick in both if pick.seconds is not None]
    print("\n| cost over the hand-picked | runs | geometric mean | within 3× | worst |")
    print("| --- " * 5 + "|")
    for name, ratios in {
        "modelled work": [run.work / pick.work for run, pick in both],
        "the same, where the hand-picked is 0.1 s or more": [
            run.work / pick.work for run, pick in both if pick.work >= 0.1
        ],
        "CPU seconds, where that run was made": [ours / theirs for ours, theirs in ran],
        f"the same with {launch:.1f} s of start-up": [(a + launch) / (b + launch) for a, b in ran],
    }.items():
        if not ratios:
            continue
        mean, within = statistics.geometric_mean(ratios), sum(ratio <= 3 for ratio in ratios)
        print(f"| {name} | {len(ratios)} | {mean:.2f} | {within} | {max(ratios):.1f} |")


def at_random(count, seed):
    kinds = {}
    for known in random_problems(count, seed):
        run, _ = check(known, np.array(known.answer()), known.tolerances[0])
        kinds.setdefault(known.name.rpartition(",")[0], []).append(run)
        if run.of_estimate > 1:
            print(run, known.case, known.tolerances, file=sys.stderr, flush=True)
    print("| problems | runs | met | within the tolerance | worst error / tolerance |")
    print("| --- " * 5 + "|")
    for kind, runs in sorted(kinds.items()):
        met = [run.of_tolerance for run in runs if run.met]
        within = sum(ratio <= 1 for ratio in met)
        print(f"| {kind} | {len(runs)} | {len(met)} | {within} | {max(met, default=0):.2f} |")
    honesty([run for runs in kinds.values() for run in runs])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="two problems only")
    parser.add_argument("--random", type=int, metavar="N", help="that many random problems")
    parser.add_argument("--seed", type=int, default=1, help="of the random problems")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    if arguments.random:
        at_random(arguments.random, arguments.seed)
    else:
        fixed(arguments.quick)
