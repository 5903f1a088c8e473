"""Whether `--tol` keeps its word on problems with known answers, and what it costs.

Cost is in CPU seconds inside one warm process, and in the modelled seconds by which runs decide.
`--random N` checks N problems with random data instead, and looks for no hand-picked settings.
It prints each wrong claim with the flags that repeat it, and then ends with status 1.
`--logarithmic N` checks the problems of the logarithmic models, each with N seeds of the shifts.
`--inputs N` does that for parameters, tensors, reaction, Robin parts and maps; then for `--errors`.
"""

import argparse
import logging
import math
import multiprocessing
import os
import statistics
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from hand_picked import Picker, timed
from known_inputs import input_problems
from known_logarithmic import logarithmic_problems
from known_problems import FOLDER, problems, random_problems

import puq_hpc

MEMORY = "1 GB"
SMALL_MEMORY = {"interval": "210 MB", "square": "260 MB", "cube": "300 MB"}  # Python takes 200 MB
MARGIN = 1.5  # a claimed tolerance that is missed by more is a wrong claim
EXACT = 1e-9  # relative: an error below this may be the known answer's own


@dataclass(frozen=True)
class Run:
    met: bool
    of_tolerance: float  # the largest true error, in units of the tolerance
    of_estimate: float | None  # the same in units of total_error, unless that is unknown
    seconds: float
    work: float = 0.0
    failure: str | None = None  # the exception of a run that gave no result

    @property
    def wrong(self):
        return self.met and not self.of_tolerance <= MARGIN

    @property
    def uncovered(self):
        return self.of_estimate is not None and not self.of_estimate <= 1


def attempt(known, tolerance):
    """Return the result, also one that misses the tolerance."""
    try:
        goal = {"atol" if known.absolute else "tol": tolerance}
        memory = SMALL_MEMORY[known.case["domain"]["shape"]] if known.small else MEMORY
        return puq_hpc.run(known.case, {"solver.memory": memory}, **goal)
    except puq_hpc.ToleranceError as error:
        return error.result


def check(known, answer, tolerance):
    result, seconds = timed(attempt, known, tolerance)
    found, verdict = result.quantities.values(), result.details["tolerance"]
    errors = np.abs([q.mean for q in found] - answer)
    allowed = tolerance * (np.ones(len(answer)) if known.absolute else np.abs(answer))
    ratios = [
        float(error / max(q.total_error, EXACT * abs(value), sys.float_info.min))
        for q, error, value in zip(found, errors, answer, strict=True)
        if q.total_error is not None
    ]
    worst = float(max(errors / allowed)), max(ratios, default=None)
    return Run(verdict["met"], *worst, seconds, verdict["work"]), allowed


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
    met = [run.of_tolerance for run in runs if run.met]
    ratios = [run.of_estimate for run in runs if run.of_estimate is not None]
    print(
        f"\n{len(met)} of {len(runs)} runs report success. Of those, the true error is within the "
        f"tolerance in {sum(ratio <= 1 for ratio in met)}, and at most "
        f"{max(met, default=0):.3g} times it."
    )
    if ratios:
        print(
            f"It is within total_error in {sum(ratio <= 1 for ratio in ratios)} of the "
            f"{len(ratios)} that give one, and at most {max(ratios):.3g} times that "
            f"(median {statistics.median(ratios):.2f})."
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


def trial(known, answer):
    """Check one random problem. A refusal or a crash is recorded, and the rest go on."""
    logging.disable(logging.WARNING)
    try:
        return check(known, np.array(answer), known.tolerances[0])[0]
    except puq_hpc.Stopped:
        raise
    except Exception as error:
        return Run(False, math.nan, None, 0.0, failure=f"{type(error).__name__}: {error}")


def trials(chosen, answers, jobs):
    """Yield the runs in order."""
    if jobs == 1:
        yield from map(trial, chosen, answers)
        return
    plain = [replace(known, answer=None) for known in chosen]  # a closure cannot be pickled
    with ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn")) as pool:
        yield from pool.map(trial, plain, answers)


def table(title, kinds):
    columns = [title, "runs", "met", "within the tolerance", "worst error / tolerance"]
    columns += [f"missed by over {MARGIN}×", "beyond total_error", "no total_error", "no result"]
    print(f"\n| {' | '.join(columns)} | CPU s |\n{'| --- ' * (len(columns) + 1)}|")
    every = [run for runs in kinds.values() for run in runs]
    for kind, runs in [*sorted(kinds.items()), ("all", every)]:
        met = [run.of_tolerance for run in runs if run.met]
        print(
            f"| {kind} | {len(runs)} | {len(met)} | {sum(ratio <= 1 for ratio in met)} "
            f"| {max(met, default=0):.3g} | {sum(run.wrong for run in runs)} "
            f"| {sum(run.uncovered for run in runs)} "
            f"| {sum(run.of_estimate is None and not run.failure for run in runs)} "
            f"| {sum(bool(run.failure) for run in runs)} | {sum(run.seconds for run in runs):.0f} |"
        )
    honesty(every)


def with_seeds(title, family, seeds, text):
    """Check a family of problems, and return whether any tolerance is claimed wrongly."""
    kinds = {}
    for known in family:
        if text.lower() in known.name.lower():
            answer = known.answer()
            cases = [known.case | {"rule": {"seed": seed}} for seed in range(seeds)]
            kinds[known.name] = [
                trial(replace(known, case=case, tolerances=(tolerance,)), answer)
                for tolerance in known.tolerances
                for case in cases
            ]
            for run in kinds[known.name]:
                if run.wrong or run.uncovered or run.failure:
                    print(f"{known.name}: {run}", file=sys.stderr, flush=True)
    table(title, kinds)
    return any(run.wrong for runs in kinds.values() for run in runs)


def plain_errors(family, text):
    """Print the true error of plain runs on 32 cells a side, over what `--errors` gives."""
    print("\n| --errors | true error / total_error |\n| --- | --- |")
    for known in family:
        if text.lower() in known.name.lower():
            result = puq_hpc.run(known.case, {"domain.cells": 32}, errors=True)
            ratios = [
                "unknown" if q.total_error is None else f"{abs(q.mean - true) / q.total_error:.2f}"
                for q, true in zip(result.quantities.values(), known.answer(), strict=True)
            ]
            print(f"| {known.name} | {', '.join(ratios)} |", flush=True)


def at_random(count, seed, only, text, jobs):
    """Check the chosen random problems, and return whether any tolerance is claimed wrongly."""
    groups = {False: "broad features", True: "small features"}
    chosen = {
        index: known
        for index, known in enumerate(random_problems(count, seed))
        if (not only or index in only)
        and text.lower() in f"{groups[known.small]}: {known.name}".lower()
    }
    if not chosen:
        raise SystemExit(f"None of the {count} problems is chosen by --only and --kinds.")
    answers = [[float(value) for value in known.answer()] for known in chosen.values()]
    runs, tables, wrong = trials(chosen.values(), answers, jobs), {}, False
    for (index, known), answer, run in zip(chosen.items(), answers, runs, strict=True):
        kind = ", ".join(known.name.split(", ")[:-1][:2])
        tables.setdefault(groups[known.small], {}).setdefault(kind, []).append(run)
        wrong |= run.wrong
        faults = {"WRONG CLAIM": run.wrong, "UNCOVERED": run.uncovered, "NO RESULT": run.failure}
        label = next((name for name, found in faults.items() if found), None)
        if label or only:
            print(
                f"{label or 'GOOD'}: --seed {seed} --only {index} ({known.name})\n"
                f"  tolerance {known.tolerances[0]:.4g}, answer {answer}\n  {run}\n  {known.case}",
                file=sys.stderr,
                flush=True,
            )
    for title, kinds in sorted(tables.items()):
        table(title, kinds)
    return wrong


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--quick", action="store_true", help="two problems only")
    add("--random", type=int, metavar="N", help="that many random problems")
    add("--logarithmic", type=int, metavar="N", help="the logarithmic problems, with N seeds")
    add("--inputs", type=int, metavar="N", help="those with other random inputs, with N seeds")
    add("--seed", type=int, default=1, help="of the random problems")
    add("--only", type=int, nargs="+", metavar="INDEX", help="just these random problems")
    add("--kinds", default="", metavar="TEXT", help="in their names: small, broad, wall, 2D, …")
    add("--jobs", type=int, default=1, metavar="N", help="processes for the random problems")
    given = parser.parse_args()
    logging.disable(logging.WARNING)
    if given.logarithmic:
        family = logarithmic_problems()
        sys.exit(int(with_seeds("logarithmic models", family, given.logarithmic, given.kinds)))
    if given.inputs:
        wrong = with_seeds("other inputs", input_problems(), given.inputs, given.kinds)
        plain_errors(input_problems(), given.kinds)
        sys.exit(int(wrong))
    if given.random or given.only:
        count = given.random or max(given.only) + 1
        sys.exit(int(at_random(count, given.seed, given.only, given.kinds, given.jobs)))
    if given.kinds or given.jobs != 1:
        parser.error("--kinds and --jobs need --random.")
    fixed(given.quick)
