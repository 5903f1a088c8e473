"""A rule's points in the unit cube, or a law's Θ at them, written a block at a time."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from puq_hpc.problem import ParameterLaw
from puq_hpc.rules.points.rule import Rule
from puq_hpc.support.files import replacing
from puq_hpc.support.types import Floats

MOST_NUMBERS = 10**9


def csv_blocks(rule: Rule, law: ParameterLaw | None = None) -> Iterator[str]:
    """Yield one line a point, with the digits that give each number back exactly."""
    for block in _blocks(rule, law):
        yield "".join(",".join(map(repr, row)) + "\n" for row in block.tolist())


def write_listing(path: Path, rule: Rule, law: ParameterLaw | None = None) -> None:
    """Write the points as an (n, dims) array if the name ends in .npy, and else as CSV."""
    with replacing(path) as scratch, scratch.open("wb") as stream:
        if path.suffix.lower() == ".npy":
            header = {"descr": np.dtype(float).str, "fortran_order": False}
            np.lib.format.write_array_header_1_0(stream, header | {"shape": (rule.n, rule.dims)})
            stream.writelines(block.tobytes() for block in _blocks(rule, law))
        else:
            stream.writelines(text.encode() for text in csv_blocks(rule, law))


def _blocks(rule: Rule, law: ParameterLaw | None) -> Iterator[Floats]:
    step = max(2**16 // rule.dims, 1)
    for first in range(0, rule.n, step):
        points = rule.points(0, range(first, min(first + step, rule.n)), centred=law is not None)
        yield law.theta(points) if law else points
