"""`puq doctor`: check the installation, and say how to mend it."""

import argparse
import importlib.metadata
import json
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from puq_hpc.cli import slurm
from puq_hpc.cli.probe import STEP
from puq_hpc.parallel import launchers
from puq_hpc.support import dependencies, native
from puq_hpc.support.errors import PuqError
from puq_hpc.support.files import cache_folder
from puq_hpc.version import VERSION

RELEASES = ("0.9", "0.10", "0.11")  # of DOLFINx
OLDEST = {**dependencies.PACKAGES, "mpi4py": "3.1"}
ORDERS = (1, 2, 3, 4, 6)  # of the weights: the SPOD recursion is compiled for each
TIMEOUT = 120
_ONE_STACK = (
    "Keep one stack: beside a site's DOLFINx, remove the wheels (pip uninstall "
    "dolfinx-solver-real mpich) and install puq_hpc with --no-deps; otherwise unload the site's "
    "modules, and check PYTHONPATH and LD_LIBRARY_PATH."
)
_REBUILD = f"Load the modules that it was built with. {_ONE_STACK}"
# For each step of the probe: the subject at fault, what it did, and the remedy.
_STEPS = {
    "": ("Python", "does not start puq_hpc", "Check PYTHONPATH, and install puq_hpc again."),
    "packages": ("packages", "one does not load", "Mend the package that is named."),
    "MPI": ("MPI", "does not load", _REBUILD),
    "launch": ("MPI", "loads, but does not start", "If this node cannot run MPI, try in a job."),
    "PETSc": ("PETSc", "does not load", f"Check PETSC_DIR and PETSC_OPTIONS. {_REBUILD}"),
    "DOLFINx": ("DOLFINx", "is installed, but does not load", _REBUILD),
    "form": ("forms", "a trial failed", "Until this is mended, no case can be solved."),
}


@dataclass(frozen=True)
class Finding:
    """One line of the report. A remedy marks a fault."""

    subject: str
    text: str
    remedy: str | None = None


class _Failure(Exception):
    """A program failed: the last that it said and, of the probe, the last step announced."""

    def __init__(self, output: str, ending: str = "") -> None:
        steps = re.findall(f"{STEP}({'|'.join(filter(None, _STEPS))})", output)
        self.step = steps[-1] if steps else ""
        own = re.sub(r"(?ms)^-{70,}\nprterun detected.*", "", output)  # Open MPI's epilogue
        lines = [line for line in (own.strip() or output).splitlines() if line and STEP not in line]
        super().__init__("\n".join([*lines[-6:], ending]).strip() or "It failed without a word.")

    def finding(self) -> Finding:
        subject, what, remedy = _STEPS[self.step]
        return Finding(subject, f"{what}:\n{self}", remedy)


class _Crash(_Failure):
    """The program that was started was itself ended by a signal."""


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
    absent = dependencies.missing([*dependencies.STACK, *dependencies.PACKAGES, "setuptools"])
    if absent:
        yield Finding("packages", f"missing: {' '.join(absent)}", dependencies.remedy(absent))
    yield from _outdated()
    building = list(_building())
    yield from building
    if {*absent} & {*dependencies.STACK, "numpy"}:
        return
    try:
        facts = _probe([], "stack")
    except _Failure as failure:
        yield failure.finding()
        return
    yield from judge(facts)
    if not any(finding.remedy for finding in building):  # the trial would only repeat that fault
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


def _outdated() -> Iterator[Finding]:
    def numbers(release: str) -> list[int]:
        return [int(number) for number in re.findall(r"\d+", release)]

    for name, oldest in OLDEST.items():
        with suppress(importlib.metadata.PackageNotFoundError):
            if numbers(release := importlib.metadata.version(name)) < numbers(oldest):
                yield Finding("packages", f"{name} is {release}", f"Use {oldest} or later.")


def _building() -> Iterator[Finding]:
    """Judge the compiler and the cache, by putting every kernel there."""
    cache = None
    try:
        cache = cache_folder()
        native.require_cache(cache, writable=False)
        kernels = _kernels()
    except PuqError as error:
        *text, remedy = re.split(r"(?<=\.) (?=[A-Z])|\n", str(error))  # the last sentence
        at_cache = cache is None or isinstance(error, native.CacheError)
        yield Finding("cache" if at_cache else "compiler", "\n".join(text), remedy)
        return
    try:
        native.require_cache(cache)
    except PuqError:  # so nothing will be compiled here
        yield Finding("cache", f"{cache}\nread-only: it serves only the cases compiled into it")
    else:
        yield Finding("cache", str(cache))
        yield _compiler()
    yield Finding("kernels", kernels)


def _kernels() -> str:
    builds = [[name] for name in native.KERNELS if name != "rules/cbc/recursion.c"]
    builds += [["rules/cbc/recursion.c", f"-DSIGMA={order}"] for order in ORDERS]
    foreign = 0
    for name, *flags in builds:
        try:
            native.load(native.PACKAGE / name, *flags)
        except native.OtherProcessor:
            foreign += 1
    text = f"{len(builds)} are compiled for {os.environ.get('PUQ_CFLAGS') or 'this processor'}"
    if foreign:
        return f"{text}\n{foreign} cannot run here: the nodes that load them will check them"
    return f"{text}, and give their known values"


def _compiler() -> Finding:
    try:
        text = _output([*native.compiler(), "--version"]).partition("\n")[0]
    except _Failure as failure:
        return Finding("compiler", str(failure), "Install GCC or Clang, or set CC.")
    if not (Path(sysconfig.get_path("include")) / "Python.h").exists():
        return Finding("compiler", text, "Forms need Python.h. Install python3-dev or its like.")
    return Finding("compiler", text)


def _trial(facts: Mapping[str, Any]) -> Finding:
    remedy = f"Put the mpiexec of {facts['mpi']} first on the PATH, or try in a job."
    mpiexec = launchers.mpiexec()
    if mpiexec is None:
        return Finding("two ranks", "mpiexec was not found", remedy)
    try:
        found = _probe([mpiexec, "-n", "2"], "trial")
    except _Failure as failure:
        if isinstance(failure, _Crash):
            remedy = (
                f"The launcher itself crashed. If `{mpiexec} -n 2 hostname` does too, tell the "
                "site. Under SLURM, launch with srun, which does not need it."
            )
        elif failure.step == "form":
            return failure.finding()
        return Finding("two ranks", f"{mpiexec} -n 2 failed:\n{failure}", remedy)
    if found["ranks"] != 2 or abs(found["integral"] - 0.5) > 1e-12:
        return Finding("two ranks", f"{mpiexec} -n 2 gave {found}, not 2 ranks and 0.5", remedy)
    return Finding("two ranks", f"{mpiexec} -n 2 compiled and integrated a form")


def _probe(launcher: list[str], what: str) -> dict[str, Any]:
    output = _output([*launcher, sys.executable, "-P", "-m", "puq_hpc.cli.probe", what])
    for line in output.splitlines():
        if line.startswith('{"'):
            return json.loads(line)
    raise _Failure(output, "It ended without an answer.")


def _output(command: list[str]) -> str:
    # Open MPI would refuse the trial on one core, and to root in a container.
    env = {"PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe", **os.environ}
    env = {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1", **env}
    env.setdefault("SLURM_OVERLAP", "1")  # or mpiexec waits for the step whose shell we are in
    pipes: dict[str, Any] = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    try:
        done = subprocess.run(command, env=env, stdin=subprocess.DEVNULL, timeout=TIMEOUT, **pipes)
    except OSError as error:
        raise _Failure("", f"{command[0]}: {error.strerror}") from None
    except subprocess.TimeoutExpired as error:
        output = (error.output or b"").decode(errors="replace")
        raise _Failure(output, f"There was no answer in {TIMEOUT} s.") from None
    output = done.stdout.decode(errors="replace")
    if done.returncode < 0:
        raise _Crash(output, f"It was ended by a signal: {signal.strsignal(-done.returncode)}.")
    if done.returncode:
        raise _Failure(output)
    return output
