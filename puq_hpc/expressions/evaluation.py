"""Run a program by plain NumPy."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from puq_hpc.expressions.operations import OPERATIONS, Operation
from puq_hpc.expressions.programs import Program


def evaluate(
    program: Program, variables: Mapping[str, Any], operations: Mapping[str, Operation] = OPERATIONS
) -> Any:
    """Return the program's value for variables that broadcast together."""
    last_use = {i: place for place, step in enumerate(program) for i in step.inputs}
    values: dict[int, Any] = {}
    with np.errstate(all="ignore"):
        for place, step in enumerate(program):
            if step.inputs:
                values[place] = operations[step.name](*(values[i] for i in step.inputs))
            else:
                values[place] = variables[step.name] if step.uses else step.value
            for i in step.inputs:
                if last_use[i] == place:
                    values.pop(i, None)
    return values[len(program) - 1]
