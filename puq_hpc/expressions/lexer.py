"""The words of an expression, and their standard spelling."""

import re
from collections.abc import Sequence
from typing import NamedTuple

NUMBER = r"(?:[0-9]+(?:_[0-9]+)*\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
NAME = r"[^\W\d]\w*"

_WORD = re.compile(rf"(?P<number>{NUMBER})|(?P<name>{NAME})|(?P<symbol>\*\*|//|[<>=!]=|\S)")
_TYPESET = {"−": "-", "–": "-", "×": "*", "·": "*", "⋅": "*", "^": "**", "π": "pi"}
_TYPESET |= {"≤": "<=", "≥": ">=", "≠": "!="}


class Token(NamedTuple):
    """A "number", "name" or "symbol", or the "end", with its offset in the text."""

    kind: str
    text: str
    offset: int


def tokenize(text: str) -> list[Token]:
    """Return the words of `text`, and an end mark."""
    words = [
        Token(str(match.lastgroup), _TYPESET.get(match[0], match[0]), match.start())
        for match in _WORD.finditer(text)
    ]
    return [*words, Token("end", "", len(text))]


def spell_number(value: float) -> str:
    """Return the shortest text that gives `value` back."""
    return repr(float(value)).removesuffix(".0")


def join(words: Sequence[str]) -> str:
    """Return the words of a valid expression with standard spacing."""
    text, after_value = "", False
    for word in words:
        if word in (",", "not"):
            text += f"{word} "
        elif after_value and word not in ("(", ")", "**"):
            text += f" {word} "
        else:
            text += word
        after_value = word == ")" or (
            word not in ("and", "or", "not") and re.match(r"\w", word) is not None
        )
    return text
