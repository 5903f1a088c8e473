"""Rewrite a program in the few operations that are enclosed.

They are `+`, `*`, `negative`, `sin`, `exp`, `log`, `atan`, `tanh`, `erf`, `abs`, `floor`, `max` and
`where`; `/` and `pow` by something that does not depend on position; and `>` and `!=` against zero.
"""

import math
from functools import lru_cache

from puq_hpc.expressions.programs import Builder, Program, Step

type _Term = str | float | tuple[_Term, ...]
"""An input's letter, a number, or an operation followed by its terms."""

_RADIUS = ("hypot", "a", "b")
_REWRITES: dict[str, _Term] = {
    "-": ("+", "a", ("negative", "b")),
    "square": ("pow", "a", 2.0),
    "sqrt": ("pow", "a", 0.5),
    "hypot": ("sqrt", ("+", ("square", "a"), ("square", "b"))),
    "log2": ("/", ("log", "a"), math.log(2)),
    "log10": ("/", ("log", "a"), math.log(10)),
    "cos": ("sin", ("+", "a", math.pi / 2)),
    "tan": ("/", ("sin", "a"), ("cos", "a")),
    "sinh": ("/", ("-", ("exp", "a"), ("exp", ("negative", "a"))), 2.0),
    "cosh": ("/", ("+", ("exp", "a"), ("exp", ("negative", "a"))), 2.0),
    "asin": ("*", 2.0, ("atan", ("/", "a", ("+", 1.0, ("sqrt", ("-", 1.0, ("square", "a"))))))),
    "acos": ("-", math.pi / 2, ("asin", "a")),
    "atan2": (
        "where",
        (">", "b", 0.0),
        ("*", 2.0, ("atan", ("/", "a", ("+", _RADIUS, "b")))),
        (
            "-",
            ("where", ("<", "a", 0.0), -math.pi, math.pi),
            ("*", 2.0, ("atan", ("/", "a", ("-", _RADIUS, "b")))),
        ),
    ),
    "sign": ("-", (">", "a", 0.0), ("<", "a", 0.0)),
    "ceil": ("negative", ("floor", ("negative", "a"))),
    "round": ("floor", ("+", "a", 0.5)),
    "//": ("floor", ("/", "a", "b")),
    "mod": ("-", "a", ("*", "b", ("//", "a", "b"))),
    "min": ("negative", ("max", ("negative", "a"), ("negative", "b"))),
    "<": (">", "b", "a"),
    "<=": ("not", (">", "a", "b")),
    ">=": ("not", (">", "b", "a")),
    "==": ("not", ("!=", "a", "b")),
    "not": ("where", "a", 0.0, 1.0),
    "and": ("*", ("!=", "a", 0.0), ("!=", "b", 0.0)),
    "or": ("not", ("and", ("not", "a"), ("not", "b"))),
}
_BY_POSITION: dict[str, _Term] = {
    "/": ("*", "a", ("pow", "b", -1.0)),
    "pow": ("exp", ("*", "b", ("log", "a"))),
}


@lru_cache(maxsize=4096)
def lowered(program: Program) -> Program:
    """Return the same function of position. Steps that do not depend on it are kept as they are."""
    builder = _Lowering()
    return builder.program(builder.include(program))


def without_ripples(program: Program) -> Program:
    """Return the lowered program with each sine as a `wave`, which counts as always resolved."""
    steps = lowered(program)
    return tuple(s._replace(name="wave") if s.name == "sin" and s.spatial else s for s in steps)


def for_number(program: Program, j: int) -> Program:
    """Return the program with a number in place of j."""
    return tuple(Step("number", value=float(j)) if s.name == "j" else s for s in program)


class _Lowering(Builder):
    def apply(self, name: str, *inputs: int) -> int:
        if not any(self.steps[place].spatial for place in inputs):
            return super().apply(name, *inputs)
        if name in _REWRITES:
            return self._expand(_REWRITES[name], inputs)
        if name in _BY_POSITION and self.steps[inputs[1]].spatial:
            return self._expand(_BY_POSITION[name], inputs)
        if name == "pow" and (base := self.steps[inputs[0]]).name == "pow":
            powers = self.steps[base.inputs[1]], self.steps[inputs[1]]
            if all(power.name == "number" and power.value.is_integer() for power in powers):
                inputs = base.inputs[0], self.apply("*", base.inputs[1], inputs[1])
        if name in (">", "!=") and inputs[1] != self.number(0):
            inputs = self.apply("-", *inputs), self.number(0)
        if name == "where" and self.steps[inputs[0]].name not in (">", "!="):
            inputs = self.apply("!=", inputs[0], self.number(0)), *inputs[1:]
        return self.operation(name, inputs)

    def _expand(self, term: _Term, inputs: tuple[int, ...]) -> int:
        if isinstance(term, tuple):
            return self.apply(str(term[0]), *(self._expand(part, inputs) for part in term[1:]))
        return inputs["ab".index(term)] if isinstance(term, str) else self.number(term)
