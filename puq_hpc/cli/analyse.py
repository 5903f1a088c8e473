"""`puq analyse`: add sensitivities, quantiles and probabilities to a stored run."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from puq_hpc.cli.progress import show_progress

if TYPE_CHECKING:
    from puq_hpc.parallel.communicators import Comm


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the arguments."""
    parser.epilog = (
        "The options change what the run asked for. If that was nothing, they change the usual: "
        "the indices, the density, and the 1%, 50% and 99% quantiles."
    )
    add, switch = parser.add_argument, argparse.BooleanOptionalAction
    add("folder", type=Path, metavar="DIR", help="the folder of a finished run")
    add("--sobol", action=switch, help="first-order and total Sobol' indices")
    add("--density", action=switch, help="the probability density")
    add("--quantiles", type=_numbers, metavar="LEVELS", help="such as 0.05,0.95")
    add(
        "--exceed",
        action="append",
        default=[],
        type=_thresholds,
        metavar="NAME=VALUES",
        help="the probability that a quantity is above each, as in flow=1.1,1.2; may be repeated",
    )
    add("--checks", type=int, metavar="N", help="extra solves that measure the surrogates' error")
    add(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="change a key of [analysis], as in analysis.exceed=none; may be repeated",
    )
    add("--case", type=Path, help="the case file, if the files that it names have moved")


def execute(arguments: argparse.Namespace) -> int:
    """Analyse the run; every rank of the job takes part in the check solves."""
    from puq_hpc.parallel.startup import run_job

    return run_job(lambda world: _analyse(arguments, world))


def _numbers(text: str) -> list[float]:
    try:
        return [float(word) for word in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"'{text}' is not numbers, such as 0.05,0.95") from None


def _thresholds(text: str) -> tuple[str, list[float]]:
    name, _, values = text.rpartition("=")
    if not name:
        raise argparse.ArgumentTypeError(f"'{text}' names no quantity, as flow=1.1,1.2 does")
    return name, _numbers(values)


def _flags(arguments: argparse.Namespace) -> dict[str, Any]:
    """Return the keys of `[analysis]` that the flags set."""
    flags = {key: getattr(arguments, key) for key in ("sobol", "density", "quantiles", "checks")}
    for name, values in arguments.exceed:
        flags.setdefault("exceed", {}).setdefault(name, []).extend(values)
    return {key: value for key, value in flags.items() if value is not None}


def _analyse(arguments: argparse.Namespace, world: "Comm") -> int:
    from puq_hpc.case.load import load_case
    from puq_hpc.case.readers.analysis import Request
    from puq_hpc.parallel.collective import collective_errors
    from puq_hpc.parallel.signals import stoppable
    from puq_hpc.report.analysis import analysis_summary
    from puq_hpc.report.reanalysis import analyse_folder

    with collective_errors(world):
        named = arguments.case and load_case(arguments.case)
    request = Request(_flags(arguments), arguments.set)
    with stoppable(), show_progress(world.rank == 0) as progress:
        record = analyse_folder(arguments.folder, request, named, world, progress)
    if world.rank == 0:
        print(f"{analysis_summary(record)}\nResults are in {arguments.folder}.", flush=True)
    return 0
