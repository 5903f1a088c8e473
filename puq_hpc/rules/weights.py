"""SPOD weights, of which product and POD weights are special cases."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from puq_hpc.rules.theory import stirling
from puq_hpc.support.errors import InputError
from puq_hpc.support.types import Bools, Floats

MAX_SIGMA = 64


@dataclass(frozen=True, eq=False)
class Weights:
    """γ_u = Σ over m ∈ {1 … σ}^u of Γ_|m| Π_{j ∈ u} γ_{j,m_j}.

    Γ is held by its ratios, since ℓ! overflows. Entry ℓ − 1 of `ratios` and `present` is for order
    ℓ = 1 … σ·dims: Γ_ℓ is the product of the first ℓ ratios where `present`, and 0 elsewhere.
    """

    gamma: Floats  # (dims, σ)
    ratios: Floats
    present: Bools

    @property
    def dims(self) -> int:
        return self.gamma.shape[0]

    @property
    def sigma(self) -> int:
        return self.gamma.shape[1]

    @property
    def is_product(self) -> bool:
        return self.sigma == 1 and bool(self.present.all() and (self.ratios == 1).all())

    def singletons(self) -> Floats:
        """Return the weight of each set {j}."""
        orders = np.cumprod(self.ratios[: self.sigma]) * self.present[: self.sigma]
        return np.asarray((self.gamma * orders).sum(axis=1))


def product_weights(gamma: ArrayLike) -> Weights:
    """Return γ_u = Π γ_j."""
    values = checked_sequence(gamma, "γ")
    return general_weights(values, ratios=np.ones(len(values)))


def pod_weights(gamma: ArrayLike) -> Weights:
    """Return γ_u = |u|! Π γ_j."""
    values = checked_sequence(gamma, "γ")
    return general_weights(values, ratios=np.arange(1, len(values) + 1))


def spod_weights(b: ArrayLike, alpha: float) -> Weights:
    """Return the paper's weights: Γ_ℓ = ℓ! and γ_{j,m} = b_j^m S(σ, m), with σ = ⌈α⌉."""
    values = checked_sequence(b, "b")
    check_alpha(alpha)
    if alpha > MAX_SIGMA:
        raise InputError(f"alpha is {alpha:g}, and SPOD weights allow at most {MAX_SIGMA}.")
    sigma = math.ceil(alpha)
    with np.errstate(over="ignore"):
        powers = np.cumprod(np.repeat(values[:, None], sigma, axis=1), axis=1)
        gamma = powers * np.array([stirling(sigma, m) for m in range(1, sigma + 1)], dtype=float)
    return general_weights(gamma, ratios=np.arange(1, gamma.size + 1))


def general_weights(
    gamma: ArrayLike, *, orders: ArrayLike | None = None, ratios: ArrayLike | None = None
) -> Weights:
    """Return the weights γ_u = Σ over m ∈ {1 … σ}^u of Γ_|m| Π_{j ∈ u} γ_{j,m_j} (SPOD weights).

    Give Γ in one of the two ways. Either needs σ·dims entries, and may hold zeros.

    Args:
        gamma: γ_{j,m} in row j and column m, of shape (dims, σ). A vector means σ = 1.
        orders: Γ₁, Γ₂ … With σ = 1, ones give product weights.
        ratios: Γ₁/Γ₀, Γ₂/Γ₁ … with Γ₀ = 1, for orders that would overflow: 1, 2, 3 … is Γ_ℓ = ℓ!.

    >>> weights = general_weights([1, 0.5, 0.25], ratios=[1, 2, 3])
    >>> weights.dims, weights.sigma
    (3, 1)
    """
    table = checked_sequence(gamma, "γ", axes=2)
    table = table.reshape(len(table), -1)
    if table.shape[1] > MAX_SIGMA:
        raise InputError(f"γ has σ = {table.shape[1]} columns, and the limit is {MAX_SIGMA}.")
    if (orders is None) == (ratios is None):
        raise InputError("Give Γ in one way: as `orders` or as `ratios`.")
    given = checked_sequence(ratios if orders is None else orders, "Γ")[: table.size]
    if len(given) < table.size:
        raise InputError(
            f"Γ has {len(given)} entries, and these weights need the orders 1 to {table.size}. "
            "Append zeros to leave the higher orders out."
        )
    steps = np.ones(table.size)
    if orders is None:
        present = np.logical_and.accumulate(given > 0)
        steps[present] = given[present]
    else:
        present = given > 0
        steps[present] = given[present] / np.append(1.0, given[present])[:-1]
    return Weights(table, steps, present)


def check_alpha(alpha: float) -> None:
    """Refuse a smoothness for which the criterion does not converge."""
    if not 1 < alpha < math.inf:
        raise InputError(f"alpha is {alpha:g}, and it must be a finite number above 1.")


def checked_sequence(values: ArrayLike | None, name: str, axes: int = 1) -> Floats:
    """Return a copy of `values`, which must be finite and not negative."""
    try:
        array = np.array(values, dtype=np.float64, order="C")
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{name} must hold floating-point numbers: {error}.") from None
    if not 1 <= array.ndim <= axes or array.size == 0:
        raise InputError(f"{name} must be a sequence of numbers, and its shape is {array.shape}.")
    bad = np.argwhere(~(np.isfinite(array) & (array >= 0)))
    if len(bad):
        raise InputError(
            f"Entry {bad[0, 0] + 1} of {name} is {array[tuple(bad[0])]:g}, "
            "and weights must be finite and not negative."
        )
    return array
