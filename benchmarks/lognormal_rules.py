"""The rules of the logarithmic models, on the flow cell with 16 × 16 cells.

u is 1 on the left and 0 on the right, and K is the outflow. log a has a Matérn covariance of
smoothness 1.5 and length 0.3, with 100 terms; for the orders, the modes 2 j⁻² sin(jπx₁) sin(jπx₂).
"""

import argparse
import math
from contextlib import contextmanager
from dataclasses import replace

from mpi4py import MPI

import numpy as np
from scipy import stats

from puq_hpc.analysis.moments import statistics
from puq_hpc.case.load import load_case
from puq_hpc.parallel.communicators import make_communicators
from puq_hpc.pipeline.extreme_samples import first_doubtful
from puq_hpc.pipeline.loading import load_inputs, open_model
from puq_hpc.pipeline.model import in_batches
from puq_hpc.rules.construction import design_rule
from puq_hpc.rules.points.sizes import next_prime

MATERN = {"covariance": "matern", "smoothness": 1.5, "length": 0.3}
FAST = {"modes": "2 * j^-2 * sin(j*pi*x1) * sin(j*pi*x2)"}
SHIFTS = 8


class FlowCell:
    """K as a function of the parameters, and the default rules for it."""

    def __init__(self, case, model):
        self.case, self.model = case, model

    def solve(self, y):
        return in_batches(self.model, y).values[:, 0]

    def rule(self, points, shifts):
        spec = replace(self.case.rule, points=points, shifts=shifts)
        return design_rule(spec, *self.model.sizes).rule

    def samples(self, rule):
        return np.array([self.solve(rule.points(k, range(rule.n))) for k in range(rule.copies)])


@contextmanager
def flow_cell(model, field, tolerance=1e-6):
    sides = [{"tags": "left", "value": 1}, {"tags": "right", "value": 0}]
    tables = {
        "domain": {"shape": "square", "cells": 16},
        "field": {"model": model, "median": 1, "terms": 100, **field},
        "pde": {"dirichlet": sides},
        "quantities": {"K": {"flux": "right"}},
        "solver": {"tolerance": tolerance},
    }
    case = load_case(tables)
    with make_communicators(MPI.COMM_SELF) as comms, open_model(load_inputs(case, comms)) as opened:
        yield FlowCell(case, opened)


def row(*cells):
    print("|", " | ".join(cells), "|", flush=True)


def heading(*cells):
    print()
    row(*cells)
    row(*["---"] * len(cells))


def rivals(n, repeats):
    """Print the scatter over randomisations; Monte Carlo's follows from the moments."""
    with flow_cell("lognormal", MATERN | {"variance": 1}) as cell:
        lattice = cell.samples(cell.rule(n, repeats))
        nets = (stats.qmc.Sobol(100, seed=seed).random(n) - 0.5 for seed in range(repeats))
        sobol = np.array([cell.solve(y) for y in nets])
    found = statistics(np.vstack([lattice, sobol]))
    errors = {
        name: np.array([k.mean(1).std(ddof=1) / found.mean, k.var(1).std(ddof=1) / found.variance])
        for name, k in (("the default", lattice), ("scrambled Sobol'", sobol))
    }
    errors["Monte Carlo"] = np.sqrt([found.variance / found.mean**2, found.kurtosis - 1]) / n**0.5
    heading(f"{n} points, {repeats} times", "E K", "over the default", "Var K", "over the default")
    for name, pair in errors.items():
        ratios = pair / errors["the default"]
        row(name, f"{pair[0]:.1e}", f"{ratios[0]:.2f}", f"{pair[1]:.1e}", f"{ratios[1]:.2f}")


def coverage(n, seeds):
    """Print how often Student's 95% interval holds the value of all seeds; return those."""
    errors = {"mean": "standard"} | {key: key for key in ("variance", "skewness", "kurtosis")}
    factor, pooled = stats.t.ppf(0.975, SHIFTS - 1), {}
    heading(f"{seeds} seeds, {SHIFTS} × {n} points", *errors, "error in E K")
    for variance in (1, 3):
        with flow_cell("lognormal", MATERN | {"variance": variance}) as cell:
            rule = cell.rule(n, SHIFTS)
            runs = [cell.samples(replace(rule, seed=seed)) for seed in range(1000, 1000 + seeds)]
        exact = pooled[variance] = statistics(np.vstack(runs))
        found = [statistics(values) for values in runs]
        shares = [
            np.mean(
                [
                    abs(getattr(q, key) - getattr(exact, key)) <= factor * getattr(q, f"{of}_error")
                    for q in found
                ]
            )
            for key, of in errors.items()
        ]
        scatter = exact.standard_error * math.sqrt(seeds) / exact.mean
        row(f"log-variance {variance}", *(f"{share:.1%}" for share in shares), f"{scatter:.1e}")
        doubts = [first_doubtful(values) for values in runs]
        warned = np.cumsum([doubts.count(key) for key in errors]) / seeds
        row("warned of", *(f"{share:.1%}" for share in warned), "")
    return pooled


def differences(normal, n):
    """Print each model's moments with their standard errors, beside the lognormal's."""
    heading("log-variance", "model", "E K", "difference", "Var K", "difference")
    for variance, base in normal.items():
        found = {"lognormal": base}
        for model in ("logperiodic", "loguniform"):
            with flow_cell(model, MATERN | {"variance": variance}) as cell:
                found[model] = statistics(cell.samples(cell.rule(n, SHIFTS)))
        for model, q in found.items():
            mean = f"{q.mean:.4f} ± {q.standard_error:.0e}", f"{q.mean / base.mean - 1:+.2%}"
            spread = f"{q.variance:.4f} ± {q.variance_error:.0e}"
            row(str(variance), model, *mean, spread, f"{q.variance / base.variance - 1:+.1%}")


def orders(top):
    """Print the default rules' relative errors in E K; the lognormal's is that of one shift."""
    sizes = [2**m for m in range(6, top + 1)]
    heading("modes like j⁻²", *(f"n ≈ {n}" for n in sizes), "order")
    for model in ("logperiodic", "loguniform", "lognormal"):
        points = [next_prime(n) if model == "logperiodic" else n for n in (*sizes, 8 * sizes[-1])]
        with flow_cell(model, FAST, 1e-12) as cell:
            if model == "lognormal":
                means = [cell.samples(cell.rule(n, SHIFTS)).mean(axis=1) for n in points[:-1]]
                errors = [found.std(ddof=1) / found.mean() for found in means]
            else:
                *means, exact = (cell.samples(cell.rule(n, 0)).mean() for n in points)
                errors = np.abs(np.array(means) / exact - 1)
        order = -np.polyfit(np.log(points[:-1]), np.log(errors), 1)[0]
        row(model, *(f"{error:.0e}" for error in errors), f"{order:.2f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    quick = parser.parse_args().quick
    n = 256 if quick else 4096
    rivals(n, 8 if quick else 64)
    orders(8 if quick else 13)
    differences(coverage(n // SHIFTS, 10 if quick else 200), n)


if __name__ == "__main__":
    main()
