"""Write an expression as Σ_k factor_k(parameters) · shape_k(x), where that can be done.

Each shape can then be integrated once, and a sample only weighs the integrals. Both may use j.
"""

from typing import NamedTuple

from puq_hpc.expressions.programs import Builder, Program

_MOST_TERMS = 64
_HIGHEST_POWER = 4  # of a sum; the terms of a higher one cancel too much

type _Sum = list[tuple[int, int]]
"""The places of each term's factor and shape."""


class Product(NamedTuple):
    """One term of a separated expression."""

    factor: Program  # of the parameters
    shape: Program  # of position


def separated(program: Program) -> list[Product] | None:
    """Return terms whose sum is the expression, each with a shape of its own; or None."""
    builder = _Separator()
    places: list[int] = []
    sums: list[_Sum | None] = []
    for step in program:
        inputs = [places[i] for i in step.inputs]
        place = builder.apply(step.name, *inputs) if inputs else builder.include((step,))
        places.append(place)
        parts = [found for i in step.inputs if (found := sums[i]) is not None]
        if not step.spatial:
            sums.append([(place, builder.one)])
        elif not step.parameters:
            sums.append([(builder.one, place)])
        elif len(parts) < len(inputs):
            sums.append(None)
        else:
            sums.append(builder.merged(builder.combine(step.name, inputs, parts)))
    if sums[-1] is None:
        return None
    return [Product(builder.program(f), builder.program(s)) for f, s in sums[-1]]


class _Separator(Builder):
    def __init__(self) -> None:
        super().__init__()
        self.zero, self.one = self.number(0), self.number(1)

    def combine(self, name: str, inputs: list[int], parts: list[_Sum]) -> _Sum | None:
        """Return an operation on sums as a sum, or None."""
        first, last = parts[0], parts[-1]
        match name:
            case "+":
                return first + last
            case "-":
                return first + self._negative(last)
            case "negative":
                return self._negative(first)
            case "*":
                return self._product(first, last)
            case "/":
                return self._product(first, self._power(last, -1))
            case "square":
                return self._power(first, 2)
            case "pow" if (power := self.steps[inputs[1]]).name == "number":
                return self._power(first, int(power.value)) if power.value.is_integer() else None
            case "abs" if len(first) == 1:
                return [(self.apply(name, first[0][0]), self.apply(name, first[0][1]))]
            case "where":
                return self._choice(inputs[0], parts[1], last)
            case "exp" | "sin" | "cos" if halves := self._halves(first):
                return self._addition_theorem(name, *halves)
        return None

    def merged(self, terms: _Sum | None) -> _Sum | None:
        """Return the sum with one term for each shape and each factor, unless it is too long."""
        if terms is None:
            return None
        for _ in range(2):
            alike: dict[int, int] = {}
            for summand, key in terms:
                alike[key] = self.apply("+", alike[key], summand) if key in alike else summand
            terms = list(alike.items())
        return terms if len(terms) <= _MOST_TERMS else None

    def _times(self, a: int, b: int) -> int:
        return a if b == self.one else b if a == self.one else self.apply("*", *sorted((a, b)))

    def _negative(self, terms: _Sum) -> _Sum:
        return [(self.apply("negative", factor), shape) for factor, shape in terms]

    def _product(self, left: _Sum | None, right: _Sum | None) -> _Sum | None:
        if left is None or right is None:
            return None
        return self.merged(
            [(self._times(f, g), self._times(s, t)) for f, s in left for g, t in right]
        )

    def _power(self, terms: _Sum, power: int) -> _Sum | None:
        if len(terms) == 1:
            factor, shape = (self.apply("pow", part, self.number(power)) for part in terms[0])
            return [(factor, shape)]
        if not 1 <= power <= _HIGHEST_POWER:
            return None
        return terms if power == 1 else self._product(terms, self._power(terms, power - 1))

    def _choice(self, test: int, then: _Sum, otherwise: _Sum) -> _Sum | None:
        if self.steps[test].spatial and self.steps[test].parameters:
            return None
        if self.steps[test].spatial:
            terms = [(f, self.apply("where", test, s, self.zero)) for f, s in then]
            return terms + [(f, self.apply("where", test, self.zero, s)) for f, s in otherwise]
        terms = [(self.apply("where", test, f, self.zero), s) for f, s in then]
        return terms + [(self.apply("where", test, self.zero, f), s) for f, s in otherwise]

    def _halves(self, terms: _Sum) -> tuple[int, int] | None:
        """Return p and s for a sum that is p(parameters) + s(x)."""
        halves = [self.zero, self.zero]
        for factor, shape in terms:
            spatial = self.steps[shape].spatial
            if spatial and self.steps[factor].parameters:
                return None
            halves[spatial] = self.apply("+", halves[spatial], self._times(factor, shape))
        return halves[0], halves[1]

    def _addition_theorem(self, name: str, p: int, s: int) -> _Sum:
        if name == "exp":
            return [(self.apply("exp", p), self.apply("exp", s))]
        sin_p, cos_p, sin_s, cos_s = (self.apply(f, a) for a in (p, s) for f in ("sin", "cos"))
        if name == "sin":
            return [(sin_p, cos_s), (cos_p, sin_s)]
        return [(cos_p, cos_s), (self.apply("negative", sin_p), sin_s)]
