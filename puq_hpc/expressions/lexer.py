"""The tokens of an expression, and their standard spelling."""

import re
from collections.abc import Sequence
from typing import NamedTuple

NUMBER = r"(?:[0-9]+(?:_[0-9]+)*\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
NAME = r"[^\W\d]\w*"

_TOKEN = re.compile(rf"(?P<number>{NUMBER})|(?P<name>{NAME})|(?P<symbol>\*\*|//|[<>=!]=|\S)")
_TYPESET = {"−": "-", "–": "-", "×": "*", "·": "*", "⋅": "*", "^": "**", "π": "pi"}
_TYPESET |= {"≤": "<=", "≥": ">=", "≠": "!="}


class Token(NamedTuple):
    """A "number", "name" or "symbol", or the "end", with its offset in the text."""

    kind: str
    text: str
    offset: int


def tokenize(text: str) -> list[Token]:
    """Return the tokens of `text`, and an end mark."""
    tokens = [
        Token(str(match.lastgroup), _TYPESET.get(match[0], match[0]), match.start())
        for match in _TOKEN.finditer(text)
    ]
    return [*tokens, Token("end", "", len(text))]


def spell_number(value: float) -> str:
    """Return the shortest text that gives `value` back."""
    return repr(float(value)).removesuffix(".0")


def join(tokens: Sequence[str]) -> str:
    """Return the tokens of a valid expression with standard spacing."""
    text, after_value = "", False
    for token in tokens:
        if token in (",", "not"):
            text += f"{token} "
        elif after_value and token not in ("(", ")", "**"):
            text += f" {token} "
        else:
            text += token
        after_value = token == ")" or (
            token not in ("and", "or", "not") and re.match(r"\w", token) is not None
        )
    return text
