"""Expressions as functions: of position, or of a mode's number."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from puq_hpc.expressions import limits
from puq_hpc.expressions.evaluation import evaluate
from puq_hpc.expressions.fast_eval import bind
from puq_hpc.expressions.parser import FAMILY, Constants, parse
from puq_hpc.expressions.programs import Program, Step, combined, is_smooth, substituted
from puq_hpc.problem import Formula
from puq_hpc.support.errors import InputError
from puq_hpc.support.types import Floats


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


def random_formula(program: Program, key: str, values: Mapping[str, float]) -> Formula:
    """Return an expression that may use random parameters, with these at the given values."""
    if not program[-1].parameters:
        return program_formula(program, key)
    return replace(program_formula(substituted(program, values), key), random=program)


def highest_coordinate(program: Program) -> int:
    """Return the number of the last coordinate that the program uses, or 0."""
    return max((int(name[1]) for name in program[-1].uses if name[1:]), default=0)


def sequence(text: str, count: int, key: str) -> Floats:
    """Return the finite values of an expression in j, for j = 1 … count."""
    if not 0 <= count <= limits.SEQUENCE:
        raise InputError(
            f"{count:,} values are asked for; the limit is {limits.SEQUENCE:,}.", key=key
        )
    program = parse(text, key, {}, {"j": "j"}).program
    values = np.full(count, evaluate(program, {"j": np.arange(1.0, count + 1)}))
    if not np.isfinite(values).all():
        first = int(np.argmin(np.isfinite(values)))
        raise InputError(
            f"'{text[:60]}' is {values[first]} at j = {first + 1}, and it must be finite "
            f"for j = 1 … {count}.",
            key=key,
        )
    return values


def restricted(weight: Formula, test: Formula) -> Formula:
    """Return `weight` where `test` holds, and zero elsewhere."""
    if weight.random and not test.program:
        raise InputError(
            f"a Python function cannot choose where {weight.key} holds, as that has random "
            "parameters. Write the test as an expression.",
            key=test.key,
        )
    return Formula(
        test.key if weight is ONE else weight.key,
        partial(_bind_restricted, weight, test),
        smooth=weight.smooth and test.constant,
        constant=weight.constant and test.constant,
        dimensions=max(weight.dimensions, test.dimensions),
        program=weight.program
        and test.program
        and combined("where", test.program, weight.program, 0.0),
        random=weight.random
        and test.program
        and combined("where", test.program, weight.random, 0.0),
        whole=weight.whole,
    )


def negation(test: Formula) -> Formula:
    """Return the test that holds where another does not."""

    def bind(x: Floats) -> Callable[[int], Floats | float]:
        holds = test.bind(x)
        return lambda j: 1.0 - np.abs(np.sign(holds(j)))

    program = test.program and combined("where", test.program, 0.0, 1.0)
    return replace(test, bind=bind, program=program, smooth=test.constant)


def product(first: Formula, second: Formula) -> Formula:
    """Return the product of two functions, with their parameters at the centre."""

    def bind(x: Floats) -> Callable[[int], Floats | float]:
        f, g = first.bind(x), second.bind(x)
        return lambda j: f(j) * g(j)

    return Formula(
        first.key if second.constant else second.key,
        bind,
        smooth=first.smooth and second.smooth,
        constant=first.constant and second.constant,
        dimensions=max(first.dimensions, second.dimensions),
        program=first.program and second.program and combined("*", first.program, second.program),
    )


def _bind_restricted(weight: Formula, test: Formula, x: Floats) -> Callable[[int], Floats | float]:
    def values(j: int) -> Floats | float:
        holds = test.bind(x)(j)
        result = np.where(np.isnan(holds), np.nan, np.where(holds != 0, weight.bind(x)(j), 0.0))
        return result if result.ndim else float(result)

    return values


ONE = Formula("1", lambda x: lambda j: 1.0, True, True, program=(Step("number", value=1.0),))
