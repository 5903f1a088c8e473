"""Redraw every figure of Kaarnioja, Kuo and Sloan's paper, with `puq study` and `puq field`.

The full form makes 3.6 million solves. Stop it at any time: the same command resumes.
"""

import argparse
import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
PRIMES = [17, 31, 67, 127, 257, 503, 1009, 2003, 4001, 8009, 16007, 32003, 64007, 128021]
BETAS = (2, 4)
RULES = ("spod", "analytic", "interlaced")


def studies(beta, quick):
    """Yield the name and the arguments of each study at one decay rate."""
    cells = 32 if quick else 128
    common = [f"constants.beta={beta}", f"domain.cells={cells}", "solver.tolerance=1e-14"]

    def words(study, settings, values, reference):
        sets = [word for setting in (*common, *settings) for word in ("--set", setting)]
        listed = ["--values", ",".join(map(str, values)), "--reference", str(reference)]
        return ["study", study, ROOT / "examples/paper.toml", *sets, *listed]

    for kind in RULES:
        # The analytic lattice is at rounding level by n = 16007, so its curves end there.
        sizes = PRIMES[: 9 if quick else 12 if kind == "analytic" else None]
        settings = [f"rule.kind={kind}", f"rule.alpha={beta}"]
        if kind == "interlaced":
            sizes = [2**m for m in range(4, 13 if quick else 18)]
            settings = [*settings, "field.model=affine", "rule.points=16"]
        arguments = words("points", settings, sizes[:-1], f"{kind}:{sizes[-1]}")
        yield f"{kind}-beta{beta}", [*arguments, "--vary", "constants.c=1,0.5,0.1"]
    analytic = ["rule.kind=analytic", f"rule.points={1009 if quick else 4001}"]
    yield f"terms-beta{beta}", words("terms", analytic, [1, 2, 4, 8, 16, 32], 100)
    analytic = ["rule.kind=analytic", "rule.points=127", "output.fields=true"]
    meshes = [8, 16, 32, 64, 128][: 3 if quick else None]
    yield f"mesh-beta{beta}", words("mesh", analytic, meshes, 2 * cells)


def jobs(quick):
    """Yield the name and the arguments of every command."""
    for beta in BETAS:
        yield from studies(beta, quick)
    yield "field", ["field", ROOT / "examples/wiener.toml"]
    sets = ["--set", f"domain.cells={32 if quick else 128}", "--set", "rule.shifts=8"]
    sets += ["--set", "rule.kind=montecarlo", "--values", ",".join(map(str, PRIMES[:9]))]
    case = ROOT / "examples/paper.toml"
    yield "montecarlo", ["study", "points", case, *sets, "--reference", "1009"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="32 cells, and references of 4001")
    parser.add_argument("--ranks", type=int, default=min(len(os.sched_getaffinity(0)), 8))
    parser.add_argument("--draw", action="store_true", help="only redraw from stored studies")
    parser.add_argument("--publish", action="store_true", help="refresh docs/paper.md too")
    parser.add_argument("--out", type=Path, help="default: results/paper or results/paper-quick")
    arguments = parser.parse_args()
    out = arguments.out or ROOT / "results" / ("paper-quick" if arguments.quick else "paper")
    launcher = []
    if arguments.ranks > 1:
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ.get('PATH', '')}"
        launcher = [shutil.which("mpiexec", path=path) or "mpiexec", "-n", str(arguments.ranks)]
    for name, words in () if arguments.draw else jobs(arguments.quick):
        print(f"{name} ...", file=sys.stderr, flush=True)
        command = [*launcher, sys.executable, "-m", "puq_hpc", *words, "--out", out / name]
        if status := subprocess.run(command, stdout=subprocess.DEVNULL).returncode:
            return status

    from paper_figures import publish, report

    tables = report(out, BETAS)
    print(*tables.values(), sep="\n\n")
    if arguments.publish:
        publish(out, tables, ROOT / "docs")
    print(f"\nThe figures are in {out / 'figures'}.")
    return 0


if __name__ == "__main__":
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        sys.exit(75)
