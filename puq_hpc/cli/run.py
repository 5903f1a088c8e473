"""`puq run`: estimate a case's quantities."""

import argparse
from typing import TYPE_CHECKING

from puq_hpc.cli.options import add_case_arguments, output_folder
from puq_hpc.cli.progress import show_progress

if TYPE_CHECKING:
    from puq_hpc.parallel.communicators import Comm
    from puq_hpc.studies.multilevel.goal import Goal


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the arguments."""
    add_case_arguments(parser)
    add = parser.add_argument_group("the error").add_argument
    add(
        "--tol",
        type=float,
        metavar="EPS",
        help="choose mesh, terms and points so that every mean has at most this relative error",
    )
    add("--atol", type=float, metavar="EPS", help="an absolute one; with both, the looser counts")
    add(
        "--max-time",
        type=float,
        metavar="SECONDS",
        help="give the best answer by then, if the tolerance is not met (for memory, see "
        "solver.memory)",
    )
    add("--errors", action="store_true", help="measure the errors of a run without a tolerance")


def goal_of(arguments: argparse.Namespace) -> "Goal":
    """Return what the arguments ask of the error, or refuse them."""
    from puq_hpc.studies.multilevel.goal import Goal, check_goal

    goal = Goal(arguments.tol, arguments.atol, arguments.max_time, arguments.errors)
    return check_goal(goal, flags=True)


def execute(arguments: argparse.Namespace) -> int:
    """Run the case on every rank of the job."""
    from puq_hpc.parallel.startup import run_job

    return run_job(lambda world: _run(arguments, world))


def _run(arguments: argparse.Namespace, world: "Comm") -> int:
    from puq_hpc.api import run_and_write
    from puq_hpc.case.load import load_case
    from puq_hpc.parallel.collective import collective_errors
    from puq_hpc.report.analysis import analysis_summary
    from puq_hpc.report.error_budget import report
    from puq_hpc.studies.multilevel.goal import require_met

    with collective_errors(world):
        goal = goal_of(arguments)
        case = load_case(arguments.case, arguments.set)
    folder = output_folder(arguments)
    with show_progress(world.rank == 0) as progress:
        record = run_and_write(case, folder, arguments.overwrite, world, progress, goal)
    if world.rank == 0:
        analysis = f"\n\n{analysis_summary(record)}" if record.analysis else ""
        print(f"{report(record)}{analysis}\nResults are in {folder}.", flush=True)
    require_met(record)
    return 0
