"""Which rows of the SPOD recursion matter after each component, and how precisely.

Every term of the recursion is largest where the kernel takes its peak in all components. So one
pass at that point, and one pass backwards, bound what each row can add to any later score.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from puq_hpc.rules.weights import Weights
from puq_hpc.support import memory
from puq_hpc.support.errors import InputError
from puq_hpc.support.types import Bools, Floats, Ints

CUT = 2.0**-32  # rows that can add less than this share of any score are dropped
ROUNDING = 2.0**-32  # rows whose rounding stays below this share are held in double precision
_LARGEST = 1e280
_OVERFLOW = (
    "The weights are so large that the criterion overflows, and no lattice would be good for them. "
    "Scale them down (in a case: rule.scale below 1), or use fewer dimensions."
)


@dataclass(frozen=True, eq=False)
class Schedule:
    """After j components, rows below kept[j] count and those below precise[j] double-double."""

    kept: Ints
    precise: Ints
    initial: Floats  # of each row
    cap: int  # the rows above this one equal it


def schedule(weights: Weights, n: int, peak: float, least: float) -> Schedule:
    """Plan the recursion on n points for a kernel with |ω| ≤ peak.

    The mean of ω over the points must be at least least·peak, so that component j adds at least
    γ_{j}·least·peak to the merit. Errors are measured against that.
    """
    dims = weights.dims
    if weights.is_product:
        with np.errstate(over="ignore"):
            if np.log1p(peak * weights.gamma).sum() > math.log(_LARGEST):
                raise InputError(_OVERFLOW)
        rows = np.full(dims + 1, 2, dtype=np.int64)
        return Schedule(rows, rows, np.array([0.0, 1.0]), cap=1)
    least = max(least, 2.0**-74)  # a share CUT of this is already below double-double precision
    with np.errstate(all="ignore"):
        shares = _shares(weights) / least
        top = _highest_order(weights, peak, shares)
        memory.require(
            40 * (dims + 1) * (top + 1),
            f"A recursion over {top} orders in {dims} dimensions",
            "Use smaller weights or fewer dimensions.",
        )
        initial = np.append(0.0, weights.present[:top])
        influence, overflows = _influence(weights, peak, shares, initial)
        tails = np.cumsum(influence[:, ::-1], axis=1)[:, ::-1]
    kept = _never_rising((tails > CUT).sum(axis=1))
    if (overflows & (np.arange(top + 1) < kept[:, None])).any():
        raise InputError(_OVERFLOW)
    precise = _never_rising((tails * 2.0**-53 / math.sqrt(n) > ROUNDING).sum(axis=1))
    return Schedule(kept, precise, initial[: kept[0]], cap=top + weights.sigma)


def _shares(weights: Weights) -> Floats:
    """Return γ_{j,m}/γ_{j}. Where Γ makes γ_{j} vanish, a tiny weight stands in for it."""
    own = weights.singletons()[:, None]
    largest = weights.gamma.max(axis=1, keepdims=True)
    shares = np.where(own > 0, weights.gamma / own, weights.gamma / largest * 1e60)
    return np.where(largest > 0, shares, 0.0)


def _highest_order(weights: Weights, peak: float, shares: Floats) -> int:
    """Return an order above which all terms together are negligible.

    The terms of order ℓ are Γ_ℓ times a coefficient of a polynomial G with positive coefficients,
    and that coefficient is at most G(t)/t^ℓ for every t > 0.
    """
    sigma, orders = weights.sigma, np.arange(1, weights.gamma.size + 1)
    log_gamma, log_share = np.log(peak * weights.gamma.T), np.log(shares.max(axis=0))
    bound = np.full(len(orders), np.inf)
    for log_t in (-8, -4, -2, -1, 0, 1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 14, 17, 20, 25, 32, 48, 64):
        powers = log_t * orders[:sigma]
        factors = np.logaddexp.reduce(log_gamma + powers[:, None], axis=0, initial=0.0)
        log_g = factors.sum() + np.logaddexp.reduce(log_share + powers)
        np.minimum(bound, log_g - log_t * orders, out=bound)
    terms = np.exp(bound + np.cumsum(np.log(weights.ratios)))
    tails = np.cumsum(np.where(weights.present, terms, 0.0)[::-1])
    return max(int(np.count_nonzero(~(tails <= CUT))), 1)


def _influence(
    weights: Weights, peak: float, shares: Floats, initial: Floats
) -> tuple[Floats, Bools]:
    """Return, for each count of components and each row, its greatest share of later scores.

    Also return where a row is too large for a double. A row that does not matter may well be, so
    this works in the range of a long double.
    """
    dims, sigma, rows = weights.dims, weights.sigma, len(initial)
    ratios = np.append(weights.ratios[: rows - 1], np.zeros(sigma, np.longdouble))
    upward = np.cumprod(sliding_window_view(ratios, sigma), axis=1)  # [r, w − 1]: Γ_{r+w}/Γ_r
    gamma = peak * weights.gamma.astype(np.longdouble)

    influence = np.empty((dims + 1, rows), np.longdouble)
    padded = np.append(initial, np.zeros(sigma, np.longdouble))
    values, above = padded[:rows], sliding_window_view(padded[1:], sigma)
    for j in range(dims):
        influence[j] = values
        np.add(values, (upward * above) @ gamma[j], out=values)
    influence[dims] = values
    overflows = ~(influence < _LARGEST)

    influence[dims] = 0
    downward = np.zeros((rows + sigma, sigma), np.longdouble)  # [r, w − 1]: Γ_r/Γ_{r−w}
    for w in range(1, sigma + 1):
        downward[w : rows + w, w - 1] = upward[:, w - 1]
    padded = np.zeros(2 * sigma + rows, np.longdouble)
    effect, below = padded[sigma:], sliding_window_view(padded[:-1], sigma)[:, ::-1]
    for j in reversed(range(dims)):
        effect += (downward * below) @ gamma[j]
        effect[1 : sigma + 1] += upward[0] * shares[j]
        influence[j] *= effect[:rows]
    return np.fmin(influence.astype(np.float64), _LARGEST), overflows


def _never_rising(counts: Ints) -> Ints:
    return np.maximum.accumulate(np.maximum(counts[::-1], 1))[::-1].astype(np.int64)
