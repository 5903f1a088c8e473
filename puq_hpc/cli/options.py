"""The arguments that several commands share."""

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


def whole_number(text: str, least: int, most: int) -> int | None:
    """Return the number that is written as 1009, 2^10 or 2**10, if it is from `least` to `most`."""
    base, power, exponent = text.replace("**", "^").partition("^")
    try:
        root, times = int(base), min(int(exponent), 64) if power else 1
    except ValueError:
        return None
    number = root**times if min(root, times) >= 0 else -1
    return number if least <= number <= most else None


def count(text: str) -> int:
    """Return a count, as the `type` of an argument."""
    if (number := whole_number(text, 1, 2**52)) is None:
        raise argparse.ArgumentTypeError(f"'{text}' is not a count above 0, such as 64 or 2^10")
    return number


def output_folder(arguments: argparse.Namespace, kind: str = "") -> Path:
    """Return --out, or a folder in the working directory that is named after the case."""
    return arguments.out or Path(f"{arguments.case.stem}{kind and '-'}{kind}.out")
