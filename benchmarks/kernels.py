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
from puq_hpc.pde.solvers.batched import kernels
from puq_hpc.support import native
from puq_hpc.support.bridge import Kernels

TIMES: dict[str, list[float]] = defaultdict(list)
BYTES: dict[str, int] = {}
ARGUMENTS: dict[str, tuple[Any, ...]] = {}
WRITTEN_BACK = {"operator.step": (5, 6), "cholesky.forward": (7,), "cholesky.backward": (6,)}
WRITTEN_BACK["cholesky.scatter"] = (5,)  # arguments that are both read and written


def timed_kernel(name: str, *arguments: Any, bind: Any = kernels.kernel) -> kernels.Call:
    """Return the kernel with a clock around it."""
    call, arrays = bind(name, *arguments), [*arguments]
    arrays += [arguments[i] for i in WRITTEN_BACK.get(name, ())]
    BYTES[name], ARGUMENTS[name] = sum(getattr(a, "nbytes", 0) for a in arrays), arguments

    def timed() -> None:
        began = time.perf_counter()
        call()
        TIMES[name].append(time.perf_counter() - began)

    return timed


def multiply_adds(name: str) -> float:
    """Return a kernel's arithmetic, in double-precision multiply-adds; a float one counts half."""
    arguments = ARGUMENTS[name]
    if name == "operator.assemble":
        return 16 * arguments[3].size
    if name in ("cholesky.forward", "cholesky.backward"):
        return 8 * arguments[6 if name == "cholesky.forward" else 5].size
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
    kernels.kernel = timed_kernel  # before the solver's modules take the name
    from puq_hpc.parallel.communicators import make_communicators
    from puq_hpc.pipeline.loading import load_inputs, open_model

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
