"""How close each kernel comes to this core's measured limits, on the paper's problem.

A kernel's limit is the longer of two times: its multiply-adds at the core's peak, and its bytes,
each counted once, at the rate at which the core reads a buffer the size of the solve's arrays.
"""

import os
import statistics
import time
from collections import defaultdict
from pathlib import Path
from typing import Any

from timing import PAPER, ROOT, print_table, process

# isort: split
import numpy as np

from puq_hpc.case.load import load_case
from puq_hpc.parallel.communicators import make_communicators
from puq_hpc.pde.solvers.batched import kernels
from puq_hpc.pipeline.loading import load_inputs, open_model
from puq_hpc.support import native
from puq_hpc.support.bridge import Kernels

TIMES: dict[str, list[float]] = defaultdict(list)
BYTES: dict[str, int] = {}
ARGUMENTS: dict[str, tuple[Any, ...]] = {}
WRITTEN_BACK = {"gather": (5,), "forward": (6, 11), "backward": (6,), "scatter": (5,)}
"""The arguments that are both read and written."""


def timed_bind(self: Kernels, function: str, *first: Any, bind: Any = Kernels.bind) -> kernels.Call:
    """Return the kernel with a clock around it."""
    call, arrays = bind(self, function, *first), [*first]
    name = next((f"{file}.{function}" for file, item in kernels.FILES.items() if item is self), "")
    if not name:
        return call
    arrays += [first[i] for i in WRITTEN_BACK.get(function, ())]
    BYTES[name], ARGUMENTS[name] = sum(getattr(a, "nbytes", 0) for a in arrays), first

    def timed(*rest: Any) -> Any:
        began = time.perf_counter()
        result = call(*rest)
        TIMES[name].append(time.perf_counter() - began)
        return result

    return timed


def multiply_adds(name: str) -> float:
    """Return a kernel's arithmetic, in double-precision multiply-adds; a float one counts half."""
    arguments = ARGUMENTS[name]
    if name == "operator.assemble":
        return 16 * arguments[3].size
    if name in ("cholesky.forward", "cholesky.backward"):
        return 8 * arguments[5].size
    return 16 * len(arguments[2]) if name in ("operator.product", "operator.residual") else 0


def limits(size: int) -> tuple[float, float]:
    """Return the multiply-adds, and the bytes from a buffer of `size`, in a second."""
    library, sink = Kernels(Path(__file__).with_name("limits.c")), kernels.lanes(16)
    buffer = kernels.lanes(size // 128)
    buffer[:] = 1

    def least(name: str, count: int, *arrays: np.ndarray) -> float:
        function, times = library.bind(name, count, *arrays), []
        for _ in range(50):
            began = time.perf_counter()
            function()
            times.append(time.perf_counter() - began)
        return min(times)

    peak = 12e6 * library.call("register_bytes") / 8 / least("arithmetic", 10**6, sink)
    return peak, size / least("reading", len(buffer), buffer, sink)


def main() -> None:
    """Print the table of kernels, and the paper's problem with AVX2 alone."""
    Kernels.bind = timed_bind
    with make_communicators() as comms, open_model(load_inputs(load_case(PAPER), comms)) as model:
        TIMES.clear()
        began, batches = time.perf_counter(), 200
        for y in np.random.default_rng(1).uniform(-0.5, 0.5, (batches, 16, model.terms)):
            model.evaluate(y)
        whole = time.perf_counter() - began
    peak, bandwidth = limits(20_000_000)
    print(f"Peak: {2e-9 * peak:.0f} Gflop/s in double precision, {1e-9 * bandwidth:.0f} GB/s.\n")
    rows = []
    for name, times in sorted(TIMES.items(), key=lambda item: -sum(item[1])):
        if sum(times) < 0.005 * whole:
            continue
        least = {"arithmetic": multiply_adds(name) / peak, "memory": BYTES[name] / bandwidth}
        kind, took = max(least, key=least.__getitem__), statistics.median(times)
        calls, share = f"{len(times) / batches:.1f}", f"{sum(times) / whole:.0%}"
        rows.append([name, calls, f"{1e3 * took:.3f}", share, kind, f"{least[kind] / took:.0%}"])
    print_table(["kernel", "calls a batch", "ms a call", "of the time", "limit", "reached"], rows)
    if "avx512f" in native.processor():
        print("With AVX2 alone:\n")
        os.environ["PUQ_CFLAGS"] = "-march=x86-64-v3"
        print(process(ROOT / "benchmarks" / "solver.py", "paper")[2])


if __name__ == "__main__":
    main()
