"""What the benchmarks of the solver share. Import it first: it leaves each process one thread."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # as for a user with warm caches

ROOT = Path(__file__).parent.parent
PAPER = ROOT / "examples" / "paper.toml"
RESULTS = ROOT / "results"
BIN = Path(sys.executable).parent


def process(*words: object, ranks: int = 1) -> tuple[float, float, str]:
    """Run Python to its end, and return the seconds, the largest rank's peak MB, and its output."""
    launcher = [BIN / "mpiexec", "-n", ranks] if ranks > 1 else []
    command = [str(word) for word in (*launcher, sys.executable, *words)]
    began = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as child:
        output = child.stdout.read() if child.stdout else ""
        _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise SystemExit(f"Failed: {' '.join(command)}")
    return time.perf_counter() - began, usage.ru_maxrss * 1024e-6, output


def run_paper(name: str, *settings: str, ranks: int = 1) -> tuple[float, float, dict[str, Any]]:
    """Run the paper's case afresh, and return the seconds, the peak MB and the result."""
    sets = [word for setting in settings for word in ("--set", setting)]
    words = ("-m", "puq_hpc", "run", PAPER, "--out", RESULTS / name, "--overwrite", *sets)
    seconds, megabytes, _ = process(*words, ranks=ranks)
    return seconds, megabytes, json.loads((RESULTS / name / "result.json").read_text())


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table, each row as soon as it is known."""
    for row in (header, ["---"] * len(header)):
        print(f"| {' | '.join(row)} |")
    for cells in rows:
        print(f"| {' | '.join(map(str, cells))} |", flush=True)
    print()
