"""Integrate an expression over many cells for many j, in one compiled pass that stays in the cache.

The expression becomes instructions for the small machine in `vectorised.c`. What does not depend on
position is computed here, once for each j. A wave is a sine or cosine whose argument is affine in
j, and a product of waves follows by a recurrence along each run of j. No bit of a value depends on
the other cells or j that it is computed with.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import cache, lru_cache, partial, reduce

import numpy as np

from puq_hpc.expressions.evaluation import evaluate
from puq_hpc.expressions.programs import Builder, Program, Step
from puq_hpc.expressions.vectorised import KERNELS
from puq_hpc.support.bridge import aligned
from puq_hpc.support.types import Floats, Ints

RUN = 25  # values of j that one start of the recurrence serves
_TILE, _WAVES = 64, 3
_ONES = 3  # the register after the coordinates'
_NAMES = "number", "scale", "+", "-", "*", "/", "abs", "sqrt", "sin", "cos", "exp", "pow"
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
        self._result, self._waves = self._product(self._builder.include(program))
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
        fill = self._bind(nodes, cells, rule, out)
        for run in _runs(js):
            fill(js[run], rows[run])

    def at(self, js: Sequence[int], x: Floats) -> Iterator[Floats]:
        """Yield the values (some js, points) at the rows of x, each to be read until the next."""
        out, one = np.empty((min(len(js), RUN), len(x))), np.ones((1, 1))
        fill = self._bind(x, np.arange(len(x))[:, None], (one, one), out)
        for run in _runs(js):
            fill(js[run], np.arange(count := run.stop - run.start))
            yield out[:count]

    def _bind(
        self, nodes: Floats, cells: Ints, rule: tuple[Floats, Floats], out: Floats
    ) -> Callable[[Sequence[int], Ints], None]:
        """Return what fills some rows of `out` for js that rise within one run."""
        basis, matrix = map(np.ascontiguousarray, rule)
        d, (points, moments) = nodes.shape[1], matrix.shape
        call = KERNELS.bind_first(
            "fused",
            *(len(self._fixed), len(self._code), self._code, *self._result),
            *(len(self._waves), self._waves, _tiles(self._size)),
            *(d, np.ascontiguousarray(nodes, float), *cells.shape),
            *(np.ascontiguousarray(cells, np.int64), _tiles(cells.shape[1] * d)),
            *(points, basis, moments, matrix, _tiles(RUN * moments), out),
        )

        def fill(js: Sequence[int], rows: Ints) -> None:
            numbers = np.array([self._numbers_for(j) for j in js], dtype=float)
            call(*numbers.shape, numbers, *np.array([js, rows], np.int64))

        return fill

    def _product(self, place: int) -> tuple[tuple[int, int], Ints]:
        """Return two registers and the waves whose product, times the first number, is a step."""
        builder, factors = self._builder, self._factors(place)
        times, steps = partial(builder.apply, "*"), builder.steps
        spatial = [factor for factor in factors if steps[factor].spatial]
        self._number(reduce(times, (f for f in factors if f not in spatial), builder.number(1)))
        varying = [factor for factor in spatial if "j" in steps[factor].uses]
        waves = [wave for factor in varying if (wave := self._wave(factor))]
        if 0 < len(waves) == len(varying) <= _WAVES:
            others, last = [factor for factor in spatial if factor not in varying], _ONES
        else:
            others, last, waves = spatial[:-1], self._register(spatial[-1]), []
        listed = [(self._register(a), self._register(b), cosine) for a, b, cosine in waves]
        first = self._register(reduce(times, others)) if others else _ONES
        return (first, last), np.array(listed, np.int32)

    def _wave(self, place: int) -> tuple[int, int, bool] | None:
        """Return the places of a and b if a step is sin(a j + b), and whether it is cos instead."""
        step = self._builder.steps[place]
        line = step.name in ("sin", "cos") and self._line(step.inputs[0])
        return (*line, step.name == "cos") if line else None

    def _factors(self, place: int, depth: int = 8) -> list[int]:
        builder = self._builder
        step = builder.steps[place]
        name, inputs = self._as_product(step)
        if name == "/" and not builder.steps[inputs[1]].spatial:
            name, inputs = "*", (inputs[0], builder.apply("/", builder.number(1), inputs[1]))
        if name != "*" or not step.spatial or not depth:
            return [place]
        return [factor for i in inputs for factor in self._factors(i, depth - 1)]

    def _as_product(self, step: Step) -> tuple[str, tuple[int, ...]]:
        """Return a step's operation and inputs, with a sign or a square written as a product."""
        if step.name == "negative":
            return "*", (step.inputs[0], self._builder.number(-1))
        return ("*", step.inputs * 2) if step.name == "square" else (step.name, step.inputs)

    def _register(self, place: int) -> int:
        """Return the register that holds a step, having emitted what fills it."""
        if place not in self._registers:
            self._registers[place] = self._translate(place)
        return self._registers[place]

    def _translate(self, place: int) -> int:
        builder = self._builder
        step = builder.steps[place]
        (name, inputs), varying = self._as_product(step), "j" in step.uses
        if not step.spatial:
            return self._emit("number", varying, 0, self._number(place))
        if not inputs:
            return int(name[1]) - 1
        if name == "*":
            factor, other = sorted(inputs, key=lambda i: builder.steps[i].spatial)
            if not builder.steps[factor].spatial:
                return self._emit("scale", varying, self._register(other), self._number(factor))
        return self._emit(name, varying, self._register(inputs[0]), self._register(inputs[-1]))

    def _emit(self, name: str, varying: bool, *operands: int) -> int:
        out, (a, b) = self._size, operands
        (self._varying if varying else self._fixed).append((_NAMES.index(name), out, a, b))
        self._size += 1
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


def _runs(js: Sequence[int]) -> Iterator[slice]:
    """Return the stretches of `js` that rise within one run."""
    ends = (k for k in range(1, len(js)) if not (js[k] - 1) // RUN * RUN < js[k - 1] < js[k])
    return itertools.starmap(slice, itertools.pairwise([0, *ends, len(js)] if len(js) else []))


def _tiles(count: int) -> Floats:
    return aligned((count, _TILE))
