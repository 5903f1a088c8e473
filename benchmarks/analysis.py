"""Sobol' indices, quantiles, probabilities and densities against independent values.

layers  the flux through six layers, whose statistics are known, and SALib's error on it
random  reported errors over true ones, on random functions of every law, smooth and not
cost    the time and memory of an analysis, against the time of its solves on 128 × 128 cells
"""

import timing  # isort: skip

import argparse
import logging
from collections import defaultdict
from importlib.util import find_spec

import numpy as np
from ridge_functions import Truth, random_ridge

from puq_hpc.analysis.analyse import analyse
from puq_hpc.analysis.records import Checks, Parameters
from puq_hpc.fields.laws import AFFINE, LOGNORMAL, PERIODIC
from puq_hpc.problem import AnalysisSpec
from puq_hpc.rules.construction import design_rule
from puq_hpc.rules.spec import RuleSpec

LEVELS = (0.001, 0.01, 0.5, 0.99, 0.9999)
CHANCES = (0.5, 1e-1, 1e-2, 1e-3, 1e-4, 1e-6)  # of the thresholds
FRESH = 20_000  # random points, at which a surrogate's true error is measured
ASKED = (
    "analysis.sobol=true",
    "analysis.density=true",
    "analysis.quantiles=[0.01, 0.5, 0.99]",
    "analysis.exceed={ integral = [0.0093] }",
)
LAYERS = 0.5 / np.arange(1, 7)
# The first-order and total indices, from a Laplace integral; then the quantiles and P(G > 1.15),
# from the Fourier series of the law of 1/G.
KNOWN = {
    "periodic": (
        np.r_[
            [0.7370817068, 0.1351611322, 0.0569871423, 0.0314790134, 0.0199791743, 0.0138118780],
            [0.7419968916, 0.1381863301, 0.0583947247, 0.0322809035, 0.0204951486, 0.0141711946],
        ],
        [0.80957252, 0.97803711, 1.12985279],
        0.00242147,
    ),
    "affine": (
        np.r_[
            [0.7251974981, 0.1415192226, 0.0602817643, 0.0334156440, 0.0212423932, 0.0146979150],
            [0.7284314447, 0.1435181418, 0.0612231618, 0.0339542852, 0.0215896822, 0.0149400282],
        ],
        [0.83631034, 0.98686072, 1.10859221],
        0.00016048,
    ),
}


def analysed(function, parameters, rule, spec, seed=0):
    values = np.array([function(rule.points(copy, range(rule.n))) for copy in range(rule.copies)])
    points = np.random.default_rng(seed).random((spec.checks, rule.dims)) - 0.5
    checks = Checks(points, {"G": function(points)})
    return analyse(spec, parameters, rule, {"G": values}, checks)["G"]


def rule_for(ridge, number):
    """Return a rule of some 250 or 1,000 points, of a kind that suits the function's laws."""
    laws, sizes = ridge.parameters.laws, ridge.parameters.sizes
    small, kind = np.random.default_rng([1, number]).integers((2, 4))
    if kind == 0:
        spec, law = RuleSpec("montecarlo", 256 if small else 1024, seed=number), AFFINE
    elif set(laws) == {PERIODIC}:
        spec, law = RuleSpec("spod" if kind == 1 else "analytic", 251 if small else 1009), PERIODIC
    elif LOGNORMAL in laws:
        spec, law = RuleSpec("product", 31 if small else 127, shifts=8, seed=number), LOGNORMAL
    else:
        spec, law = RuleSpec("interlaced", 256 if small else 1024), AFFINE
    return design_rule(spec, law, sizes, sizes).rule


def errors(number):
    """Return the analysis of a random function, and (reported, true, unit) errors of each kind.

    What the truth itself changes by on half the grid is taken off the true errors. With one
    parameter the density has poles or jumps, which the grid places only to within a cell.
    """
    ridge = random_ridge(number)
    truths = Truth(ridge, 2**17), Truth(ridge, 2**16, offset=len(ridge.slopes) == 1)
    thresholds = tuple(truths[0].quantile(1 - np.array(CHANCES)).tolist())
    spec = AnalysisSpec(True, LEVELS, {"G": thresholds}, density=True)
    found = analysed(ridge, ridge.parameters, rule_for(ridge, number), spec, number)

    def compared(values, reported, exact, unit=1.0):
        fine, coarse = map(exact, truths)
        true = np.abs(np.subtract(values, fine)) - np.abs(fine - coarse) - 1e-9 * unit
        return np.array(np.broadcast_arrays(np.array(reported, float), true.clip(0), unit))

    def column(items, key):
        return [getattr(item, key) for item in items]

    edges, sobol, deviation = np.array(found.density.edges), found.sobol, truths[0].deviation
    table = {
        "quantile/σ": compared(
            column(found.quantiles, "value"),
            column(found.quantiles, "error"),
            lambda truth: truth.quantile(LEVELS),
            deviation,
        ),
        "probability, relative": compared(
            column(found.exceedance, "probability"),
            column(found.exceedance, "error"),
            lambda truth: truth.exceedance(thresholds),
            np.array(CHANCES),
        ),
        "density·σ": compared(
            found.density.values,
            found.density.errors,
            lambda truth: -np.diff(truth.exceedance(edges)) / np.diff(edges),
            1 / deviation,
        ),
    }
    fresh = np.random.default_rng([2, number]).random((FRESH, len(ridge.slopes))) - 0.5
    misfit = np.sqrt(np.mean((found.surrogate(fresh) - ridge(fresh)) ** 2))
    table["surrogate/σ"] = np.array([[found.surrogate_error], [misfit], [deviation]])
    if sobol:
        table["index"] = compared(
            sobol.first + sobol.total,
            sobol.first_error + sobol.total_error,
            lambda truth: np.r_[truth.first, truth.total],
        )
    return ridge, found, table


def random_functions(numbers, verbose):
    pooled = defaultdict(list)
    for number in numbers:
        ridge, found, table = errors(number)
        smooth = "no" if ridge.shape in ("kink", "jump") else "yes"
        for kind, rows in table.items():
            pooled[kind, smooth].append(rows[:, ~np.isnan(rows[0])])
        if verbose:
            worst = " ".join(f"{np.nanmax(t / r):7.2g}" for r, t, _ in table.values())
            what = f"{ridge.family}, {ridge.shape}, {len(ridge.slopes)}"
            print(f"{number:3} {what:24} {found.method:9} {found.surrogate_error:8.1e} {worst}")

    def row(kind, smooth):
        reported, true, unit = np.hstack(pooled[kind, smooth])
        ratio = true / reported
        figures = ratio.max(), np.median(ratio), np.median(reported / unit)
        return (
            kind,
            smooth,
            len(ratio),
            f"{np.mean(ratio <= 1):.1%}",
            *map("{:.2g}".format, figures),
        )

    header = "error of", "smooth", "numbers", "covered", "true/reported, largest", "median"
    timing.print_table((*header, "median reported"), (row(*key) for key in sorted(pooled)))


def flux(law):
    """Return the outflow through six equal layers, with a_j = 1 + t_j/(2j) and |t_j| ≤ 1."""
    return lambda y: 1 / np.mean(1 / (1 + LAYERS * law.theta(y) / law.amplitude), axis=1)


def salib_error(function, exact, seed):
    """Return the largest error in SALib's indices from 1,024 solves."""
    from SALib.analyze.sobol import analyze
    from SALib.sample.sobol import sample

    problem = {"num_vars": 6, "names": list("abcdef"), "bounds": [[-0.5, 0.5]] * 6}
    values = function(sample(problem, 128, calc_second_order=False, seed=seed))
    found = analyze(problem, values, calc_second_order=False, num_resamples=2, seed=seed)
    return np.abs(np.r_[found["S1"], found["ST"]] - exact).max()


def layers():
    def row(law, rule):
        indices, quantiles, chance = KNOWN[law.name]
        found = analysed(
            flux(law),
            Parameters(tuple("abcdef"), (law,) * 6, LAYERS),
            design_rule(rule, law, LAYERS, LAYERS).rule,
            AnalysisSpec(True, (0.01, 0.5, 0.99), {"G": (1.15,)}),
        )
        sobol, (rare,) = found.sobol, found.exceedance
        values, reported = np.transpose([(q.value, q.error) for q in found.quantiles])
        true = np.abs(np.array(sobol.first + sobol.total) - indices).max()
        pairs = (
            (true, max(sobol.first_error + sobol.total_error)),
            (np.abs(values - quantiles).max(), reported.max()),
            (abs(rare.probability / chance - 1), rare.error / chance),
        )
        rival = "not installed"
        if find_spec("SALib"):
            error = np.median([salib_error(flux(law), indices, seed) for seed in range(1, 6)])
            rival = f"{error:.1e}, {error / true:.0e} times ours"
        return law.name, rule.points, *(f"{a:.1e} ({b:.1e})" for a, b in pairs), rival

    print("True errors, and in brackets the reported ones. SALib's is the median of five seeds.\n")
    rules = {PERIODIC: RuleSpec("analytic", 1009), AFFINE: RuleSpec("interlaced", 1024)}
    header = "model", "solves", "indices", "quantiles", "P(G > 1.15), relative", "SALib's indices"
    timing.print_table(header, (row(*pair) for pair in rules.items()))


def cost(quick):
    def row(points, terms):
        settings = [f"rule.points={points}", f"field.terms={terms}", "rule.kind=analytic"]
        settings += [f"domain.cells={16 if quick else 128}", *ASKED]
        _, megabytes, result = timing.run_paper("analysis", *settings)
        seconds = (f"{result['timings'][key]:.1f}" for key in ("sampling", "analysis"))
        return points, terms, *seconds, f"{megabytes:.0f}"

    sizes = [(251, 100)] if quick else [(100_003, 100), (4001, 1000), (1009, 1000)]
    header = "points", "terms", "solves, s", "analysis of two quantities, s", "peak MB"
    timing.print_table(header, (row(*size) for size in sizes))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("part", choices=("layers", "random", "cost"))
    parser.add_argument("--quick", action="store_true", help="three functions, or one small run")
    parser.add_argument("--each", action="store_true", help="show each function's worst ratios")
    parser.add_argument("--first", type=int, default=0, help="the first random function's seed")
    arguments = parser.parse_args()
    logging.disable()
    if arguments.part == "layers":
        layers()
    elif arguments.part == "random":
        seeds = range(arguments.first, arguments.first + 50)
        random_functions(seeds[1::17] if arguments.quick else seeds, arguments.each)
    else:
        cost(arguments.quick)
