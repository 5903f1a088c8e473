"""`puq field`: draw realisations and moments of the coefficient, and shapes of the domain."""

import argparse
from typing import TYPE_CHECKING

from puq_hpc.cli.options import add_case_arguments, output_folder
from puq_hpc.cli.progress import show_progress
from puq_hpc.support import dependencies
from puq_hpc.support.errors import InputError

if TYPE_CHECKING:
    from puq_hpc.parallel.communicators import Comm

MOST_SAMPLES = 10**7


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the arguments."""
    add_case_arguments(parser, "CASE-field.out")
    parser.add_argument(
        "--samples",
        type=int,
        default=10_000,
        metavar="N",
        help="random fields for the moments, drawn with rule.seed (default: %(default)s)",
    )


def execute(arguments: argparse.Namespace) -> int:
    """Sample the coefficient on every rank of the job."""
    from puq_hpc.parallel.startup import run_job

    return run_job(lambda world: _field(arguments, world))


@dependencies.explained()
def _field(arguments: argparse.Namespace, world: "Comm") -> int:
    from puq_hpc.case.load import load_case
    from puq_hpc.parallel.collective import collective_errors
    from puq_hpc.parallel.communicators import make_communicators
    from puq_hpc.pipeline.destination import Destination
    from puq_hpc.pipeline.loading import load_inputs
    from puq_hpc.report.coefficient import OUTPUTS, coefficient_summary
    from puq_hpc.report.field_summary import survey

    with collective_errors(world):
        if not 2 <= arguments.samples <= MOST_SAMPLES:
            raise InputError(f"--samples: is {arguments.samples}. Give 2 to {MOST_SAMPLES:,}.")
        case = load_case(arguments.case, arguments.set)
    folder = output_folder(arguments, "field")
    destination = Destination(folder, arguments.overwrite, OUTPUTS)
    with make_communicators(world) as comms, show_progress(world.rank == 0) as progress:
        loaded = load_inputs(case, comms, progress=progress)
        record = survey(loaded, arguments.samples, destination, progress)
    if world.rank == 0:
        print(f"{coefficient_summary(record)}\nResults are in {folder}.")
    return 0
