"""How much less error the analytic lattice has than other rules, on the paper's problem.

Every rule is measured against an analytic lattice of 16007 points. A gain is the geometric mean of
the ratio of errors, over the paper's primes from 17 to 4001. Scrambled Sobol' points and the
off-the-shelf lattice take the nearest powers of two. That lattice is Kuo's, QMCPy's default,
unshifted; it was made for 1024 points or more. Nothing here depends on the machine's load.
"""

import argparse
import tempfile
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from scipy.stats import qmc

from puq_hpc.case.load import load_case
from puq_hpc.parallel.startup import run_job
from puq_hpc.rules.spec import RuleSpec

CASE = Path(__file__).resolve().parent.parent / "examples" / "paper.toml"
PRIMES = [17, 31, 67, 127, 257, 503, 1009, 2003, 4001]
SCALES = (0.5, 0.25, 0.1)
COPIES = 4  # of each random rule; its error is the root mean square of theirs
ROUNDING = 1e-15  # a smaller relative error counts as this


def shelf_vector():
    """Return QMCPy's default generating vector, from the package's own file."""
    package = Path(find_spec("qmcpy").origin).parent
    return np.load(next(package.rglob("kuo.lattice-33002-1024-1048576.9125.npy")))


def errors_of(model, comms, primes, folder):
    """Return each rule's relative errors, of shape (sizes, quantities), on rank 0."""
    from puq_hpc.parallel.collective import on_root
    from puq_hpc.pipeline.run import integrate

    def means(spec):
        samples = integrate(model, spec, comms).samples or {}
        return np.array([values.mean(axis=1) for values in samples.values()]).T

    def sobol(n):
        def mean(seed):
            y = qmc.Sobol(model.terms, seed=seed).random(n) - 0.5
            batches = np.split(y, range(model.batch, n, model.batch))
            return np.vstack([model.evaluate(batch).values for batch in batches]).mean(axis=0)

        return np.array(on_root(comms.world, lambda: [mean(seed) for seed in range(COPIES)]))

    def shelf(n):
        path, z = Path(folder) / f"shelf-{n}.txt", shelf_vector()[: model.terms] % n
        path.write_text("\n".join(map(str, ["# lattice", model.terms, n, *z])))
        return means(RuleSpec("file", n, file=path))

    def built(kind, n, **options):
        return means(RuleSpec(kind, n, **options))

    powers = [2 ** round(np.log2(n)) for n in primes]
    rules = {
        "analytic": (partial(built, "analytic"), primes),
        "spod": (partial(built, "spod"), primes),
        **{f"spod × {s}": (partial(built, "spod", scale=s), primes) for s in SCALES},
        "off the shelf": (shelf, powers),
        "Sobol'": (sobol, powers),
        "Monte Carlo": (partial(built, "montecarlo", shifts=COPIES), primes),
    }
    exact = built("analytic", 16007 if primes[-1] > 257 else 4001)
    found = {name: [rule(n) for n in sizes] for name, (rule, sizes) in rules.items()}
    if not comms.is_root:
        return None
    return {
        name: np.maximum([np.sqrt(((m / exact - 1) ** 2).mean(axis=0)) for m in row], ROUNDING)
        for name, row in found.items()
    }


def tables(errors, primes, names):
    """Return the errors of the first quantity, and the gains for each, as Markdown."""
    lines = [f"| n | {' | '.join(errors)} |", "| ---: " * (len(errors) + 1) + "|"]
    for i, n in enumerate(primes):
        lines.append(f"| {n} | {' | '.join(f'{e[i, 0]:.1e}' for e in errors.values())} |")
    scaled = np.array([errors[f"spod × {s}"] for s in SCALES])
    rivals = {name: e for name, e in errors.items() if name != "analytic"}
    rivals["spod, the best scale at each n"] = scaled.min(axis=0)
    lines += ["", f"| gain of analytic over | {' | '.join(names)} | both |"]
    lines.append("| --- " + "| ---: " * (len(names) + 1) + "|")
    for name, e in rivals.items():
        logs = np.log(e / errors["analytic"])
        gains = np.exp([*logs.mean(axis=0), logs.mean()])
        lines.append(f"| {name} | {' | '.join(f'{float(f"{g:.2g}"):,.10g}' for g in gains)} |")
    return "\n".join(lines)


def work(arguments, world):
    from puq_hpc.parallel.communicators import make_communicators
    from puq_hpc.pipeline.loading import load_inputs, open_model

    primes = PRIMES[:4] if arguments.quick else PRIMES
    settings = [f"domain.cells={arguments.cells}", "solver.tolerance=1e-14", *arguments.set]
    with (
        make_communicators(world) as comms,
        open_model(load_inputs(load_case(CASE, settings), comms)) as model,
        tempfile.TemporaryDirectory() as folder,
    ):
        if errors := errors_of(model, comms, primes, folder):
            print(f"Relative error of E[{model.names[0]}], with {', '.join(settings)}:\n")
            print(tables(errors, primes, model.names))
    return 0


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=32, help="a side; the paper has 128")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    parser.add_argument("--quick", action="store_true", help="stop at 127 points")
    raise SystemExit(run_job(partial(work, parser.parse_args())))
