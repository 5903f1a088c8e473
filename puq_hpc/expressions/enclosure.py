"""Enclose a program's values on convex hulls, and find the hulls on which it is not resolved.

A function is *resolved* on a hull if a Gauss rule integrates it there: every comparison is decided,
and the argument of every other operation changes little beside that operation's own scale. A step
that fails this counts only where the result depends on it. No point is sampled, so a wall or a peak
is found however thin it is.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from puq_hpc.expressions import affine
from puq_hpc.expressions.affine import Affine
from puq_hpc.expressions.lowering import lowered
from puq_hpc.expressions.operations import OPERATIONS
from puq_hpc.expressions.programs import Program, Step
from puq_hpc.support.types import Bools, Floats, Ints

_VANISHES = -37.0  # the logarithm of what is lost in rounding beside the largest value
_RIPPLE = 2.5  # radians: less than half a wave, so that not even its square is aliased
_POLYNOMIAL = 8  # a higher power can make a peak
_ENTIRE = frozenset({"+", "*", "/", "negative", "wave", "where"})


@dataclass(frozen=True, eq=False)
class Enclosure:
    """Each array has an entry for each hull, or a row with one for each of its vertices.

    Where the function is not resolved, the *guide* is an affine function across whose level sets it
    changes, and `bend` is how far that fails, beside the guide's range: 0 for a flat wall.
    """

    low: Floats
    high: Floats
    resolved: Bools
    guide: Floats
    bend: Floats
    interface: Floats  # an affine function near whose zeros there is a jump or kink; or zero
    blur: Floats  # how near, in that function's units
    axes: Ints  # bit i is set if what is unresolved depends on coordinate i + 1


class _Step(NamedTuple):
    value: Affine
    unresolved: Any = False  # of its own doing
    level: Affine | None = None  # at whose zeros it jumps or has a kink
    needs: tuple[Any, ...] = (True, True, True)  # where it depends on each input
    vanishes: Any = False
    whole: Affine | None = None  # the value over the whole domain, if that is given


def always_resolved(program: Program) -> bool:
    """Tell whether a program is made of polynomials and `wave`s, which hide nothing."""
    steps = lowered(program)

    def harmless(step: Step) -> bool:
        if not (step.spatial and step.inputs) or step.name in _ENTIRE:
            return True
        exponent = steps[step.inputs[-1]]
        whole = exponent.name == "number" and exponent.value in range(_POLYNOMIAL + 1)
        return step.name == "pow" and whole

    return all(map(harmless, steps))


def enclose(
    program: Program, j: int | Ints, hulls: Floats, slack: Any = 0.0, domain: Floats | None = None
) -> Enclosure:
    """Return the enclosure on `hulls` (hulls, vertices, dimension), for one j or one for each.

    Points may lie up to `slack` from the hull in each coordinate, as in a curved cell. A tail is
    negligible beside the largest value on the hull `domain`, or beside 1 if that is less.
    """
    steps, wholes = lowered(program), None
    with np.errstate(all="ignore"):
        if domain is not None and any(step.name in ("exp", "pow") for step in steps):
            wholes = _forward(steps, j, np.broadcast_to(domain, (np.size(j), *domain.shape)), 0.0)
        return _gather(steps, _forward(steps, j, hulls, slack, wholes), *hulls.shape[:2])


def _forward(
    steps: Program, j: int | Ints, hulls: Floats, slack: Any, wholes: list[_Step] | None = None
) -> list[_Step]:
    done: list[_Step] = []
    for place, step in enumerate(steps):
        inputs = [done[i] for i in step.inputs]
        if inputs and step.spatial:
            found = _RULES[step.name](*inputs)
        elif step.spatial:
            x = np.ascontiguousarray(hulls[:, :, int(step.name[1]) - 1].T)
            found = _Step(Affine(x, slack, x.min(axis=0) - slack, x.max(axis=0) + slack))
        else:
            value = j if step.uses else step.value
            if inputs:
                value = OPERATIONS[step.name](*(item.value.low for item in inputs))
            found = _Step(affine.constant(value + np.zeros(len(hulls))), vanishes=value == 0)
        done.append(found._replace(whole=wholes[place].value) if wholes else found)
    return done


def _gather(steps: Program, done: list[_Step], count: int, vertices: int) -> Enclosure:
    """Go back from the result through the steps that it depends on, and join what they leave."""
    guide, interface = np.zeros((2, vertices, count))
    bend, blur, axes = np.zeros(count), np.full(count, np.inf), np.zeros(count, dtype=np.int64)
    clarity, roots = np.full(count, np.inf), _roots(steps)
    live = np.zeros((len(steps), count), dtype=bool)
    live[-1] = True
    for place in range(len(steps) - 1, -1, -1):
        step, found = steps[place], done[place]
        if not (step.spatial and step.inputs):
            continue
        matters = live[place] & (found.value.low != found.value.high)
        for source, needed in zip(step.inputs, found.needs, strict=False):
            live[source] |= matters & needed
        here = matters & found.unresolved
        if not here.any():
            continue
        root = done[roots[place]].value
        if roots[place] == place and found.level is not None:
            root = found.level
        slopes = root.vertices - root.vertices.mean(axis=0)
        own = np.fmin(root.remainder / np.ptp(slopes, axis=0), np.inf)
        slopes = np.nan_to_num(slopes / np.linalg.norm(slopes, axis=0))
        askew = np.sqrt(np.maximum(1 - (slopes * guide).sum(axis=0) ** 2, 0))
        first = here & (axes == 0)
        bend = np.where(here, np.maximum(bend, np.maximum(own, np.where(first, 0, askew))), bend)
        guide = np.where(first | (here & ~guide.any(axis=0)), slopes, guide)
        axes[here] |= sum(1 << int(name[1]) - 1 for name in step.uses - {"j"})
        if (level := found.level) is not None:
            least, most = level.vertices.min(axis=0), level.vertices.max(axis=0)
            share = level.remainder / (most - least)
            better = here & (least < 0) & (most > 0) & (share < clarity)
            clarity, blur = (
                np.where(better, share, clarity),
                np.where(better, level.remainder, blur),
            )
            interface = np.where(better, level.vertices, interface)
    low, high = (np.broadcast_to(bound, count) for bound in done[-1].value[2:])
    return Enclosure(low, high, axes == 0, guide.T, bend, interface.T, blur, axes)


def _roots(steps: Program) -> list[int]:
    """Return for each step the earliest one through which it depends on position."""
    roots: list[int] = []
    for place, step in enumerate(steps):
        found = {roots[i] for i in step.inputs if steps[i].spatial}
        roots.append(found.pop() if len(found) == 1 else place)
    return roots


def _add(a: _Step, b: _Step) -> _Step:
    return _Step(affine.add(a.value, b.value), vanishes=a.vanishes & b.vanishes)


def _multiply(a: _Step, b: _Step) -> _Step:
    needs = np.logical_not(b.vanishes), np.logical_not(a.vanishes)
    return _Step(affine.multiply(a.value, b.value), needs=needs, vanishes=a.vanishes | b.vanishes)


def _exponential(a: _Step) -> _Step:
    """The smaller it is, the more its argument may change."""
    t = a.value
    depth = np.minimum(t.high - (np.minimum(a.whole.high, 0) if a.whole else 0), 0)
    vanishes, steep = depth < _VANISHES, ~(t.width + 8 * t.remainder <= 4 - depth / 2)
    return _Step(affine.mapped(np.exp, t), steep & ~vanishes, needs=(~vanishes,), vanishes=vanishes)


def _sigmoid(name: str, a: _Step) -> _Step:
    t = a.value
    steep = ~(t.width + 4 * t.remainder <= 1 + np.maximum(np.maximum(t.low, -t.high), 0) / 2)
    return _Step(affine.mapped(OPERATIONS[name], t, bend=1.0), steep)


def _logarithm(a: _Step) -> _Step:
    t = affine.nonnegative(a.value)
    return _Step(affine.mapped(np.log, t), ~(t.high <= 2 * t.low))


def _power(a: _Step, b: _Step) -> _Step:
    t, p = a.value, b.value.low
    near, far = _sizes(t)
    largest = np.fmin(p * np.log(np.where(p > 0, *_sizes(a.whole)[::-1])), 0) if a.whole else 0
    depth = p * np.log(np.where(p > 0, far, near)) - largest
    vanishes = (depth < _VANISHES) & (np.abs(p) > 4 * _POLYNOMIAL)
    polynomial = (p % 1 == 0) & (p >= 0) & (p <= _POLYNOMIAL)
    steep = ~(np.log2(far / near) * np.maximum(np.abs(p) / 4, np.clip(np.abs(p), 0.5, 1)) <= 1)
    return _Step(affine.power(t, p), steep & ~polynomial & ~vanishes, vanishes=vanishes)


def _sizes(t: Affine) -> tuple[Floats, Floats]:
    """Return the least and the largest absolute value."""
    return np.maximum(np.maximum(t.low, -t.high), 0), np.maximum(-t.low, t.high)


def _positive(a: _Step, zero: _Step) -> _Step:
    t = a.value
    return _Step(
        affine.between(1.0 * (t.low > 0), 1.0 * (t.high > 0)), True, t, vanishes=t.high <= 0
    )


def _nonzero(a: _Step, zero: _Step) -> _Step:
    t = a.value
    never = (t.low == 0) & (t.high == 0)
    truth = affine.between(1.0 * ((t.low > 0) | (t.high < 0)), 1.0 * ~never)
    # A value that jumps between whole numbers is unresolved already, and better described there.
    return _Step(truth, np.ptp(t.vertices, axis=0) > 0, t, vanishes=never)


def _floor(a: _Step) -> _Step:
    t = a.value
    low, high = np.floor(t.low), np.floor(t.high)
    level = affine.add(t, affine.constant(-np.ceil((low + high) / 2)))
    return _Step(affine.between(low, high), True, level)


def _absolute(a: _Step) -> _Step:
    t = a.value
    kink = (t.low < 0) & (t.high > 0)
    sided = affine.choose(t.low >= 0, t, affine.negative(t))
    return _Step(
        affine.choose(kink, affine.between(0.0, np.maximum(-t.low, t.high)), sided), kink, t
    )


def _maximum(a: _Step, b: _Step) -> _Step:
    s, t = a.value, b.value
    level = affine.add(s, affine.negative(t))
    first, second = level.low >= 0, level.high <= 0
    either = affine.between(np.maximum(s.low, t.low), np.maximum(s.high, t.high))
    value = affine.choose(first, s, affine.choose(second, t, either))
    return _Step(value, ~(first | second), level, (first | ~second, ~first))


def _where(test: _Step, a: _Step, b: _Step) -> _Step:
    s, t, truth = a.value, b.value, test.value
    second = (truth.low == 0) & (truth.high == 0)
    first = (truth.low == truth.high) & ~second
    either = affine.between(np.minimum(s.low, t.low), np.maximum(s.high, t.high))
    value = affine.choose(first, s, affine.choose(second, t, either))
    vanishes = (a.vanishes | second) & (b.vanishes | first)
    return _Step(value, needs=(True, ~second, ~first), vanishes=vanishes)


_RULES: dict[str, Callable[..., _Step]] = {
    "+": _add,
    "*": _multiply,
    "/": lambda a, b: _Step(affine.divide(a.value, b.value), vanishes=a.vanishes),
    "negative": lambda a: _Step(affine.negative(a.value), vanishes=a.vanishes),
    "sin": lambda a: _Step(affine.sine(a.value), ~(a.value.width <= _RIPPLE)),
    "wave": lambda a: _Step(affine.sine(a.value)),
    "exp": _exponential,
    "log": _logarithm,
    "pow": _power,
    **{name: partial(_sigmoid, name) for name in ("atan", "tanh", "erf")},
    ">": _positive,
    "!=": _nonzero,
    "floor": _floor,
    "abs": _absolute,
    "max": _maximum,
    "where": _where,
}
