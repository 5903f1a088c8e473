"""Strong and weak scaling, the cost of checkpoints, and a model for 10 to 10,000 ranks.

python benchmarks/scaling.py [--quick]      measure here, with scripts/slurm/scaling.sbatch
python benchmarks/scaling.py --results DIR  tabulate and plot what that script left on a cluster
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import scaling_model
from matplotlib.figure import Figure

from puq_hpc.parallel.launchers import mpiexec
from puq_hpc.sampling import exact_sums
from puq_hpc.sampling.storage.checkpoint import Checkpoint

ROOT = Path(__file__).parent.parent
OUT = ROOT / "results" / "scaling"
INTERVAL = 60.0  # the default of output.checkpoint


def table(title: str, header: str, rows: list[list[str]]) -> None:
    print(f"\n{title}\n\n| {header} |\n" + "| --- " * len(rows[0]) + "|")
    for row in rows:
        print("|", " | ".join(row), "|")


def measure(quick: bool) -> None:
    """Run the paper's problem through the batch script, on up to as many ranks as cores."""
    cores = len(os.sched_getaffinity(0))
    counts = [2**k for k in range(max(2, cores.bit_length()))]
    env = {
        **os.environ,
        "PUQ": str(Path(sys.executable).with_name("puq")),
        "PUQ_LAUNCHER": mpiexec(),
        "PUQ_RANKS": " ".join(map(str, counts)),
    }
    for mode, points in (("strong", 503 if quick else 8009), ("weak", 127 if quick else 4001)):
        script = ["bash", ROOT / "scripts/slurm/scaling.sbatch", mode, ROOT / "examples/paper.toml"]
        words = [*script, OUT, f"--set=rule.points={points}"]
        repeats: dict[Path, list[str]] = {}
        for _ in range(1 if quick else 5):  # a shared machine's speed drifts: keep the median runs
            done = subprocess.run(words, env=env, capture_output=True, text=True)
            if done.returncode:
                raise SystemExit(done.stderr)
            for path in OUT.glob(f"{mode}-*/result.json"):
                repeats.setdefault(path, []).append(path.read_text())
        for path, texts in repeats.items():
            texts.sort(key=lambda text: json.loads(text)["timings"]["sampling"])
            path.write_text(texts[len(texts) // 2])


def report(folder: Path) -> float:
    """Print and plot the runs in `folder`; return the core-seconds of a solve on fewest ranks."""
    figure, solve = Figure(figsize=(5, 3.6), layout="constrained"), None
    axes = figure.subplots()
    for mode in ("strong", "weak"):
        runs = [json.loads(path.read_text()) for path in folder.glob(f"{mode}-*/result.json")]
        if not runs:
            continue
        runs.sort(key=lambda run: run["ranks"])
        costs = [run["ranks"] * run["timings"]["sampling"] / run["solves"] for run in runs]
        solve, efficiencies = solve or costs[0], [costs[0] / cost for cost in costs]
        rows = [
            [str(run["ranks"]), f"{run['solves']:,}"]
            + [f"{run['timings'][key]:.2f}" for key in ("setup", "rule", "sampling")]
            + [f"{efficiency:.3f}"]
            for run, efficiency in zip(runs, efficiencies, strict=True)
        ]
        header = "ranks | solves | set-up (s) | rule (s) | sampling (s) | efficiency of sampling"
        table(f"{mode.capitalize()} scaling, measured", header, rows)
        ranks = [run["ranks"] for run in runs]
        axes.plot(ranks, efficiencies, "o-", label=mode)
        axes.set_xscale("log")
        axes.set_xticks(ranks, map(str, ranks))
    if solve is None:
        raise SystemExit(f"{folder}: holds no strong-*/result.json or weak-*/result.json")
    axes.minorticks_off()
    axes.set(xlabel="ranks", ylabel="efficiency of sampling", ylim=(0, 1.1), title="Measured")
    axes.legend()
    figure.savefig(folder / "measured.png", dpi=150)
    return solve


def checkpoints(solve: float, quick: bool) -> None:
    """Time real saves, with the disk's flush, each of the values that one interval brings."""
    rows, rng, shrink = [], np.random.default_rng(0), 50 if quick else 1
    for ranks, stored, nodes in ((2, 0, 0), (2, 0, 16641), (20, 10**7, 0), (2, 0, 10**6)):
        new = rng.random((max(1, int(ranks * INTERVAL / solve / 16 / shrink)), 33))
        total = exact_sums.zero((2, nodes // shrink)) if nodes else None
        if total:
            total.add(rng.normal(size=total.top.shape))
        with tempfile.TemporaryDirectory(dir=OUT) as folder:
            checkpoint = Checkpoint(Path(folder), "rule", 16)
            checkpoint.save([rng.random((1 + stored // 32 // shrink, 33))], total)
            start = time.perf_counter()
            for _ in range(3):
                checkpoint.save([new], total)
            seconds = (time.perf_counter() - start) / 3
        counts = (stored // shrink, 32 * len(new), 2 * (nodes // shrink))
        rows.append([*(f"{n:,}" for n in counts), f"{seconds:.3f}", f"{seconds / INTERVAL:.3%}"])
    header = f"values stored | new values | field sums | a save (s) | share of {INTERVAL:.0f} s"
    table("Checkpoints, measured", header, rows)

    total, terms = exact_sums.zero((2, 16641)), rng.normal(size=(2, 16641))
    adding = scaling_model.least(lambda: total.add(terms), 100)
    print(f"\nAdding a batch's field sums: {adding * 1e3:.2f} ms, {adding / 16 / solve:.1%} of it.")


def model(solve: float, quick: bool) -> None:
    costs = scaling_model.measure(solve, quick)
    rows = [[name, f"{value * 1e6:,.3f}"] for name, value in costs.described().items()]
    table("Costs, measured", "of | µs", rows)
    n, shifts = scaling_model.LAYOUT.n, scaling_model.LAYOUT.copies
    figure = Figure(figsize=(5, 3.6), layout="constrained")
    axes, counts, rows = figure.subplots(), [10, 100, 1000, 10_000], []
    for label, scatter in (("rank 0 makes all points", True), ("as it is", None)):
        parts = [scaling_model.predict(costs, ranks, scatter) for ranks in counts]
        efficiencies = [part["solves"] / scaling_model.sampling(part) for part in parts]
        for ranks, part, efficiency in zip(counts, parts, efficiencies, strict=True):
            times = [f"{seconds:.2f}" for seconds in (*part.values(), sum(part.values()))]
            rows.append([label, f"{ranks:,}", *times, f"{efficiency:.2f}"])
        axes.loglog(counts, [sum(part.values()) for part in parts], "o--", label=label)
    header = " | ".join(["loop", "ranks", *parts[0], "total", "efficiency of sampling"])
    table(f"A MODEL, in seconds: the paper's problem, n = {n:,}, {shifts} shifts", header, rows)
    axes.loglog(counts, [part["solves"] for part in parts], "k:", label="the solves alone")
    axes.set(xlabel="ranks", ylabel="seconds", title="A model, not a measurement")
    axes.legend()
    figure.savefig(OUT / "model.png", dpi=150)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--results", type=Path, metavar="DIR")
    arguments = parser.parse_args()
    if arguments.results:
        report(arguments.results)
        return
    measure(arguments.quick)
    solve = report(OUT)
    checkpoints(solve, arguments.quick)
    model(solve, arguments.quick)
    print(f"\nThe plots are in {OUT.relative_to(ROOT)}.")


if __name__ == "__main__":
    main()
