"""The limit h → 0 of a quantity, from its changes D_l = Q_l − Q_{l−1} as the mesh is halved.

If the changes fall by a steady ratio r, the limit is Q_L + D_L/(r − 1). Whether they do is tested
on the extrapolated values themselves: the error is how much those still change, or a part of that
if they change at the next order. If they do not, nothing is added, and the error is what a
geometric envelope of the last changes has left.
Changes that do not fall, or fall faster than any element converges, say nothing of the limit.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from puq_hpc.support.types import Floats

_SLOWEST = 1.1  # the least ratio of changes that count as falling
_SAFETY = 1.5
_SAFER = 5.0  # on the rest of a series that is too fast to leave a margin of its own
_NEAR = 0.15  # a measured order this near to a whole one is taken for it
_CORNER = 0.75  # what is left after a change, in units of it, at a little below order 4/3
_ONE_CHANGE = 4.0  # the error after a single change, in units of it: any order from 1/3 on


@dataclass(frozen=True)
class Regularity:
    """What is known beforehand of how evenly a quantity converges."""

    degree: int  # of the elements
    smooth: bool  # no formula has a jump or kink, which might cut through cells
    steady: bool  # no probe, and no jump of the data, has a new place in its cell on each mesh
    late: bool = False  # the field is rough, so the order rises to its limit only on fine meshes
    layered: bool = False  # a layer is thinner than the cells, so a lower order will not last
    singular: bool = False  # a corner adds a term of lower order, however well it is hidden


@dataclass(frozen=True)
class Limit:
    """The limit is Q_L + w · D_L, with w the `richardson_weight`, to within `error`."""

    error: float
    order: float | None = None  # measured: the last changes fall like h^order
    richardson_weight: float = 0.0
    slopes: tuple[float, float] = (0.0, 0.0)  # of w · D_L, with respect to D_{L−1} and D_L
    credible: bool = True  # else the order is absurd, and `error` only a guess


def limit(changes: Floats, known: Regularity, floor: float = 0.0, blur: float = 0.0) -> Limit:
    """Return the limit after `changes`, of which those up to `floor` are the solver's noise.

    A last change within `blur` may be due to errors that are counted elsewhere.
    """
    if not len(changes):
        return Limit(math.inf)
    if (last := float(np.abs(changes[-3:]).max())) <= floor:
        return Limit(last)
    changes = changes[np.argmax(np.abs(changes) > floor) :]  # earlier meshes saw nothing
    if len(changes) == 1:
        return Limit(_ONE_CHANGE * last)
    sizes = np.maximum(np.abs(changes), max(floor, 1e-16 * last))
    order = math.log2(_ratio(sizes))
    # Within a cut cell the error is of first order, whatever a few changes suggest.
    plain = Limit(_remainder(sizes, 2.0 ** (known.degree + 1) if known.smooth else 2.0), order)
    if not math.log2(_SLOWEST) <= order <= 2 * known.degree + 4:
        telling = abs(changes[-1]) > max(floor, blur)
        return replace(plain, credible=False) if telling else Limit(plain.error)
    if not known.steady:
        return plain
    found = _at_whole_order(changes, known)
    if found is None and not known.layered:
        found = _at_measured_order(changes, known)
    return found if found and found.error < plain.error else plain


def _orders(changes: Floats) -> list[float]:
    """Return the orders of the last changes, back to the first that is not smaller and alike."""
    orders: list[float] = []
    for before, after in zip(changes[-2::-1], changes[::-1], strict=False):
        if not (after and before / after > 1.25):
            break
        orders.insert(0, math.log2(before / after))
    return orders


def _at_whole_order(changes: Floats, known: Regularity) -> Limit | None:
    """Extrapolate as Richardson did, if the measured order is one that smooth solutions have."""
    orders = _orders(changes)
    whole = round(orders[-1]) if orders else 0
    expected = known.smooth and len(changes) == 2 and whole == 2 * known.degree
    if len(orders) < (1 if expected else 2):
        return None
    misses = np.abs(np.array(orders[-2:]) - whole)
    near = misses[-1] <= _NEAR and misses[0] <= 4 * _NEAR
    # From order 1 on, the last change of the extrapolated value exceeds what is then left.
    rising = known.late and known.smooth and whole == 2 * known.degree and misses[-1] < misses[0]
    least = 2 * known.degree if known.layered else 2
    if not (least <= whole <= 2 * known.degree and (near or rising)):
        return None
    ratio = 2.0**whole
    richardson_weight = 1 / (ratio - 1)
    signed = (ratio * changes[1:] - changes[:-1])[-3:] * richardson_weight
    moves = np.abs(signed[-2:])
    if known.smooth and not known.layered and _next_order(signed, 4 * ratio):
        error = _SAFER * moves[1] / (moves[0] / moves[1] - 1)
    elif len(moves) == 1:  # one ratio can be right by chance
        error = 2 * moves[0]
    else:
        falls = moves[0] / moves[1] if moves[1] else math.inf
        error = max(moves[1] * _factor(max(falls, 1.3)), moves[0] / (4 * ratio))
    if len(moves) == 1 or known.singular:  # a corner's term and the next can cancel
        error = max(error, 0.2 * richardson_weight * abs(changes[-1]))
    return Limit(float(error), orders[-1], richardson_weight, (0.0, richardson_weight))


def _next_order(moves: Floats, ratio: float) -> bool:
    """Return whether three changes of the extrapolated value fall steadily by about `ratio`.

    A corner may put a logarithm on that order. A slower term can then be but a small part of them.
    """
    if len(moves) < 3 or not moves.all():
        return False
    before, last = moves[:-1] / moves[1:]
    return bool(0.7 * ratio <= last <= 1.2 * ratio and abs(before / last - 1) <= 0.06)


def _at_measured_order(changes: Floats, known: Regularity) -> Limit | None:
    """Extrapolate as Aitken did, if the last two orders agree."""
    orders = _orders(changes)[-3:]
    if not orders or orders[-1] > 2 * known.degree + 1:
        return None
    if len(changes) == 2 and known.smooth and 1 <= orders[0] <= 2 * known.degree + _NEAR:
        weight = 1 / (2 ** orders[0] - 1)  # one order says little: a corner may yet take over
        return _aitken(orders[0], max(0.6 * weight, _CORNER - weight) * abs(changes[-1]))
    if len(orders) < 2 or abs(orders[-1] - orders[-2]) > 0.2 * orders[-1]:
        return None
    weights, last = 1 / (2 ** np.array(orders) - 1), changes[-len(orders) :]
    moves = np.abs(np.diff(np.cumsum(last) + weights * last))
    ratio, richardson_weight = 2 ** orders[-1], float(weights[-1])
    # A jump near a node gives exact ratios for a while, and a wrong limit.
    doubt = (0.12 if len(orders) == 2 else 0.0) if known.smooth else 0.3
    error = max(
        _SAFETY * _factor(ratio) * moves[-1],
        moves[0] / ratio**2,
        doubt * richardson_weight * abs(changes[-1]),
    )
    return _aitken(orders[-1], error)


def _aitken(order: float, error: float) -> Limit:
    weight = 1 / (2**order - 1)
    return Limit(float(error), order, weight, (-(weight**2), (2 * 2**order - 1) * weight**2))


def _ratio(sizes: Floats) -> float:
    """Return the ratio by which the last four sizes fall, by least squares."""
    logs = np.log(sizes[-4:])
    places = np.arange(len(logs)) - (len(logs) - 1) / 2
    return math.exp(-math.fsum(places * logs) / math.fsum(places**2))


def _factor(ratio: float) -> float:
    """Return the sum of all later terms of a geometric series, in units of this one, with room."""
    return max(1.0, _SAFETY / (ratio - 1))


def _remainder(sizes: Floats, fastest: float) -> float:
    """Return what is left of a series whose last term may be small by chance."""
    ratio = min(max(_ratio(sizes), _SLOWEST), fastest)
    envelope = max(size / ratio**age for age, size in enumerate(sizes[:-4:-1]))
    return float(envelope * _factor(ratio))
