"""`puq run`: estimate a case's quantities."""

import argparse
from typing import TYPE_CHECKING

from puq_hpc.cli.options import add_case_arguments, output_folder
from puq_hpc.cli.progress import show_progress

if TYPE_CHECKING:
    from puq_hpc.sampling.team import Comm


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the arguments."""
    add_case_arguments(parser)


def execute(arguments: argparse.Namespace) -> int:
    """Run the case on every rank of the job."""
    from puq_hpc.sampling.startup import run_job

    return run_job(lambda world: _run(arguments, world))


def _run(arguments: argparse.Namespace, world: "Comm") -> int:
    from puq_hpc.api import solve
    from puq_hpc.case.load import load_case
    from puq_hpc.report.summary import summary
    from puq_hpc.sampling.collective import together

    with together(world):
        case = load_case(arguments.case, arguments.set)
    folder = output_folder(arguments)
    with show_progress(world.rank == 0) as progress:
        result = solve(case, folder, arguments.overwrite, world, progress)
    if world.rank == 0:
        print(f"{summary(result)}\nResults are in {folder}.")
    return 0
