"""Cost against tolerance on the paper's problem: `--tol`, one mesh with SPOD, and Monte Carlo.

The single mesh has the best settings for the known answer, and is run up to 256 × 256 cells.
Beyond that, and for Monte Carlo throughout, the cost is extrapolated.
"""

import argparse
import logging
import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from hand_picked import Picker, timed
from known_problems import FOLDER, PAPER, PAPER_LIMIT

import puq_hpc


def monte_carlo(picker, pick, allowed, deviation):
    """Return the modelled seconds at which two standard errors fit beside the mesh error."""
    works = []
    for mesh in map(picker.mesh, range(pick.refinements, pick.refinements + 3)):
        points = ((2 * deviation / (allowed - np.abs(mesh.error))) ** 2).max()
        works.append(mesh.work(pick.terms, points))
    return min(works)


def draw(rows, path):
    from matplotlib.figure import Figure

    tolerance, seconds, work, single_seconds, single, random = np.array(rows, float).T
    figure = Figure(figsize=(6.4, 4.2), layout="constrained")
    axes, ran = figure.subplots(), ~np.isnan(single_seconds)
    axes.loglog(tolerance, random, ":", color="C3", label="Monte Carlo, one mesh (extrapolated)")
    label = "SPOD, one mesh, best settings (dashed: extrapolated)"
    axes.loglog(tolerance[ran], single[ran], color="C1", label=label)
    axes.loglog(tolerance, single, "--", color="C1")
    axes.loglog(tolerance, work, color="C0", label="puq run --tol")
    axes.loglog(tolerance, single_seconds, "s", color="C1")
    axes.loglog(tolerance, seconds, "o", color="C0")
    axes.set(xlabel="relative tolerance", ylabel="seconds on one core")
    axes.set_title("Lines: modelled work. Markers: measured CPU time.", fontsize=10)
    axes.invert_xaxis()
    axes.grid(alpha=0.3)
    axes.legend(fontsize=9)
    figure.savefig(path, dpi=130)


def main(tolerances, path):
    answer, rows = np.array(PAPER_LIMIT), []
    print("| tolerance | `--tol`: finest mesh | true error | CPU s | work s ", end="")
    print("| one mesh, SPOD: mesh, terms, points | CPU s | work s | Monte Carlo: work s |")
    print("| --- " * 9 + "|")
    with Picker(PAPER, answer, "spod") as picker:
        for tolerance in tolerances:
            result, seconds = timed(puq_hpc.run, PAPER, tol=tolerance)
            found, work = result.quantities.values(), result.details["tolerance"]["work"]
            error = np.abs([q.mean for q in found] / answer - 1).max()
            pick = picker.pick(tolerance * answer)
            deviation = np.sqrt([q.variance for q in found])
            random = monte_carlo(picker, pick, tolerance * answer, deviation)
            rows.append((tolerance, seconds, work, pick.seconds, pick.work, random))
            print(
                f"| {tolerance:.0e} | {16 * 2 ** result.details['levels'][-1]['refinements']}² "
                f"| {error:.1e} | {seconds:.2f} | {work:.2f} "
                f"| {16 * 2**pick.refinements}², {pick.terms}, {pick.points} "
                f"| {'extrapolated' if pick.seconds is None else f'{pick.seconds:.2f}'} "
                f"| {pick.work:.3g} | {random:.1e} (extrapolated) |",
                flush=True,
            )
    draw(rows, path)
    print(f"\nThe plot is {path}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="the two loosest tolerances only")
    parser.add_argument("--plot", default=FOLDER / "tolerance-cost.png", help="where it goes")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    FOLDER.mkdir(parents=True, exist_ok=True)
    main(10.0 ** -np.arange(3, 5 if arguments.quick else 8), arguments.plot)
