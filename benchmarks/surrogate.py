"""The surrogate of ∫u in the paper's problem: its error, its cost, and OpenTURNS's sparse chaos.

An error is ‖surrogate − G‖/‖G‖ on 500 fresh random points. Times are CPU seconds on one thread.
OpenTURNS gets its best case: random points, arcsine inputs, and the 2n leading terms for the modes'
sizes, among which LARS chooses by corrected leave-one-out. It is left out if it is not installed.
"""

import argparse
import time
import tracemalloc
from contextlib import contextmanager
from functools import partial
from importlib.util import find_spec

import numpy as np
from threadpoolctl import threadpool_limits
from timing import PAPER, print_table

from puq_hpc.analysis.surrogate import fit
from puq_hpc.case.load import load_case
from puq_hpc.parallel.startup import run_job
from puq_hpc.rules.construction import design_rule
from puq_hpc.rules.spec import RuleSpec

FRESH, BLOCK = 500, 4096


def timed(function, *arguments):
    began = time.process_time()
    return function(*arguments), time.process_time() - began


@contextmanager
def paper(world, *settings):
    """Yield the sizes of the modes, the function y → ∫u, and fresh points with their values."""
    from puq_hpc.parallel.communicators import make_communicators
    from puq_hpc.pipeline.loading import load_inputs, open_model
    from puq_hpc.pipeline.model import in_batches

    case = load_case(PAPER, settings)
    with make_communicators(world) as comms, open_model(load_inputs(case, comms)) as model:

        def solve(y):
            return in_batches(model, y).values[:, :1]

        y = np.random.default_rng(1).random((FRESH, model.terms)) - 0.5
        yield model.sizes, solve, (y, solve(y)[:, 0])


def distance(found, true):
    return f"{np.linalg.norm(found - true) / np.linalg.norm(true):.1e}"


def ours(sizes, solve, fresh, kind, n):
    """Return the error, the seconds of the fit and of the solves, and the fit's peak MB."""
    rule = design_rule(RuleSpec(kind, n), sizes.law, sizes.b, sizes.beta).rule
    blocks = (range(n)[start : start + BLOCK] for start in range(0, n, BLOCK))
    values, solving = timed(lambda: np.vstack([solve(rule.points(0, part)) for part in blocks]))
    fitting = partial(fit, rule, values, [sizes.law] * rule.dims, sizes.beta)
    (surrogate,), seconds = timed(fitting)
    tracemalloc.start()  # it slows the fit, which is therefore made twice
    fitting()
    megabytes = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    error = distance(surrogate(fresh[0]), fresh[1])
    return error, f"{seconds:.2f}", f"{solving:.2f}", f"{megabytes:.0f}"


def sparse_chaos(sizes, solve, fresh, n):
    """Return OpenTURNS's error and seconds."""
    import openturns as ot

    ot.TBB.Disable()
    dims = len(sizes.beta)
    y = np.random.default_rng(2).random((n, dims)) - 0.5
    order = ot.HyperbolicAnisotropicEnumerateFunction(-np.log(sizes.beta / 2), 1.0)
    basis = ot.OrthogonalProductPolynomialFactory([ot.ChebychevFactory()] * dims, order)
    selection = ot.LeastSquaresMetaModelSelectionFactory(ot.LARS(), ot.CorrectedLeaveOneOut())
    chaos = ot.FunctionalChaosAlgorithm(
        np.sin(2 * np.pi * y),
        solve(y),
        basis.getMeasure(),
        ot.FixedStrategy(basis, 2 * n),
        ot.LeastSquaresStrategy(selection),
    )
    _, seconds = timed(chaos.run)
    found = np.ravel(chaos.getResult().getMetaModel()(np.sin(2 * np.pi * fresh[0])))
    return distance(found, fresh[1]), f"{seconds:.2f}"


def rows(world, quick):
    few = 127 if quick else 503
    with paper(world, "domain.cells=32") as problem:
        if find_spec("openturns"):
            yield "OpenTURNS", 32, 100, few, *sparse_chaos(*problem, few), "", ""
        runs = [("auto", few), ("montecarlo", few), ("auto", 1009), ("spod", 1009)]
        for kind, n in runs:
            yield kind, 32, 100, n, *ours(*problem, kind, n)
    if quick:
        return
    for terms, counts in (100, (1009, 100003)), (1000, (1009,)):
        with paper(world, "domain.cells=128", f"field.terms={terms}") as problem:
            for n in counts:
                yield "auto", 128, terms, n, *ours(*problem, "auto", n)


def work(arguments, world):
    header = "rule", "cells", "terms", "solves", "error", "fit, s", "solves, s", "fit, MB"
    with threadpool_limits(1):
        print_table(header, rows(world, arguments.quick))
    return 0


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="32 cells only")
    raise SystemExit(run_job(partial(work, parser.parse_args())))
