"""`puq doctor`: check the installation, and say how to mend it."""

import argparse
import importlib.util
import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from puq_hpc import native
from puq_hpc.cli import slurm
from puq_hpc.errors import PuqError
from puq_hpc.files import cache_folder
from puq_hpc.sampling import launchers
from puq_hpc.version import VERSION

PACKAGES = (
    *("h5py", "matplotlib", "meshio", "mpi4py", "mpmath"),
    *("numpy", "pyfftw", "rich", "scipy", "threadpoolctl"),
)
RELEASES = ("0.9", "0.10", "0.11")  # of DOLFINx
TIMEOUT = 120
_ONE_STACK = (
    "Keep one stack: beside a site's DOLFINx, remove the wheels (pip uninstall "
    "dolfinx-solver-real mpich) and install puq_hpc with --no-deps; otherwise unload the site's "
    "modules, and check PYTHONPATH and LD_LIBRARY_PATH."
)


@dataclass(frozen=True)
class Finding:
    """One line of the report. A remedy marks a fault."""

    subject: str
    text: str
    remedy: str | None = None


def configure(parser: argparse.ArgumentParser) -> None:
    """There are no arguments."""


def execute(arguments: argparse.Namespace) -> int:
    """Print each finding as it is made; the status is 1 if any is a fault."""
    faults = 0
    for finding in examine():
        faults += finding.remedy is not None
        lines = [*finding.text.splitlines(), *filter(None, [finding.remedy])]
        mark = "FAULT" if finding.remedy else "ok"
        print(f"{mark:<6}{finding.subject:<11}" + f"\n{'':17}".join(lines), flush=True)
    print(f"{faults} of these must be mended." if faults else "All is well.")
    return int(faults > 0)


def examine() -> Iterator[Finding]:
    """Make every check."""
    yield Finding("puq_hpc", f"{VERSION} on Python {sys.version.split()[0]}, {sys.executable}")
    if missing := " ".join(name for name in PACKAGES if not importlib.util.find_spec(name)):
        yield Finding("packages", f"missing: {missing}", f"Install them: pip install {missing}")
    yield _compiler()
    yield _cache()
    try:
        facts = _probe([], "stack")
    except PuqError as error:
        yield Finding("DOLFINx", f"does not load:\n{error}", f"Install DOLFINx. {_ONE_STACK}")
        return
    yield from judge(facts)
    yield _trial(facts)
    if shutil.which("sbatch"):
        line = shlex.join(slurm.launcher(facts["library"], 2))
        yield Finding("SLURM", f"puq submit launches with: {line}")


def judge(facts: Mapping[str, Any]) -> Iterator[Finding]:
    """Judge what `pde.versions.stack` found."""
    for subject in ("MPI", "PETSc", "DOLFINx"):
        key = subject.lower()
        files, scalar = facts[f"{key}_files"], facts.get(f"{key}_scalar")
        text = "\n".join([facts[key] + (f", {scalar} scalars" if scalar else ""), *files])
        remedy = None
        if len(files) > 1:
            remedy = f"There are {len(files)} of them at once. {_ONE_STACK}"
        elif scalar not in (None, "float64"):
            remedy = "Use a build with real scalars in double precision; PETSC_DIR may choose it."
        elif key == "dolfinx" and ".".join(facts[key].split(".")[:2]) not in RELEASES:
            remedy = f"Use one of the releases {', '.join(RELEASES)}."
        yield Finding(subject, text, remedy)


def _compiler() -> Finding:
    remedy = "Install GCC or Clang with the C library's headers, or set CC."
    try:
        text = _output([*native.compiler(), "--version"]).partition("\n")[0]
        native.load(Path(launchers.__file__).with_name("sums.c"))
    except PuqError as error:
        return Finding("compiler", str(error), remedy)
    if not (Path(sysconfig.get_path("include")) / "Python.h").exists():
        return Finding("compiler", text, "Forms need Python.h. Install python3-dev or its like.")
    return Finding("compiler", text)


def _cache() -> Finding:
    try:
        with tempfile.TemporaryFile(dir=cache_folder()):
            return Finding("cache", str(cache_folder()))
    except (PuqError, OSError) as error:
        return Finding("cache", str(error), "PUQ_CACHE chooses the folder for compiled code.")


def _trial(facts: Mapping[str, Any]) -> Finding:
    remedy = f"Put the mpiexec of {facts['mpi']} first on the PATH, and check the compiler."
    mpiexec = launchers.mpiexec()
    if mpiexec is None:
        return Finding("two ranks", "mpiexec was not found", remedy)
    try:
        found = _probe([mpiexec, "-n", "2"], "trial")
    except PuqError as error:
        return Finding("two ranks", f"{mpiexec} -n 2 failed:\n{error}", remedy)
    if found["ranks"] != 2 or abs(found["integral"] - 0.5) > 1e-12:
        return Finding("two ranks", f"{mpiexec} -n 2 gave {found}, not 2 ranks and 0.5", remedy)
    return Finding("two ranks", f"{mpiexec} -n 2 compiled and integrated a form")


def _probe(launcher: list[str], what: str) -> dict[str, Any]:
    output = _output([*launcher, sys.executable, "-P", "-m", "puq_hpc.pde.probe", what])
    for line in output.splitlines():
        if line.startswith('{"'):
            return json.loads(line)
    raise PuqError(output or "It printed nothing.")


def _output(command: list[str]) -> str:
    env = {"PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe", **os.environ}
    try:
        done = subprocess.run(
            command,
            env=env,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=TIMEOUT,
        )
    except OSError as error:
        raise PuqError(f"{command[0]}: {error.strerror}") from None
    except subprocess.TimeoutExpired:
        raise PuqError(f"There was no answer in {TIMEOUT} s.") from None
    if done.returncode:
        text = (done.stdout + done.stderr).strip()
        own = re.sub(r"(?ms)^-{70,}\nprterun detected.*", "", text)  # Open MPI's epilogue
        last = (own.strip() or text).splitlines()[-6:]
        raise PuqError("\n".join(last) or f"It ended with status {done.returncode}.")
    return done.stdout
