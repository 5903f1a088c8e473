"""The `puq` command.

A command's module has `configure(parser)` and `execute(arguments) -> status`. Only the chosen
command is imported, so `puq --help` loads no numerical library.
"""

import argparse
import atexit
import gc
import importlib
import logging
import os
import sys
from collections.abc import Sequence

from puq_hpc.support import dependencies
from puq_hpc.support.errors import PuqError
from puq_hpc.support.notices import keeping
from puq_hpc.version import VERSION

COMMANDS = {
    "init": "write a commented starter case",
    "run": "estimate a case's quantities, serially or under an MPI launcher",
    "analyse": "add sensitivities, quantiles and probabilities to a stored run",
    "report": "write one HTML page about a stored run",
    "study": "measure convergence in points, terms or mesh",
    "field": "draw realisations and moments of the coefficient",
    "lattice": "build, rate, list and convert generating vectors",
    "submit": "write a SLURM batch script for a case and submit it",
    "doctor": "check the installation",
}

_DRAWING = (*dependencies.SOLVING, *dependencies.REFINING, "matplotlib")
_PARALLEL = {
    "run": dependencies.SOLVING,
    "analyse": dependencies.SOLVING,
    "study": _DRAWING,
    "field": _DRAWING,
    "report": (*_DRAWING, "jinja2"),
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    words = list(sys.argv[1:] if argv is None else argv)
    # Before NumPy loads. Every BLAS reads this, after a variable of its own that the user may set.
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    if argv is None:  # the process is ours: spare it many passes over the libraries' objects
        gc.set_threshold(30_000)
        atexit.register(gc.freeze)
    logging.basicConfig(format="warning: %(message)s", level=logging.WARNING)
    try:
        with dependencies.explained(), keeping():
            arguments = _parse(words)
            refusal = _check_packages(words)
            return _refuse(refusal) if refusal else arguments.execute(arguments)
    except PuqError as error:
        print(error, file=sys.stderr)
        return error.status
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return 1
    except BrokenPipeError:  # the reader, such as `head`, has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1


def _parse(words: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="puq", description="Statistics of elliptic PDEs with random coefficients."
    )
    parser.add_argument("--version", action="version", version=f"puq_hpc {VERSION}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if words[:1] == [name]:
            module = importlib.import_module(f"puq_hpc.cli.{name}")
            module.configure(command)
            command.set_defaults(execute=module.execute)
    return parser.parse_args(words)


def _check_packages(words: list[str]) -> PuqError | None:
    """Return why a command that runs under MPI would fail for want of a package, if it would."""
    if words[0] not in _PARALLEL or words[:2] == ["study", "plot"]:
        return None
    from puq_hpc.parallel.launchers import launched_rank

    needed = _PARALLEL[words[0]]
    try:
        dependencies.require([*needed, *["rich"] * sys.stderr.isatty()])  # for the progress bar
        if "matplotlib" in needed and launched_rank(os.environ) == 0:
            dependencies.import_now("matplotlib.figure")
    except PuqError as error:
        return error
    return None


def _refuse(error: PuqError) -> int:
    """End every rank with one message, even if only this rank has the error."""
    if dependencies.missing(["mpi4py", "numpy"]):
        raise error
    from puq_hpc.parallel.startup import run_job

    def work(_: object) -> int:
        raise error

    return run_job(work)
