"""Affine arithmetic over convex hulls, many at a time.

A value is an affine function of position, given at each hull's vertices, and a remainder. So an
affine function is enclosed exactly, whatever its direction, and a smooth one to second order.
Interval bounds are carried beside it, since they are the tighter on large hulls. Nothing is rounded
outwards: the enclosures guide a subdivision, and prove nothing at the level of rounding.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from puq_hpc.support.types import Bools, Floats


class Affine(NamedTuple):
    """Values within `remainder` of the affine function, and from `low` to `high`."""

    vertices: Floats  # (vertices, hulls); a length of 1 stands for all
    remainder: Any  # (hulls,), or a number, as are the bounds
    low: Any
    high: Any

    @property
    def width(self) -> Any:
        """Return the distance between the bounds."""
        return self.high - self.low


def constant(value: Any) -> Affine:
    """Return one number, or one for each hull."""
    value = np.atleast_1d(np.asarray(value, dtype=float))
    return Affine(value[None], 0.0, value, value)


def between(low: Any, high: Any) -> Affine:
    """Return a value of which only the bounds are known."""
    return joined(np.zeros((1, 1)), np.inf, low, high)


def joined(vertices: Floats, remainder: Any, low: Any, high: Any) -> Affine:
    """Return the value that has both enclosures, each tightened by the other."""
    low, high = np.fmax(low, -np.inf), np.fmin(high, np.inf)  # a NaN bounds nothing
    least, most = vertices.min(axis=0) - remainder, vertices.max(axis=0) + remainder
    low, high = np.fmin(np.fmax(low, least), high), np.fmax(np.fmin(high, most), low)
    half = (high - low) / 2
    useless = ~((remainder < half) & np.isfinite(most - least))
    if useless.any():
        known = np.isfinite(half)
        vertices = np.where(useless, np.where(known, low + half, 0), vertices)
        remainder = np.where(useless, np.where(known, half, np.inf), remainder)
    return Affine(vertices, remainder, low, high)


def negative(a: Affine) -> Affine:
    """Return −a."""
    return Affine(-a.vertices, a.remainder, -a.high, -a.low)


def add(a: Affine, b: Affine) -> Affine:
    """Return a + b."""
    return joined(
        a.vertices + b.vertices, a.remainder + b.remainder, a.low + b.low, a.high + b.high
    )


def multiply(a: Affine, b: Affine) -> Affine:
    """Return a · b."""
    (middle_a, radius_a), (middle_b, radius_b) = _ball(a), _ball(b)
    vertices = middle_a * b.vertices + middle_b * (a.vertices - middle_a)
    remainder = (radius_a + a.remainder) * (radius_b + b.remainder)
    remainder = remainder + np.abs(middle_a) * b.remainder + np.abs(middle_b) * a.remainder
    ends = np.array([x * y for x in (a.low, a.high) for y in (b.low, b.high)])
    ends[np.isnan(ends)] = 0  # 0 · ∞
    return joined(vertices, remainder, ends.min(axis=0), ends.max(axis=0))


def divide(a: Affine, b: Affine) -> Affine:
    """Return a / b for a constant b."""
    ends = a.low / b.low, a.high / b.low
    return joined(
        a.vertices / b.low, a.remainder / np.abs(b.low), np.minimum(*ends), np.maximum(*ends)
    )


def mapped(
    function: Callable[[Any], Any], a: Affine, turning: Any = None, bend: Any = None
) -> Affine:
    """Return function(a), by its chord.

    The function is monotone but for the values `turning`. `bend` bounds its second derivative;
    without that it is convex or concave.
    """
    first, last = function(a.low), function(a.high)
    slope = (last - first) / a.width
    vertices = first + slope * (a.vertices - a.low)
    remainder = np.abs(slope) * a.remainder
    if bend is None:  # it stays on one side of the chord, within twice the midpoint's distance
        sag = function((a.low + a.high) / 2) - (first + last) / 2
        vertices, remainder = vertices + sag, remainder + np.abs(sag)
    else:
        remainder = remainder + bend * a.width**2 / 8
    low, high = np.minimum(first, last), np.maximum(first, last)
    for value in turning or ():
        low, high = np.fmin(low, value), np.fmax(high, value)
    return joined(vertices, remainder, low, high)


def sine(a: Affine) -> Affine:
    """Return sin(a)."""
    turning = [
        np.where(np.floor(a.high / (2 * np.pi) - v / 4) >= a.low / (2 * np.pi) - v / 4, v, np.nan)
        for v in (-1, 1)
    ]
    return mapped(np.sin, a, turning, 1.0)


def power(a: Affine, exponent: Any) -> Affine:
    """Return a ** exponent for a constant exponent, where that is a number."""
    a = choose(exponent % 1 == 0, a, nonnegative(a))
    zero, pole = (a.low <= 0) & (a.high >= 0), exponent < 0
    turning = [
        np.where(zero & (exponent != 0), np.where(pole, np.inf, 0), np.nan),
        np.where(zero & pole & (a.low < 0), -np.inf, np.nan),
    ]
    found = mapped(lambda t: np.power(t, exponent), a, turning)
    inflects = zero & (a.low < 0) & (pole | (exponent % 2 == 1))
    if inflects.any():
        ends = np.array([np.power(a.low, exponent), np.power(a.high, exponent), *turning])
        return choose(inflects, between(np.fmin.reduce(ends), np.fmax.reduce(ends)), found)
    return found


def nonnegative(a: Affine) -> Affine:
    """Return `a` as the argument of a root or logarithm, which has no value below zero."""
    return a._replace(low=np.maximum(a.low, 0), high=np.maximum(a.high, 0))


def choose(first: Bools, a: Affine, b: Affine) -> Affine:
    """Return a on the hulls marked `first`, and b on the others."""
    return Affine(*(np.where(first, x, y) for x, y in zip(a, b, strict=True)))


def _ball(a: Affine) -> tuple[Floats, Floats]:
    least, most = a.vertices.min(axis=0), a.vertices.max(axis=0)
    return (least + most) / 2, (most - least) / 2
