"""Parse an expression by precedence climbing. Nothing here reaches Python's own compiler."""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NoReturn

from puq_hpc.expressions import limits
from puq_hpc.expressions.lexer import Token, join, spell_number, tokenize
from puq_hpc.expressions.operations import ARGUMENTS, CHAINED, COMPARISONS, FUNCTIONS, SYNONYMS
from puq_hpc.expressions.programs import PARAMETER_MARK, Builder, Program
from puq_hpc.support.errors import InputError, suggestion

type Constants = Mapping[str, float | str | None]
"""Numbers, expressions that stand in for their name, or None for a random parameter."""

POSITION = {"x1": "x1", "x2": "x2", "x3": "x3", "x": "x1", "y": "x2", "z": "x3"}
FAMILY = POSITION | {"j": "j"}
PAIR = {name: name for name in ("r", "x1", "x2", "x3", "y1", "y2", "y3")}

_NOT, _COMPARISON, _SIGN = 3, 4, 7
_BINDING = {"or": 1, "and": 2, "+": 5, "-": 5, "*": 6, "/": 6, "//": 6, "%": 6, "**": 8}
_BINDING |= dict.fromkeys(COMPARISONS, _COMPARISON)
_HINTS = {
    ",": "Write decimals with a point, and thousands without a separator.",
    "=": "Compare with ==.",
    "&": "Write 'and'.",
    "|": "Write 'or', or abs(…).",
    "!": "Write 'not'.",
    "[": "Use round brackets. The coordinates are x1, x2 and x3.",
    "if": "Write where(test, a, b).",
    "?": "Write where(test, a, b).",
    "np": "Write functions without a prefix, as in sin(x1).",
    "math": "Write functions without a prefix, as in sin(x1).",
    ")": "Check the brackets.",
}


@dataclass(frozen=True)
class Parsed:
    """An expression's steps, its standard spelling, and the constants that it names."""

    program: Program
    text: str
    constants: frozenset[str]


def parse(text: str, key: str, constants: Constants, variables: Mapping[str, str]) -> Parsed:
    """Parse `text`. `variables` maps each allowed spelling to the variable's name."""
    parser = _Parser(text, key, constants, variables, Builder(), {}, 0)
    result = parser.whole()
    program = parser.builder.program(result)
    if not program[-1].uses and not math.isfinite(program[-1].value):
        value = "NaN" if math.isnan(program[-1].value) else "infinite"
        raise parser.error(
            f"the value of '{text.strip()[:60]}' is {value}, and it must be finite. "
            "Look for a division by zero, an overflow, or a root or logarithm of a negative number."
        )
    spelling = join(parser.spelling)
    fits = len(spelling) <= limits.EXPRESSION_LENGTH
    return Parsed(program, spelling if fits else text, frozenset(parser.expanded))


@dataclass
class _Parser:
    text: str
    key: str
    constants: Constants
    variables: Mapping[str, str]
    builder: Builder
    expanded: dict[str, int | None]  # each constant's step; None while it is being parsed
    depth: int
    through: str = ""  # the constant whose expression `text` is

    def __post_init__(self) -> None:
        if len(self.text) > limits.EXPRESSION_LENGTH:
            raise self.error(
                f"the expression has {len(self.text):,} characters, over the limit of "
                f"{limits.EXPRESSION_LENGTH:,}. Name its parts under [constants]."
            )
        self.tokens = tokenize(self.text)
        self.spelling: list[str] = []

    @property
    def ahead(self) -> str:
        return self.tokens[len(self.spelling)].text.lower()

    def take(self) -> Token:
        token = self.tokens[len(self.spelling)]
        if token.kind == "end":
            self.fail(token, "the expression ends too early", "Check its brackets and operators.")
        self.spelling.append(token.text.lower())
        return token

    def whole(self) -> int:
        if not self.ahead:
            raise self.error("the expression is empty. Give a number or a formula.")
        result = self.expression(0)
        if self.ahead:
            self.unexpected(self.take())
        return result

    def expression(self, weakest: int) -> int:
        """Parse as far as operators bind more tightly than `weakest`."""
        self.depth += 1
        if self.depth > limits.EXPRESSION_DEPTH:
            raise self.error(
                f"the expression is nested past the limit of "
                f"{limits.EXPRESSION_DEPTH} levels. Write it with fewer brackets."
            )
        left = self.operand(weakest)
        while (binding := _BINDING.get(self.ahead, 0)) > weakest:
            if binding == _COMPARISON:
                left = self.comparisons(left)
                continue
            symbol = self.take().text.lower()
            right = self.expression(_SIGN if symbol == "**" else binding)  # a**b**c is a**(b**c)
            left = self.builder.apply({"**": "pow", "%": "mod"}.get(symbol, symbol), left, right)
        self.depth -= 1
        return left

    def comparisons(self, left: int) -> int:
        """Parse a chain such as 0 < x <= 1."""
        tests = []
        while self.ahead in COMPARISONS:
            symbol, right = self.take().text, self.expression(_COMPARISON)
            tests.append(self.builder.apply(symbol, left, right))
            left = right
        return functools.reduce(functools.partial(self.builder.apply, "and"), tests)

    def operand(self, weakest: int) -> int:
        token = self.take()
        lower = token.text.lower()
        if token.kind == "number":
            if not math.isfinite(value := float(token.text)):
                self.fail(token, "a number is too large", "The largest is about 1.8e308.")
            self.spelling[-1] = spell_number(value)
            return self.builder.number(value)
        if lower == "not" and weakest <= _NOT:
            return self.builder.apply("not", self.expression(_NOT))
        if lower in ("+", "-"):
            inner = self.expression(_SIGN)
            return inner if lower == "+" else self.builder.apply("negative", inner)
        if lower == "(":
            inner = self.expression(0)
            self.close()
            return inner
        if token.kind != "name" or lower in ("and", "or", "not"):
            self.unexpected(token)
        return self.call(token) if self.ahead == "(" else self.name(token)

    def close(self) -> None:
        if (token := self.take()).text != ")":
            self.unexpected(token)

    def call(self, token: Token) -> int:
        name = self.spelling[-1] = SYNONYMS.get(token.text.lower(), token.text.lower())
        if name not in FUNCTIONS:
            product = name in (*self.variables, "pi") or token.text in self.constants
            hint = "Write * for a product." if product else suggestion(name, FUNCTIONS)
            self.fail(token, f"unknown function '{token.text[:40]}'", hint)
        inputs: list[int] = []
        while not inputs or self.ahead == ",":
            self.take()
            inputs.append(self.expression(0))
        self.close()
        if name in CHAINED and len(inputs) >= 2:
            return functools.reduce(functools.partial(self.builder.apply, name), inputs)
        if name in CHAINED or len(inputs) != ARGUMENTS[name]:
            count = "2 or more" if name in CHAINED else ARGUMENTS[name]
            self.fail(token, f"{name} has {len(inputs)} argument(s)", f"It takes {count}.")
        return self.builder.apply(name, *inputs)

    def name(self, token: Token) -> int:
        """Look a name up as it is written, and failing that in any letter case."""
        text, lower = token.text, token.text.lower()
        if text in self.constants and text in self.variables:
            self.fail(token, f"'{text}' is both a constant and a variable", "Rename the constant.")
        if text in self.constants:
            return self.constant(token, text)
        if lower in self.variables:
            self.spelling[-1] = self.variables[lower]
            return self.builder.variable(self.variables[lower])
        if lower == "pi":
            return self.builder.number(math.pi)
        alike = [name for name in self.constants if name.lower() == lower]
        if len(alike) == 1 and text != "e":
            return self.constant(token, alike[0])
        if alike:
            self.fail(token, f"'{text}' is ambiguous", f"Write {' or '.join(alike)} exactly.")
        if text == "e":
            return self.builder.number(math.e)
        known = [*self.constants, *self.variables, "pi"]
        if lower in FAMILY:
            self.fail(token, f"'{text}' has no meaning here", f"Use only {', '.join(known)}.")
        hint = f"Write {lower}(…)." if lower in FUNCTIONS else suggestion(text, known)
        self.fail(token, f"unknown name '{text[:40]}'", _HINTS.get(lower, hint))

    def constant(self, token: Token, name: str) -> int:
        self.spelling[-1] = name
        if name not in self.expanded:
            self.expanded[name], value = None, self.constants[name]
            if isinstance(value, str):
                context = self.constants, self.variables, self.builder, self.expanded, self.depth
                self.expanded[name] = _Parser(value, self.key, *context, name).whole()
            elif value is None:
                self.expanded[name] = self.builder.variable(PARAMETER_MARK + name)
            else:
                self.expanded[name] = self.builder.number(value)
        if (place := self.expanded[name]) is None:
            self.fail(token, f"'{name}' is defined by itself", "Break the circle.")
        return place

    def unexpected(self, token: Token) -> NoReturn:
        joined = token.kind != "symbol" or token.text == "("
        hint = "Is an operator such as * missing?" if joined else "Check the operators."
        self.fail(token, f"unexpected {token.text[:40]!r}", _HINTS.get(token.text.lower(), hint))

    def error(self, text: str) -> InputError:
        through = self.through and f"through constants.{self.through}: "
        return InputError(through + text, key=self.key)

    def fail(self, token: Token, cause: str, remedy: str) -> NoReturn:
        start, stop = max(token.offset - 40, 0), token.offset + 40
        shown = " ".join(self.text[start:stop].split())
        shown = ("…" if start else "") + shown + ("…" if stop < len(self.text) else "")
        raise self.error(f"{cause}, at character {token.offset + 1} of {shown!r}. {remedy}")
