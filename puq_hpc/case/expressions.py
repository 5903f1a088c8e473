"""Expressions as functions: of position, of a mode's number, or of two points."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from puq_hpc.case import limits
from puq_hpc.case.binding import bind
from puq_hpc.case.evaluation import evaluate
from puq_hpc.case.syntax import FAMILY, Constants, parse
from puq_hpc.errors import InputError
from puq_hpc.expressions.programs import Program, is_smooth
from puq_hpc.fields.covariances import distances
from puq_hpc.hints import Floats
from puq_hpc.pde.problem import Formula


def formula(text: str | float, key: str, constants: Constants | None = None) -> Formula:
    """Return the function of x and j that `text` spells. `key` starts every message."""
    return program_formula(parse(str(text), key, constants or {}, FAMILY).program, key)


def program_formula(program: Program, key: str) -> Formula:
    """Return a parsed expression as a function of x and j."""
    result = program[-1]
    return Formula(
        key,
        partial(bind, program),
        smooth=is_smooth(program),
        constant=not result.spatial,
        dimensions=highest_coordinate(program),
        program=program,
    )


def highest_coordinate(program: Program) -> int:
    """Return the number of the last coordinate that the program uses, or 0."""
    return max((int(name[1]) for name in program[-1].uses if name[1:]), default=0)


def sequence(text: str, count: int, key: str) -> Floats:
    """Return the finite values of an expression in j, for j = 1 … count."""
    if not 0 <= count <= limits.SEQUENCE:
        raise InputError(
            f"{key}: {count:,} values are asked for; the limit is {limits.SEQUENCE:,}."
        )
    program = parse(text, key, {}, {"j": "j"}).program
    values = np.full(count, evaluate(program, {"j": np.arange(1.0, count + 1)}))
    if not np.isfinite(values).all():
        first = int(np.argmin(np.isfinite(values)))
        raise InputError(
            f"{key}: '{text[:60]}' is {values[first]} at j = {first + 1}, and it must be finite "
            f"for j = 1 … {count}."
        )
    return values


@dataclass(frozen=True)
class ExpressionKernel:
    """A covariance written in the points x and y and their distance r, in units of `length`."""

    program: Program
    variance: float
    length: tuple[float, ...]

    def __call__(self, x: Floats, y: Floats) -> Floats:
        """Return the (n, m) covariances of the points (n, d) and (m, d)."""
        if (used := highest_coordinate(self.program)) > x.shape[1]:
            raise InputError(
                f"it uses coordinate {used}, and the mesh has {x.shape[1]} dimension(s)."
            )
        variables = {f"x{i + 1}": x[:, i, None] for i in range(x.shape[1])}
        variables |= {f"y{i + 1}": y[None, :, i] for i in range(y.shape[1])}
        if "r" in self.program[-1].uses:
            variables["r"] = distances(x, y, self.length)
        values = np.broadcast_to(evaluate(self.program, variables), (len(x), len(y)))
        with np.errstate(all="ignore"):
            return self.variance * values
