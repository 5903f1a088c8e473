"""The whitelist: all that an expression can do. Truth is 1.0 or 0.0, and a NaN is never hidden."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

type Operation = Callable[..., Any]


def _compare(relation: Operation, a: Any, b: Any) -> Any:
    return np.where(np.isnan(a) | np.isnan(b), np.nan, relation(a, b))


def _where(test: Any, a: Any, b: Any) -> Any:
    return np.where(np.isnan(test), np.nan, np.where(test != 0, a, b))


def _not(a: Any) -> Any:
    return _where(a, 0.0, 1.0)


def _and(a: Any, b: Any) -> Any:
    """One false side decides, so `x > 0 and log(x) < 1` has a value everywhere."""
    return np.where((a == 0) | (b == 0), 0.0, np.where(np.isnan(a) | np.isnan(b), np.nan, 1.0))


def _or(a: Any, b: Any) -> Any:
    return _not(_and(_not(a), _not(b)))


def _erf(a: Any) -> Any:
    if np.ndim(a) == 0:
        return math.erf(a)
    from scipy.special import erf

    return erf(a)


_RELATIONS = {
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
}
COMPARISONS = frozenset(_RELATIONS)

FUNCTIONS: dict[str, Operation] = {
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "atan2": np.arctan2,
    "sinh": np.sinh,
    "cosh": np.cosh,
    "tanh": np.tanh,
    "exp": np.exp,
    "log": np.log,
    "log2": np.log2,
    "log10": np.log10,
    "sqrt": np.sqrt,
    "hypot": np.hypot,
    "pow": np.power,
    "erf": _erf,
    "abs": np.abs,
    "sign": np.sign,
    "floor": np.floor,
    "ceil": np.ceil,
    "round": np.rint,
    "mod": np.mod,
    "min": np.minimum,
    "max": np.maximum,
    "where": _where,
}
SYNONYMS = {"ln": "log", "arcsin": "asin", "arccos": "acos", "arctan": "atan", "arctan2": "atan2"}

ARGUMENTS = dict.fromkeys(FUNCTIONS, 1) | {"atan2": 2, "pow": 2, "mod": 2, "where": 3}
CHAINED = frozenset({"min", "max", "hypot"})
"""The functions of two or more arguments."""

OPERATIONS: dict[str, Operation] = {
    **FUNCTIONS,
    **{symbol: partial(_compare, relation) for symbol, relation in _RELATIONS.items()},
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "//": np.floor_divide,
    "negative": np.negative,
    "square": np.square,
    "and": _and,
    "or": _or,
    "not": _not,
}

SMOOTH = frozenset(
    {"+", "-", "*", "/", "negative", "square", "exp", "log", "log2", "log10", "erf"}
    | {"sin", "cos", "tan", "atan", "sinh", "cosh", "tanh"}
)
"""The operations that make no jump or kink where they are finite. A root can: sqrt(x**2)."""

JUMPING = COMPARISONS | {"sign", "floor", "ceil", "round", "mod", "//", "atan2"}
KINKED = JUMPING | {"abs", "min", "max"}
"""Those that make a jump, and those that make a jump or a kink, as an argument passes a value."""
