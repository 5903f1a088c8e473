"""Integrate an expression over many cells for many j, in one compiled pass that stays in the cache.

The expression becomes instructions for the small machine in `vectorised.c`. What does not depend on
position is computed here, once for each j. A sine whose argument is affine in j follows from that
of j − 1 by a rotation. No bit of a value depends on the other cells or j that it is computed with.
"""

from collections.abc import Sequence
from functools import cache, lru_cache, partial, reduce

import numpy as np

from puq_hpc.expressions.evaluation import evaluate
from puq_hpc.expressions.programs import Builder, Program, Step
from puq_hpc.expressions.vectorised import KERNELS
from puq_hpc.support.bridge import aligned
from puq_hpc.support.types import Floats, Ints

RESTART = 16  # values of j that one run of rotations covers
_TILE = 64
_ONES = 3  # the register after the coordinates'
_NAMES = "number", "scale", "+", "-", "*", "/", "abs", "sqrt", "sin", "cos", "exp", "pow", "wave"
_SUPPORTED = {*_NAMES, "negative", "square", "x1", "x2", "x3"}
_COSTLY = {"exp", "pow"}  # the machine has no vector forms, so NumPy is quicker for each j


class Fused:
    """An expression in x and j ≥ 1, ready for the machine. `fused` tells whether it can be."""

    def __init__(self, program: Program) -> None:
        self._builder, self._registers, self._size = Builder(), dict[int, int](), 4
        self._fixed: list[tuple[int, int, int, int]] = []
        self._varying: list[tuple[int, int, int, int]] = []
        self._numbers: list[Program] = []
        self._line = cache(self._find_line)  # a step may be used many times
        self._rotating = not any(_delicate(step, program) for step in program)
        self._result = self._product(self._builder.include(program))
        self._code = np.array([*self._fixed, *self._varying], dtype=np.int32).reshape(-1, 4)
        self._numbers_for = cache(
            lambda j: [evaluate(number, {"j": float(j)}) for number in self._numbers]
        )

    def integrate(
        self,
        js: Sequence[int],
        nodes: Floats,
        cells: Ints,
        rule: tuple[Floats, Floats],
        out: Floats,
        rows: Ints,
    ) -> None:
        """Set `out[rows]`, which is (js, cells, moments), to weighted sums of values in each cell.

        `rule` is the map from a cell's nodes to its points, (points, nodes), and that from the
        values there to the moments, (points, moments).
        """
        basis, matrix = map(np.ascontiguousarray, rule)
        numbers = np.array([self._numbers_for(j) for j in js], dtype=float)
        d, (points, moments) = nodes.shape[1], matrix.shape
        KERNELS.call(
            "fused",
            *(len(self._fixed), len(self._code), self._code, *self._result, _tiles(self._size)),
            *(len(js), np.array(js, np.int64), numbers.shape[1], numbers),
            *(d, np.ascontiguousarray(nodes, float), *cells.shape),
            *(np.ascontiguousarray(cells, np.int64), _tiles(cells.shape[1] * d)),
            *(points, basis, moments, matrix, _tiles(len(js) * moments)),
            *(np.ascontiguousarray(rows, np.int64), out),
        )

    def at(self, js: Sequence[int], x: Floats) -> Floats:
        """Return the values (js, points) at the rows of x."""
        out, one = np.empty((len(js), len(x))), np.ones((1, 1))
        self.integrate(js, x, np.arange(len(x))[:, None], (one, one), out, np.arange(len(js)))
        return out

    def _product(self, place: int) -> tuple[int, int]:
        """Return two registers whose product, times the first number, is a step."""
        builder, factors = self._builder, self._factors(place)
        times = partial(builder.apply, "*")
        *others, last = [factor for factor in factors if builder.steps[factor].spatial]
        numbers = (factor for factor in factors if not builder.steps[factor].spatial)
        self._number(reduce(times, numbers, builder.number(1)))
        return self._register(reduce(times, others)) if others else _ONES, self._register(last)

    def _factors(self, place: int, depth: int = 6) -> list[int]:
        step = self._builder.steps[place]
        if step.name != "*" or not step.spatial or not depth:
            return [place]
        return [factor for i in step.inputs for factor in self._factors(i, depth - 1)]

    def _register(self, place: int) -> int:
        """Return the register that holds a step, having emitted what fills it."""
        if place not in self._registers:
            self._registers[place] = self._translate(place)
        return self._registers[place]

    def _translate(self, place: int) -> int:
        builder = self._builder
        step = builder.steps[place]
        name, inputs, varying = step.name, step.inputs, "j" in step.uses
        if not step.spatial:
            return self._emit("number", varying, 0, self._number(place))
        if not inputs:
            return int(name[1]) - 1
        if name == "negative":
            name, inputs = "*", (inputs[0], builder.number(-1))
        if name == "square":
            name, inputs = "*", inputs * 2
        if name == "*":
            factor, other = sorted(inputs, key=lambda i: builder.steps[i].spatial)
            if not builder.steps[factor].spatial:
                return self._emit("scale", varying, self._register(other), self._number(factor))
        if (
            name in ("sin", "cos")
            and varying
            and self._rotating
            and (line := self._line(inputs[0]))
        ):
            return self._emit("wave", varying, *map(self._register, line)) + (name == "cos")
        return self._emit(name, varying, self._register(inputs[0]), self._register(inputs[-1]))

    def _emit(self, name: str, varying: bool, *operands: int) -> int:
        out, (a, b) = self._size, operands
        (self._varying if varying else self._fixed).append((_NAMES.index(name), out, a, b))
        self._size += 4 if name == "wave" else 1
        return out

    def _number(self, place: int) -> int:
        self._numbers.append(self._builder.program(place))
        return len(self._numbers) - 1

    def _find_line(self, place: int) -> tuple[int, int] | None:
        """Return the places of a and b if a step is a j + b, and they do not depend on j."""
        builder = self._builder
        step, zero = builder.steps[place], builder.number(0)
        if "j" not in step.uses:
            return zero, place
        if not step.inputs:
            return builder.number(1), zero
        if step.name not in ("+", "-", "negative", "*", "/"):
            return None
        lines = [line for i in step.inputs if (line := self._line(i))]
        if len(lines) < len(step.inputs):
            return None
        slopes, offsets = map(list, zip(*lines, strict=True))
        if step.name in ("*", "/"):
            steady = int(slopes[1] == zero)
            if slopes[steady] != zero or (step.name == "/" and not steady):
                return None
            slopes[steady] = offsets[steady]
        return builder.apply(step.name, *slopes), builder.apply(step.name, *offsets)


@lru_cache(maxsize=4096)
def fused(program: Program) -> Fused | None:
    """Return the machine's form of an expression, if it has one that is quicker than NumPy."""
    spatial = [step for step in program if step.spatial]
    if not spatial or len(program) > 200 or any(s.name not in _SUPPORTED for s in spatial):
        return None
    return None if any(s.name in _COSTLY and "j" in s.uses for s in spatial) else Fused(program)


def _delicate(step: Step, program: Program) -> bool:
    """Tell whether a step may have no value if a rotation's rounding takes a sine past 0 or ±1."""
    last = program[step.inputs[-1]] if step.name in ("sqrt", "/") else None
    return last is not None and last.spatial and "j" in last.uses


def _tiles(count: int) -> Floats:
    return aligned((count, _TILE))
