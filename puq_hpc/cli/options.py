"""The arguments of every command that takes a case."""

import argparse
from pathlib import Path


def add_case_arguments(parser: argparse.ArgumentParser, folder: str = "CASE.out") -> None:
    """Add CASE, --set, --out and --overwrite. `folder` shows the default of --out."""
    parser.add_argument("case", type=Path, metavar="CASE", help="a case file; see `puq init`")
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="change a key of the case, as in rule.points=4001; may be repeated",
    )
    parser.add_argument(
        "--out", type=Path, metavar="DIR", help=f"the folder for results (default: {folder})"
    )
    parser.add_argument(
        "--overwrite", action="store_true", help="start afresh, replacing what the folder holds"
    )


def output_folder(arguments: argparse.Namespace, kind: str = "") -> Path:
    """Return --out, or a folder in the working directory that is named after the case."""
    return arguments.out or Path(f"{arguments.case.stem}{kind and '-'}{kind}.out")
