"""`puq report`: write one self-contained HTML page about a stored run."""

import argparse
import os
from pathlib import Path
from typing import TYPE_CHECKING

from puq_hpc.cli.progress import show_progress
from puq_hpc.support import dependencies
from puq_hpc.support.errors import InputError

if TYPE_CHECKING:
    from puq_hpc.parallel.communicators import Comm


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the arguments."""
    add = parser.add_argument
    add("folder", type=Path, metavar="DIR", help="the folder of a finished run")
    add("--out", type=Path, metavar="FILE", help="the page (default: DIR/report.html)")
    add("--case", type=Path, help="the case file, if the files that it names have moved")


def execute(arguments: argparse.Namespace) -> int:
    """Write the page; every rank of the job takes part in any check solves."""
    from puq_hpc.parallel.startup import run_job

    return run_job(lambda world: _report(arguments, world))


@dependencies.explained()
def _report(arguments: argparse.Namespace, world: "Comm") -> int:
    from puq_hpc.case.load import load_case
    from puq_hpc.parallel.collective import collective_errors
    from puq_hpc.report.page.page import write_page
    from puq_hpc.report.stored import open_run

    path = arguments.out or arguments.folder / "report.html"
    with collective_errors(world):
        named = arguments.case and load_case(arguments.case)
        run = open_run(arguments.folder, named, samples=world.rank == 0)
        if path.suffix.lower() not in (".html", ".htm") or os.path.isdir(path):
            raise InputError(f"{path}: is no page. Give --out a file whose name ends in .html.")
        if not os.access(path.parent, os.W_OK):
            raise InputError(
                f"{path}: its folder is missing, or may not be written to. Name another with --out."
            )
    with show_progress(world.rank == 0) as progress:
        write_page(path, run, world, progress)
    if world.rank == 0:
        print(f"The report is {path}.", flush=True)
    return 0
