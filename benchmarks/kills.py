"""Kill runs at random moments, resume each on another number of ranks, and compare the bits.

python benchmarks/kills.py [--quick] [--kills N] [--seed S]

Starting takes most of the time, so a resumed run is killed again, up to five times before it may
finish. That hides nothing: a wrong stored value stays to the end, a refused checkpoint ends the
next attempt by itself, and no attempt may leave fewer batches than it found. The moments are drawn
by progress and not by the clock, or most would fall before anything is stored.
"""

import argparse
import json
import os
import random
import select
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from puq_hpc.parallel.launchers import mpiexec

ROOT = Path(__file__).parent.parent
HANG = 60  # seconds
POINTS = 1009
CHAIN = 5  # kills of one run, at most
INTERVAL = 0.02  # seconds between checkpoints
QUIET = {"stdin": subprocess.DEVNULL, "stdout": subprocess.DEVNULL}


def command(out: Path, ranks: int, shifts: int) -> list[str]:
    settings = ["domain.cells=48", f"rule.points={POINTS}", f"rule.shifts={shifts}"]
    settings += ["output.fields=true", "output.samples=npy", f"output.checkpoint={INTERVAL}"]
    run = ["-m", "puq_hpc", "run", str(ROOT / "examples" / "paper.toml"), "--out", str(out)]
    return [mpiexec(), "-n", str(ranks), sys.executable, *run, *(f"--set={s}" for s in settings)]


def outcome(out: Path) -> tuple:
    """Return everything that must not differ."""
    files = [(out / name).read_bytes() for name in ("samples.npy", "fields.vtu")]
    return json.loads((out / "result.json").read_text())["quantities"], files


def stored(out: Path) -> int:
    """Return how many batches the checkpoint holds."""
    with suppress(FileNotFoundError), (out / "checkpoint" / "state.bin").open("rb") as state:
        state.readline()
        return json.loads(state.readline())["records"]
    return 0


def ranks_of(launcher: int) -> list[int]:
    """Return the process numbers of the Python processes that descend from `launcher`."""
    children: dict[int, list[int]] = {}
    for path in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError):
            parent = int(path.read_text().rpartition(")")[2].split()[1])
            children.setdefault(parent, []).append(int(path.parent.name))
    found, pending = [], list(children.get(launcher, []))
    while pending:
        process = pending.pop()
        with suppress(OSError):
            if os.path.samefile(f"/proc/{process}/exe", sys.executable):
                found.append(process)
            else:
                pending += children.get(process, [])
    return found


def attempt(words: list[str], ranks: int, due: Callable[[], bool], victim: int | None) -> bool:
    """Kill a rank, or the launcher, once that is `due`. Return False if the run finished first."""
    with (
        tempfile.TemporaryFile("w+") as errors,
        subprocess.Popen(words, **QUIET, stderr=errors) as job,
    ):
        while len(found := ranks_of(job.pid)) < ranks and job.poll() is None:
            time.sleep(0.01)
        handles = [] if job.returncode is not None else list(map(os.pidfd_open, (*found, job.pid)))
        try:
            deadline = time.monotonic() + 5 * HANG
            while handles and not select.select(handles, [], [], 0.003)[0]:
                if time.monotonic() > deadline:
                    raise SystemExit("The job hung.")
                if due():
                    with suppress(ProcessLookupError):
                        target = handles[-1 if victim is None else victim]
                        signal.pidfd_send_signal(target, signal.SIGKILL)
                    if not all(select.select([handle], [], [], HANG)[0] for handle in handles):
                        raise SystemExit("The job hung after the kill.")
                    return job.wait() != 0
            if job.wait(HANG):
                errors.seek(0)
                raise SystemExit(f"The job ended with status {job.returncode}:\n{errors.read()}")
            return False
        finally:
            for handle in handles:
                with suppress(ProcessLookupError):
                    signal.pidfd_send_signal(handle, signal.SIGKILL)
                os.close(handle)


@dataclass
class Moment:
    """It is due `delay` seconds after the checkpoint holds so many batches."""

    out: Path
    batches: int
    delay: float
    reached: float | None = None

    def __call__(self) -> bool:
        if self.reached is None and stored(self.out) >= self.batches:
            self.reached = time.monotonic()
        return self.reached is not None and time.monotonic() > self.reached + self.delay


def reference_run(out: Path, shifts: int) -> tuple[int, float, float]:
    """Return a whole run's batches, and its seconds before the first save and after the last."""
    shutil.rmtree(out, ignore_errors=True)
    seen: dict[int, float] = {}

    def watch() -> bool:
        seen.setdefault(stored(out), time.monotonic())
        return False

    attempt(command(out, 2, shifts), 2, watch, None)
    times, end = list(seen.values()), time.monotonic()
    return stored(out), times[1] - times[0], end - times[-1]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="two kills of a shorter run")
    parser.add_argument("--kills", type=int)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=ROOT / "results" / "kills")
    arguments = parser.parse_args()
    kills, shifts = (2, 6) if arguments.quick else (20, 16)
    kills = arguments.kills or kills
    rng, out = random.Random(arguments.seed), arguments.out / "run"

    total, opening, closing = reference_run(out, shifts)
    reference, phases, runs = outcome(out), Counter[str](), 0
    print("| kill | run | ranks | victim | during | batches kept | resumed on | bits |")
    print("| --- " * 8 + "|")
    while phases.total() < kills:
        shutil.rmtree(out)
        runs, rows, ranks, kept = runs + 1, [], rng.choice([1, 2, 3]), 0
        # A share of the batches; over 1 is a moment after the last, while results are written.
        shares = sorted(rng.uniform(0, 1.2) for _ in range(min(CHAIN, kills - phases.total())))
        for share in [*shares, None]:
            if share is None:
                moment = Moment(out, total + 1, 0)
            elif rng.random() < 0.2:
                moment = Moment(out, 0, opening * rng.random())
            elif share > 1:
                moment = Moment(out, total, closing * rng.random())
            else:
                moment = Moment(out, max(int(share * total), kept + 1), 3 * INTERVAL * rng.random())
            victim = None if phases.total() % 3 == 1 else rng.randrange(ranks)
            if not attempt(command(out, ranks, shifts), ranks, moment, victim):
                break
            before, kept = kept, stored(out)
            if kept < before:
                raise SystemExit(f"{out}: {before} batches were stored, and now {kept} are.")
            phase = "the end" if kept == total else "sampling" if kept > before else "the start"
            phases[phase] += 1
            again = rng.choice([count for count in (1, 2, 3) if count != ranks])
            who = "launcher" if victim is None else "a rank"
            rows.append([phases.total(), runs, ranks, who, phase, f"{kept} of {total}", again])
            ranks = again
        same = outcome(out) == reference
        for row in rows:
            print("|", " | ".join(map(str, row)), "| same |" if same else "| DIFFER |", flush=True)
        if not same:
            raise SystemExit(f"{out} differs from an uninterrupted run.")
        solves = json.loads((out / "result.json").read_text())["solves"]
        if kept and solves >= POINTS * shifts:
            raise SystemExit(f"{out}: the stored solves were made again.")
    during = ", ".join(f"{count} during {phase}" for phase, count in phases.most_common())
    print(f"\n{kills} kills in {runs} runs ({during}): all resumed to the same bits.")
    return 0


if __name__ == "__main__":
    raise SystemExit(main())
