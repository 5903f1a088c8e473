"""Kill runs at random moments, resume each on another number of ranks, and compare the bits.

python benchmarks/kills.py [--quick] [--kills N] [--seed S]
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
import time
from contextlib import suppress
from pathlib import Path

from puq_hpc.sampling.launchers import mpiexec

ROOT = Path(__file__).parent.parent
HANG = 60  # seconds
QUIET = {"stdin": subprocess.DEVNULL, "stdout": subprocess.DEVNULL}


def command(out: Path, ranks: int, shifts: int) -> list[str]:
    settings = ["domain.cells=48", "rule.points=1009", f"rule.shifts={shifts}"]
    settings += ["output.fields=true", "output.samples=npy", "output.checkpoint=0.02"]
    run = ["-m", "puq_hpc", "run", str(ROOT / "examples" / "paper.toml"), "--out", str(out)]
    return [mpiexec(), "-n", str(ranks), sys.executable, *run, *(f"--set={s}" for s in settings)]


def finish(out: Path, ranks: int, shifts: int) -> tuple[int, tuple]:
    """Run to the end; return the solves made, and everything that must not differ."""
    done = subprocess.run(
        command(out, ranks, shifts), **QUIET, stderr=subprocess.PIPE, text=True, timeout=5 * HANG
    )
    if done.returncode:
        raise SystemExit(f"{out}: status {done.returncode}\n{done.stderr}")
    result = json.loads((out / "result.json").read_text())
    files = [(out / name).read_bytes() for name in ("samples.npy", "fields.vtu")]
    return result["solves"], (result["quantities"], files)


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


def kill(out: Path, ranks: int, shifts: int, moment: float, victim: int | None) -> float | None:
    """Kill a rank, or the launcher; return how long the job took to end, or None if it was over."""
    with subprocess.Popen(command(out, ranks, shifts), **QUIET, stderr=subprocess.DEVNULL) as job:
        while len(found := ranks_of(job.pid)) < ranks and job.poll() is None:
            time.sleep(0.01)
        if job.returncode is not None:
            raise SystemExit(f"{out}: the job ended at once, with status {job.returncode}")
        handles = [os.pidfd_open(process) for process in (*found, job.pid)]
        try:
            if select.select(handles, [], [], moment)[0]:
                job.wait(HANG)
                return None
            signal.pidfd_send_signal(handles[-1 if victim is None else victim], signal.SIGKILL)
            start = time.monotonic()
            if not all(select.select([handle], [], [], HANG)[0] for handle in handles):
                raise SystemExit(f"{out}: the job hung after the kill")
            return time.monotonic() - start
        finally:
            for handle in handles:
                with suppress(ProcessLookupError):
                    signal.pidfd_send_signal(handle, signal.SIGKILL)
                os.close(handle)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="two kills of a shorter run")
    parser.add_argument("--kills", type=int)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=ROOT / "results" / "kills")
    arguments = parser.parse_args()
    kills, shifts = (2, 6) if arguments.quick else (20, 32)
    rng, out = random.Random(arguments.seed), arguments.out / "run"

    shutil.rmtree(out, ignore_errors=True)
    start = time.monotonic()
    total, reference = finish(out, 2, shifts)
    span = time.monotonic() - start
    print("| kill | ranks | victim | at (s) | ended in (s) | resumed on | solves kept | bits |")
    print("| --- " * 8 + "|")
    faults = 0
    for number in range(arguments.kills or kills):
        ranks, again = rng.sample([1, 2, 3], 2)
        victim = None if number % 3 == 1 else rng.randrange(ranks)
        ended = None
        while ended is None:
            shutil.rmtree(out, ignore_errors=True)
            moment = span * rng.random()
            ended = kill(out, ranks, shifts, moment, victim)
            span = span if ended is not None else moment  # runs are shorter than was thought
        solves, found = finish(out, again, shifts)
        faults += found != reference
        row = [number + 1, ranks, "launcher" if victim is None else "a rank", f"{moment:.2f}"]
        row += [f"{ended:.2f}", again, f"{total - solves} of {total}"]
        print("|", " | ".join(map(str, row)), "| same |" if found == reference else "| DIFFER |")
    return int(faults > 0)


if __name__ == "__main__":
    raise SystemExit(main())
