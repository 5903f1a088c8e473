"""Python callables in place of expressions, with checks on what they return."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from puq_hpc.problem import Formula
from puq_hpc.support.errors import InputError
from puq_hpc.support.types import Floats

type Function = Callable[..., Any]


def takes_number(function: Function, key: str, role: str) -> bool:
    """Tell whether to call f(x, j), not f(x). A default, as in `lambda x, c=c`, is left alone."""
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return role == "family"

    def accepts(count: int) -> bool:
        try:
            signature.bind(*range(count))
        except TypeError:
            return False
        return True

    if role != "plain" and accepts(2):
        names = list(signature.parameters.values())
        open_ended = names[0].kind is inspect.Parameter.VAR_POSITIONAL
        if not accepts(1) or (role == "family" and (open_ended or names[1].name == "j")):
            return True
    if not accepts(1):
        wanted = "f(x)" if role == "plain" else "f(x) or f(x, j)"
        raise InputError(
            f"the function takes {signature}. It must be {wanted}, with x of shape (3, n).", key=key
        )
    return False


def python_formula(function: Function, key: str, numbered: bool) -> Formula:
    """Return f(x), or if `numbered` f(x, j), as a formula about which nothing is known."""
    return Formula(key, partial(_bind, function, key, numbered))


def _bind(function: Function, key: str, numbered: bool, x: Floats) -> Callable[[int], Any]:
    def values(j: int) -> Floats | float:
        with np.errstate(all="ignore"):  # the function gets a copy, which it may overwrite
            result = function(x.copy(), j) if numbered else function(x.copy())
        array = _real(result, key)
        if array.ndim == 0:
            return float(array)
        if array.shape not in (x.shape[1:], (1, x.shape[1])):
            raise InputError(
                f"the function returned shape {array.shape} for x of shape {x.shape}. "
                f"It must return one value for each column of x: shape {x.shape[1:]}.",
                key=key,
            )
        return array.ravel()

    return values


def _real(result: Any, key: str = "") -> Floats:
    try:
        array = np.asarray(result)
    except (TypeError, ValueError):
        array = np.asarray(None)
    if array.dtype.kind not in "biuf":
        what = f"{array.dtype} values" if array.dtype.kind == "c" else type(result).__name__
        raise InputError(f"the function returned {what}. It must return real numbers.", key=key)
    return array.astype(np.float64)


@dataclass(frozen=True)
class PythonKernel:
    """A covariance k(x, y), which gets n pairs of points as two arrays of shape (3, n)."""

    function: Function
    variance: float
    length = (1.0,)  # of correlation: unknown, so the same in each direction

    def __call__(self, x: Floats, y: Floats) -> Floats:
        """Return the (n, m) covariances of the points (n, d) and (m, d)."""
        first, second = np.zeros((2, 3, len(x), len(y)))
        first[: x.shape[1]], second[: y.shape[1]] = x.T[:, :, None], y.T[:, None, :]
        with np.errstate(all="ignore"):
            values = _real(self.function(first.reshape(3, -1), second.reshape(3, -1)))
        pairs = len(x) * len(y)
        if values.shape not in ((), (pairs,)):
            raise InputError(
                f"the function returned shape {values.shape} for x and y of shape {(3, pairs)}. "
                f"It must return one value for each pair of columns: shape {(pairs,)}."
            )
        return self.variance * np.broadcast_to(values, pairs).reshape(len(x), len(y))
