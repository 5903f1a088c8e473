"""Compile a C kernel for this processor on first use, and keep it in the cache.

FFCx needs a C compiler anyway, and a compiled library loads in a millisecond. A library enters the
cache by a rename, so neither a kill nor a race on a shared file system can leave a broken one.
"""

import ctypes
import functools
import hashlib
import os
import platform
import shlex
import subprocess
from contextlib import suppress
from pathlib import Path

from puq_hpc.errors import PuqError
from puq_hpc.files import cache_folder, replacing


def compiler() -> list[str]:
    """Return the command of the C compiler."""
    return shlex.split(os.environ.get("CC") or "cc")


@functools.cache
def processor() -> str:
    """Return this processor's instruction sets: the nodes of one cluster may differ."""
    with suppress(OSError), open("/proc/cpuinfo") as lines:
        for line in lines:
            if line.startswith(("flags", "Features")):
                return line.partition(":")[2].strip()
    return platform.machine()


@functools.cache
def load(source: Path, *flags: str) -> ctypes.CDLL:
    """Return the library built from `source`, which may include the headers beside it."""
    target = "-march=native" if platform.machine() == "x86_64" else "-mcpu=native"
    tuning = shlex.split(os.environ.get("PUQ_CFLAGS", target))
    command = [*compiler(), "-O3", "-shared", "-fPIC", "-fno-math-errno", *tuning, *flags]
    texts = [file.read_text() for file in (source, *sorted(source.parent.glob("*.h")))]
    key = hashlib.sha256(repr((command, processor(), texts)).encode()).hexdigest()[:20]
    library = cache_folder() / f"{source.stem}-{key}.so"
    with suppress(OSError):
        return ctypes.CDLL(str(library))
    with replacing(library) as scratch:
        _compile([*command, str(source), "-o", str(scratch), "-lm"])
    return ctypes.CDLL(str(library))


def _compile(command: list[str]) -> None:
    try:
        subprocess.run(command, check=True, capture_output=True, text=True)
    except FileNotFoundError:
        raise PuqError(
            f"The C compiler '{command[0]}' was not found. Install GCC or Clang, or set CC."
        ) from None
    except subprocess.CalledProcessError as error:
        raise PuqError(
            f"A kernel did not compile: {shlex.join(command)}\n{error.stderr[-2000:]}\n"
            "Set CC to GCC or Clang, or PUQ_CFLAGS to flags that your compiler accepts."
        ) from None
