"""`puq init`: write a commented starter case."""

import argparse
import shlex
from importlib import resources
from pathlib import Path

from puq_hpc.support.errors import InputError, PuqError


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    parser.add_argument(
        "file",
        nargs="?",
        type=Path,
        default=Path("case.toml"),
        metavar="FILE",
        help="the file to write (default: case.toml); it must not exist yet",
    )


def execute(arguments: argparse.Namespace) -> int:
    """Write the starter case."""
    path: Path = arguments.file
    starter = resources.files("puq_hpc.case").joinpath("starter.toml").read_bytes()
    try:
        stream = path.open("xb")
    except (FileExistsError, IsADirectoryError):
        raise InputError(
            f"{path}: exists already, and is left as it is. Name a new file: puq init FILE."
        ) from None
    except OSError as error:
        raise InputError(
            f"{path}: cannot be written: {error.strerror}. Check its folder."
        ) from None
    try:
        with stream:
            stream.write(starter)
    except OSError as error:
        path.unlink()
        raise PuqError(f"{path}: cannot be written: {error.strerror}. Free some space.") from None
    print(f"Wrote {path}. Run it with: puq run {shlex.quote(str(path))}")
    return 0
