"""Compile a C kernel on first use, check it against known values, and keep it in the cache.

FFCx needs a C compiler anyway, and a compiled library loads in a millisecond. A library enters the
cache by a rename, so neither a kill nor a race on a shared file system can leave a broken one.
"""

import ctypes
import functools
import hashlib
import os
import platform
import re
import shlex
import signal
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from puq_hpc.support.errors import PuqError
from puq_hpc.support.files import cache_folder, replacing
from puq_hpc.support.notices import announce

PACKAGE = Path(__file__).parent.parent
ARITHMETIC = Path(__file__).with_name("arithmetic.h")
# These follow the user's flags, and so undo them and the compiler's own defaults.
STRICT = (
    *("-fno-fast-math", "-fno-associative-math", "-fno-reciprocal-math"),
    *("-fno-finite-math-only", "-fsigned-zeros"),
)
UNFUSED = "-ffp-contract=off"  # where fusing a·b + c would break exactness or repeatability
_LANES = ("-fno-strict-aliasing",)
_QUICK = "-O2"  # where -O3 only takes longer to compile
KERNELS = {
    "analysis/preintegration.c": (),
    "expressions/vectorised.c": (UNFUSED, "-fno-trapping-math"),
    "fields/covariances.c": (),
    "pde/solvers/batched/cholesky.c": (*_LANES, _QUICK),
    "pde/solvers/batched/factors.c": (*_LANES, _QUICK),
    "pde/solvers/batched/flux.c": _LANES,
    "pde/solvers/batched/graph.c": ("-O1",),  # it gains nothing from more
    "pde/solvers/batched/multigrid.c": _LANES,
    "pde/solvers/batched/operator.c": (*_LANES, _QUICK),
    "pde/solvers/batched/pointwise.c": _LANES,
    "pde/solvers/batched/pullback.c": _LANES,
    "rules/cbc/analytic.c": (UNFUSED,),
    "rules/cbc/correlation.c": (UNFUSED,),
    "rules/cbc/korobov.c": (UNFUSED, _QUICK),
    "rules/cbc/double_double.c": (UNFUSED,),
    "rules/points/generation.c": ("-fno-trapping-math",),
    "rules/cbc/recursion.c": (UNFUSED,),
    "rules/theory.c": (),
    "sampling/exact_sums.c": (_QUICK,),
}
MEND_ARITHMETIC = (
    "Take options that change arithmetic out of CC, CFLAGS and PUQ_CFLAGS, or set CC=gcc. "
    "Intel's compilers may need -fp-model=precise in CC."
)


class CacheError(PuqError):
    """The cache cannot take compiled code, or cannot run it."""


class OtherProcessor(PuqError):
    """A library has instructions that this processor lacks."""


def compiler() -> list[str]:
    """Return the command of the C compiler."""
    return _words("CC") or ["cc"]


@functools.cache
def processor() -> str:
    """Return this processor's instruction sets: the nodes of one cluster may differ."""
    with suppress(OSError), open("/proc/cpuinfo") as lines:
        for line in lines:
            if line.startswith(("flags", "Features")):
                return line.partition(":")[2].strip()
    return platform.machine()


def target(flags: str) -> str:
    """Return which nodes may share what is compiled with these flags."""
    tuned_here = re.search(r"(?i)-m(arch|cpu)=native|-xhost", flags)
    return processor() if tuned_here else platform.machine()


def digest(*items: object) -> str:
    """Return a name in the cache for all that a library depends on."""
    return hashlib.sha256(repr(items).encode()).hexdigest()[:20]


@functools.cache
def load(source: Path, *flags: str) -> ctypes.CDLL:
    """Return the library built from `source`, which may include the headers beside it."""
    name = source.relative_to(PACKAGE).as_posix() if source.is_relative_to(PACKAGE) else source.name
    own = "-march=native" if platform.machine() == "x86_64" else "-mcpu=native"
    command = [*compiler(), "-O3", "-shared", "-fPIC", *_words("PUQ_CFLAGS", own), *STRICT]
    command += ["-fno-math-errno", *KERNELS.get(name, ()), *flags]
    texts = [file.read_bytes() for file in (source, ARITHMETIC, *sorted(source.parent.glob("*.h")))]
    library = (
        cache_folder() / f"{source.stem}-{digest(command, target(' '.join(command)), texts)}.so"
    )
    checked = library.with_suffix(f".{digest(processor())}.checked")

    def fault(path: Path) -> str | None:
        return wrong_value(path, name, fused=UNFUSED not in command)

    if checked.exists():
        with suppress(OSError):
            return _open(library)
    if checked.exists() or not library.exists() or fault(library):  # another node may have made it
        announce(f"compiling {source.name}, for the first run only")
        require_cache(library.parent)
        with replacing(library) as scratch:
            _compile(
                [*command, "-include", str(ARITHMETIC), str(source), "-o", str(scratch), "-lm"]
            )
            try:
                wrong, foreign = fault(scratch), None
            except OtherProcessor as error:  # it is kept for a node that can run the check
                wrong, foreign = None, error
            if wrong:
                raise PuqError(
                    f"The kernel {name} was compiled wrongly, and is not used: {wrong}.\n"
                    f"The command was: {shlex.join(command)}\n{MEND_ARITHMETIC}"
                )
        if foreign:
            raise foreign
    with suppress(OSError):  # in a read-only cache, each process makes the check
        checked.touch()
    return _open(library)


def wrong_value(library: Path, name: str, *, fused: bool) -> str | None:
    """Run `known_values.py` on a library, and return what is wrong with it, if anything."""
    script = [sys.executable, "-I", "-S", str(Path(__file__).with_name("known_values.py"))]
    done = _run([*script, str(library), name, "fused" if fused else "unfused"])
    if done.returncode == -signal.SIGILL:
        raise OtherProcessor(
            f"This processor lacks instructions that {name} was compiled with. To compute on this "
            "node, unset PUQ_CFLAGS or choose an older -march there, and in CC and CFLAGS."
        )
    if done.returncode < 0:
        return f"it crashes ({signal.strsignal(-done.returncode)})"
    return (done.stderr.strip() or "its check failed") if done.returncode else None


def require_cache(folder: Path, *, writable: bool = True) -> None:
    """Refuse a cache from which no library can be loaded, or to which none can be added."""
    with suppress(OSError):
        if os.statvfs(folder).f_flag & getattr(os, "ST_NOEXEC", 0):
            raise CacheError(
                f"{folder}: is on a file system mounted noexec, so compiled code cannot be loaded "
                "from it. Set PUQ_CACHE to a folder on another file system."
            )
    if not writable:
        return
    try:
        with tempfile.TemporaryFile(dir=folder, buffering=0) as trial:
            trial.write(b"room")
    except OSError as error:
        raise CacheError(
            f"{folder}: cannot take more compiled code: {error.strerror}. Set PUQ_CACHE to a "
            "folder that you can write to, or fill this one from another node: see docs/install.md."
        ) from None


@contextmanager
def keeping_float_modes() -> Iterator[None]:
    """Undo what a library's start-up code does to the processor's floating-point modes.

    One that was linked with -ffast-math or -Ofast makes the whole process, NumPy and PETSc too,
    flush subnormal numbers to zero. No later flag prevents that with every compiler.
    """
    c, modes = ctypes.CDLL(None), ctypes.create_string_buffer(256)  # larger than any fenv_t
    c.fegetenv(modes)
    try:
        yield
    finally:
        c.fesetenv(modes)


def _open(library: Path) -> ctypes.CDLL:
    with keeping_float_modes():
        return ctypes.CDLL(str(library))


def _words(variable: str, default: str = "") -> list[str]:
    try:
        return shlex.split(os.environ.get(variable, default))
    except ValueError as error:
        raise PuqError(f"{variable}: cannot be read: {error}. Correct it, or unset it.") from None


def _run(command: Sequence[str]) -> subprocess.CompletedProcess[str]:
    return subprocess.run(
        command, stdin=subprocess.DEVNULL, capture_output=True, text=True, errors="replace"
    )


def _compile(command: list[str]) -> None:
    try:
        done = _run(command)
    except OSError as error:
        raise PuqError(
            f"The C compiler '{command[0]}' cannot be started: {error.strerror}. "
            "Install GCC or Clang, or set CC."
        ) from None
    if done.returncode and (full := re.search("No space left.*|Disk quota exceeded", done.stderr)):
        raise CacheError(
            f"A kernel could not be written: {full[0]}. Make room in {cache_folder()} and in the "
            "folder for temporary files, or move them with PUQ_CACHE and TMPDIR."
        )
    if done.returncode:
        raise PuqError(
            f"A kernel did not compile: {shlex.join(command)}\n{done.stderr[-2000:]}\n"
            "Set CC to GCC or Clang, or PUQ_CFLAGS to flags that your compiler accepts."
        )
