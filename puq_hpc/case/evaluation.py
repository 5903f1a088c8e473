"""Run a program on arrays."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from puq_hpc.case.operations import OPERATIONS
from puq_hpc.case.programs import Program
from puq_hpc.hints import Floats


def evaluate(program: Program, variables: Mapping[str, Any]) -> Any:
    """Return the program's value for variables that broadcast together, by plain NumPy."""
    last_use = {i: place for place, step in enumerate(program) for i in step.inputs}
    values: dict[int, Any] = {}
    with np.errstate(all="ignore"):
        for place, step in enumerate(program):
            if step.inputs:
                values[place] = OPERATIONS[step.name](*(values[i] for i in step.inputs))
            else:
                values[place] = variables[step.name] if step.uses else step.value
            for i in step.inputs:
                if last_use[i] == place:
                    values.pop(i, None)
    return values[len(program) - 1]


def bind(program: Program, x: Floats) -> Callable[[int], Floats | float]:
    """Return the map from j to the values at x."""

    def values(j: int) -> Floats | float:
        result = evaluate(program, {"x1": x[0], "x2": x[1], "x3": x[2], "j": float(j)})
        return np.array(result) if program[-1].spatial else float(result)

    return values
