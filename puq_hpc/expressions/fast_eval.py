"""Run a program at many points for one j after another, fast.

What does not depend on j is computed once. A costly function of j and one coordinate is computed on
that coordinate's distinct values, where these are few. Neither changes a bit of the result, so a
point's value does not depend on which points it is evaluated with.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from puq_hpc.expressions.evaluation import evaluate
from puq_hpc.expressions.operations import OPERATIONS
from puq_hpc.expressions.programs import Program
from puq_hpc.expressions.vectorised import Packed, pack, sine
from puq_hpc.support.types import Floats

type Value = float | Floats | Packed

_CHEAP = frozenset({"+", "-", "*", "negative", "square", "abs"})


def bind(program: Program, x: Floats) -> Callable[[int], Floats | float]:
    """Return the map from j to the values at x (3, n): a new array, or one number for all."""
    result = program[-1]
    if not result.spatial:
        return lambda j: float(evaluate(program, {"j": float(j)}))
    known: dict[int, Value] = {}
    for place, step in enumerate(program):
        if step.spatial and not step.inputs:
            axis = np.array(x[int(step.name[1]) - 1], dtype=np.float64)
            costly = any(s.uses == {step.name, "j"} and s.name not in _CHEAP for s in program)
            known[place] = pack(axis) if costly else axis
    places = [place for place in range(len(program)) if place not in known]
    varying = [place for place in places if "j" in program[place].uses]
    wanted = {i for place in varying for i in program[place].inputs}
    _runner(program, [place for place in places if "j" not in program[place].uses], wanted)(
        known, 0
    )
    if not varying:
        return lambda j: np.array(known[len(program) - 1])
    run = _runner(program, varying, set())

    def values(j: int) -> Floats:
        return _full(run(dict(known), j)[len(program) - 1])

    return values


def _runner(
    program: Program, places: list[int], wanted: set[int]
) -> Callable[[dict[int, Value], int], dict[int, Value]]:
    """Return the function that adds the steps at `places` to the known values.

    It drops each value that it made after its last use, unless that value is `wanted` later.
    """
    last_use = {i: place for place in places for i in program[place].inputs}
    own = set(places) - wanted
    plan = [
        (place, program[place], {i for i in program[place].inputs if last_use[i] == place} & own)
        for place in places
    ]
    spatial = {place for place in places if program[place].spatial}

    def run(known: dict[int, Value], j: int) -> dict[int, Value]:
        with np.errstate(all="ignore"):
            for place, step, spent in plan:
                inputs = [known[i] for i in step.inputs]
                if place in spatial:
                    known[place] = _apply(step.name, inputs, [known.pop(i) for i in spent])
                elif inputs:
                    known[place] = float(OPERATIONS[step.name](*inputs))
                else:
                    known[place] = float(j) if step.uses else step.value
        return known

    return run


def _apply(name: str, inputs: list[Value], spent: list[Value]) -> Value:
    """Apply an operation, writing over an input that is `spent` where there is one."""
    arrays = [value for value in inputs if not isinstance(value, float)]
    packed = [value for value in arrays if isinstance(value, Packed)]
    if len(packed) == len(arrays):
        if all(value.index is packed[0].index for value in packed):
            few = [value.values if isinstance(value, Packed) else value for value in inputs]
            return Packed(_compute(name, few, None), packed[0].index)
        if name == "*":
            return packed[0].times(packed[1])
    out = next((_full(value) for value in spent if not isinstance(value, float)), None)
    return _compute(name, [_full(value) for value in inputs], out)


def _compute(name: str, inputs: list[Any], out: Floats | None) -> Floats:
    if name in ("sin", "cos"):
        return sine(inputs[0], out, cosine=name == "cos")
    operation = OPERATIONS[name]
    return operation(*inputs, out=out) if isinstance(operation, np.ufunc) else operation(*inputs)


def _full(value: Value) -> Any:
    return value.full if isinstance(value, Packed) else value
