"""What is asked of a run's error, and the failure to deliver it. Importing this loads no MPI."""

import math
from dataclasses import dataclass
from numbers import Real

from puq_hpc.pipeline.record import RunRecord
from puq_hpc.pipeline.result import Result
from puq_hpc.support.errors import InputError, PuqError

LEVELS_FILE = "levels.json"


class ToleranceError(PuqError):
    """The tolerance was not met.

    Args:
        message: Which error is too large, and what would help.
        result: The best answer, with its errors; it is kept as the attribute `result`.

    >>> from puq_hpc import run
    >>> case = {
    ...     "domain": {"shape": "interval", "cells": 8},
    ...     "field": {"mean": 1, "modes": ["0.5"]},
    ...     "pde": {"source": 1},
    ...     "quantities": {"total": {"integral": 1}},
    ... }
    >>> try:
    ...     run(case, tol=1e-10, max_time=0.001)
    ... except ToleranceError as error:
    ...     print(error.result.details["tolerance"]["obstacle"])
    time
    """

    def __init__(self, message: str, result: Result) -> None:
        super().__init__(message)
        self.result = result

    def __reduce__(self) -> tuple[type, tuple[str, Result]]:
        return type(self), (str(self), self.result)


def require_met(record: RunRecord) -> None:
    """Raise `ToleranceError` if the run fell short of a tolerance."""
    if record.failure:
        raise ToleranceError(record.failure, record.result())


@dataclass(frozen=True)
class Goal:
    """Tolerances on every mean, of which the looser counts, or only a wish to know the errors."""

    tol: float | None = None
    atol: float | None = None
    max_time: float | None = None  # seconds
    errors: bool = False

    @property
    def adaptive(self) -> bool:
        """Return whether there is a tolerance."""
        return self.tol is not None or self.atol is not None

    def allowed(self, mean: float) -> float:
        """Return the error that an estimate may have, however it lies to the true mean."""
        tol = self.tol or 0.0
        return max(self.atol or 0.0, tol / (1 + tol) * abs(mean))


def check_goal(goal: Goal, *, flags: bool = False) -> Goal:
    """Return a goal that makes sense. Messages name command-line `flags`, or Python's keywords."""

    def named(name: str) -> str:
        return "--" + name.replace("_", "-") if flags else name

    for name, below, wanted in (
        ("tol", 1, "a relative error between 0 and 1, such as 1e-4"),
        ("atol", math.inf, "an error above 0, in the quantities' own units"),
        ("max_time", math.inf, "a number of seconds above 0"),
    ):
        value = getattr(goal, name)
        number = isinstance(value, Real) and not isinstance(value, bool)
        if value is not None and not (number and 0 < value < below):
            raise InputError(f"{named(name)}: is {value!r}. Give {wanted}.")
    either = f"{named('tol')} or {named('atol')}"
    if goal.max_time is not None and not goal.adaptive:
        raise InputError(f"{named('max_time')}: limits a run to a tolerance. Add {either}.")
    if goal.errors and goal.adaptive:
        raise InputError(
            f"{named('errors')}: is for a plain run; one with {either} reports its errors anyway. "
            "Leave it out."
        )
    numbers = (goal.tol, goal.atol, goal.max_time)
    tol, atol, max_time = (None if value is None else float(value) for value in numbers)
    return Goal(tol, atol, max_time, bool(goal.errors))
