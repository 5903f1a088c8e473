"""`puq study`: measure convergence in points, terms or mesh, and redraw stored studies."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from puq_hpc.cli.options import add_case_arguments, output_folder, whole_number
from puq_hpc.cli.progress import show_progress
from puq_hpc.support import dependencies
from puq_hpc.support.errors import InputError
from puq_hpc.support.notices import warn

if TYPE_CHECKING:
    from puq_hpc.parallel.communicators import Comm

MOST_VALUES = 200

_STUDIES = {
    "points": (
        "the cubature error against the number of points",
        "numbers of points; each rule takes the nearest that it can "
        "(default: doubling from 16 to the case's)",
        "the reference's points, perhaps with its rule, as in spod:128021 "
        "(default: analytic in the periodic model, else interlaced or auto, with four times the "
        "most points)",
    ),
    "terms": (
        "the truncation error against the number of terms",
        "numbers of terms (default: 1, 2, 4 and so on, to half the reference's)",
        "the reference's terms (default: the case's)",
    ),
    "mesh": (
        "the finite element error against the mesh width",
        "cells a side of a built-in shape, or refinements of a mesh file "
        "(default: up to four meshes below the reference)",
        "the reference's mesh (default: the next after --values, or else the case's, "
        "refined if that gives too few meshes)",
    ),
}


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the studies and their arguments."""
    studies = parser.add_subparsers(dest="study", required=True, metavar="STUDY")
    for name, (summary, values, reference) in _STUDIES.items():
        study = studies.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        add_case_arguments(study, f"CASE-{name}.out")
        study.add_argument("--values", metavar="A,B,...", help=values)
        form = "[KIND:]N" if name == "points" else "N"
        study.add_argument("--reference", metavar=form, help=reference)
        study.add_argument(
            "--vary",
            action="append",
            default=[],
            metavar="KEY=A,B",
            help="draw a curve for each value, as in rule.kind=spod,analytic; "
            "if repeated, for each combination",
        )
    summary = "redraw stored studies, on one plot"
    plot = studies.add_parser("plot", help=summary, description=summary, allow_abbrev=False)
    plot.add_argument("folders", type=Path, nargs="+", metavar="DIR", help="a study's folder")
    plot.add_argument(
        "-o",
        "--output",
        type=Path,
        metavar="FILE",
        help="a .png, .pdf or .svg file (default for one study: DIR/study.png)",
    )


def execute(arguments: argparse.Namespace) -> int:
    """Run the study on every rank of the job, or redraw it without MPI."""
    if arguments.study == "plot":
        return _plot(arguments.folders, arguments.output)
    from puq_hpc.parallel.startup import run_job

    return run_job(lambda world: _study(arguments, world))


@dependencies.explained()
def _study(arguments: argparse.Namespace, world: "Comm") -> int:
    from puq_hpc.case.load import load_case
    from puq_hpc.parallel.collective import collective_errors, on_root
    from puq_hpc.parallel.communicators import make_communicators
    from puq_hpc.pipeline.destination import Destination
    from puq_hpc.report.study import OUTPUTS, study_summary, write_study
    from puq_hpc.studies.convergence.curves import Request
    from puq_hpc.studies.convergence.run import run_study

    with collective_errors(world):
        request = Request(arguments.study, vary=arguments.vary, **_numbers(arguments))
        case = load_case(arguments.case, arguments.set)
    if case.analysis.wanted and world.rank == 0:
        warn(f"{case.name}: analysis: a study does not use this table; `puq run` does.")
    folder = output_folder(arguments, arguments.study)
    destination = Destination(folder, arguments.overwrite, OUTPUTS)
    with (
        make_communicators(world, case.solver.group) as comms,
        show_progress(world.rank == 0) as progress,
        run_study(case, request, comms, destination, progress) as record,
    ):
        on_root(world, lambda: write_study(folder, record))
    if world.rank == 0:
        print(f"{study_summary(record)}\nResults are in {folder}.")
    return 0


def _numbers(arguments: argparse.Namespace) -> dict[str, Any]:
    """Return the request's values and reference."""
    least = {"points": 2, "terms": 1, "mesh": 0}[arguments.study]

    def whole(word: str, flag: str) -> int:
        if (n := whole_number(word, least, 2**30)) is None:
            raise InputError(
                f"{flag}: '{word.strip()}' is not a whole number from {least} to 2^30."
            )
        return n

    found: dict[str, Any] = {}
    if arguments.values is not None:
        found["values"] = sorted({whole(w, "--values") for w in arguments.values.split(",")})
        if len(found["values"]) > MOST_VALUES:
            raise InputError(f"--values: has over {MOST_VALUES} numbers. Give fewer.")
    if (text := arguments.reference) is not None:
        if arguments.study == "points" and ":" in text:
            kind, _, text = text.lower().partition(":")
            if kind.strip() not in ("auto", "spod", "analytic", "interlaced", "product"):
                raise InputError(
                    f"--reference: '{kind}' is not auto, spod, analytic, interlaced or product."
                )
            found["reference_kind"] = kind.strip()
        found["reference"] = whole(text, "--reference")
    return found


def _plot(folders: list[Path], output: Path | None) -> int:
    from puq_hpc.report.convergence import FORMATS, draw_study, label
    from puq_hpc.report.study import read_study
    from puq_hpc.report.summary import printable

    records = [read_study(folder) for folder in folders]
    homes = [folder if folder.is_dir() else folder.parent for folder in folders]
    if output is None and len(folders) > 1:
        raise InputError("A plot of several studies needs a name. Give one with -o.")
    output = output or homes[0] / "study.png"
    if output.suffix.lower() not in FORMATS:
        raise InputError(f"{output}: a plot's name must end in one of {', '.join(FORMATS)}.")
    if not output.parent.is_dir():
        raise InputError(f"{output}: its folder does not exist. Check the path.")
    pairs = zip(homes, records, strict=True)
    curves = [(home, curve) for home, record in pairs for curve in record.curves]
    labels = [label(curve) for _, curve in curves]
    if len(set(labels)) < len(labels):
        labels = [f"{printable(home.resolve().stem)}, {label(curve)}" for home, curve in curves]
    draw_study(output, [curve for _, curve in curves], labels)
    print(f"The plot is in {output}.")
    return 0
