"""The default rule against scrambled Sobol' points and Monte Carlo, on random fields.

The true moments come from 2^17 scrambled Sobol' points (or 64 times the rule's, if that is more).
Sobol's error is the root mean square over 16 scramblings, with the nearest power of two points.
Monte Carlo's is σ/√N. Then the default is held against `analytic` on the paper's problem.
"""

import argparse
import time
from collections import Counter
from functools import partial

import numpy as np
from random_fields import field
from rules import CASE, PRIMES
from scipy.stats import qmc

from puq_hpc.case.load import load_case
from puq_hpc.parallel.startup import run_job
from puq_hpc.rules.construction import design_rule
from puq_hpc.rules.spec import RuleSpec

MOMENTS = ("mean", "variance", "kurtosis")
SCRAMBLINGS = 16
ROUNDING = 1e-13


def moments(values):
    squares = (values - values.mean()) ** 2
    return np.array([values.mean(), squares.mean(), np.mean(squares**2) / squares.mean() ** 2])


def sobol(problem, n, copies, random):
    """Return the moments from that many scramblings of n points, taken together."""
    values, block = [], min(n, 2048)
    for _ in range(copies):
        engine = qmc.Sobol(len(problem.bounds.b), bits=52, seed=random)
        values += [problem.values(engine.random(block) - 0.5) for _ in range(n // block)]
    return moments(np.concatenate(values))


def measure(problem, arguments, random):
    """Return the rule's details, its errors over Sobol's and its mean's over Monte Carlo's."""
    bounds = problem.bounds
    n = arguments.points or (1009 if bounds.law.periodic else 1024)
    began = time.process_time()
    spec = RuleSpec("auto", n, shifts=arguments.shifts)
    design = design_rule(spec, bounds.law, bounds.b, bounds.beta)
    seconds, rule, power = time.process_time() - began, design.rule, 2 ** round(np.log2(n))
    values = np.concatenate([problem.values(rule.points(k, range(n))) for k in range(rule.copies)])
    truth = sobol(problem, max(2**17, 64 * power), 1, random)
    rivals = [sobol(problem, power, rule.copies, random) - truth for _ in range(SCRAMBLINGS)]
    errors = np.abs(moments(values) - truth)
    rival = np.maximum(np.sqrt(np.mean(np.square(rivals), axis=0)), ROUNDING * np.abs(truth))
    return design.details.to_json(), [
        *errors / rival,
        errors[0] / np.sqrt(truth[1] / len(values)),
        seconds,
    ]


def random_fields(arguments):
    rows, kinds, stalled = [], Counter(), 0
    for number in range(arguments.fields):
        with field(arguments.seed, number) as problem:
            details, row = measure(problem, arguments, np.random.default_rng(number))
        rows.append(row)
        kinds[details["chosen"].partition(",")[0]] += 1
        stalled += details["stalled"]
        if max(row[:3]) > 3 or row[3] > 1:
            print(f"Missed: field {number}, {problem.name}: {np.round(row[:4], 2)}")
    table = np.array(rows)
    print("| error over Sobol's | median | largest | within 3 |\n| --- | ---: | ---: | ---: |")
    for name, ratios in zip(MOMENTS, table.T, strict=False):
        print(f"| {name} | {np.median(ratios):.2g} | {ratios.max():.2g} | {np.sum(ratios <= 3)} |")
    print(f"\nAll three within 3: {np.sum(table[:, :3].max(axis=1) <= 3)} of {len(table)}.")
    print(f"The mean's error is at most {table[:, 3].max():.2g} of Monte Carlo's.")
    print(f"Chosen: {dict(kinds.most_common())}; reported as stalled: {stalled}.")
    print(f"Choosing and building took a median of {np.median(table[:, 4]):.2g} CPU seconds.")


def paper(primes, world):
    from puq_hpc.parallel.communicators import make_communicators
    from puq_hpc.pipeline.loading import load_inputs, open_model
    from puq_hpc.pipeline.run import integrate

    case = load_case(CASE, ["domain.cells=16", "solver.tolerance=1e-14"])
    with make_communicators(world) as comms, open_model(load_inputs(case, comms)) as model:

        def run(kind, n):
            result = integrate(model, RuleSpec(kind, n), comms)
            return result.design.details.to_json(), np.array(
                [q.mean for q in result.quantities.values()]
            )

        _, exact = run("analytic", 16007)
        print("\n| the paper's problem, n | chosen | its error | that of analytic |")
        print("| ---: | --- | ---: | ---: |")
        for n in primes:
            (details, own), (_, analytic) = run("auto", n), run("analytic", n)
            errors = " | ".join(f"{np.abs(m / exact - 1).max():.1e}" for m in (own, analytic))
            print(f"| {n} | {details['chosen'].partition(',')[0]} | {errors} |")


def work(arguments, world):
    if arguments.fields:
        random_fields(arguments)
    paper(PRIMES, world)
    return 0


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=2, help="of the fields; 0 served for tuning")
    parser.add_argument("--fields", type=int, default=100)
    parser.add_argument("--points", type=int, help="default: as in a case, 1009 or 1024")
    parser.add_argument("--shifts", type=int, default=0)
    raise SystemExit(run_job(partial(work, parser.parse_args())))
