"""Which numbers of points and dimensions a search accepts."""

import math

import numpy as np
from numpy.typing import ArrayLike

from puq_hpc.support.errors import InputError
from puq_hpc.support.types import Ints

MAX_POINTS = 2**30  # k z then stays far below 2^63
MAX_DIMS = 100_000


def prime_factors(n: int) -> list[int]:
    """Return the distinct primes that divide n, in ascending order."""
    factors = []
    divisor = 2
    while divisor * divisor <= n:
        if n % divisor == 0:
            factors.append(divisor)
            while n % divisor == 0:
                n //= divisor
        divisor += 1 if divisor == 2 else 2
    return [*factors, n] if n > 1 else factors


def is_prime_power(n: int) -> bool:
    """Return whether n is p^m for a prime p and m ≥ 1."""
    return len(prime_factors(n)) == 1


def next_prime(n: int) -> int:
    """Return the least prime that is at least n."""
    n = max(int(n), 2)
    while prime_factors(n) != [n]:
        n += 1
    return n


def check_limits(n: int, dims: int, fewest: int = 1) -> None:
    """Refuse sizes beyond the limits."""
    if not isinstance(n, int | np.integer) or not fewest <= n <= MAX_POINTS:
        raise InputError(
            f"The number of points is {n}, and it must be a whole number from {fewest} to "
            f"2^30 = {MAX_POINTS}."
        )
    if not 1 <= dims <= MAX_DIMS:
        raise InputError(f"The number of dimensions is {dims}; it must be from 1 to {MAX_DIMS}.")


def check_size(n: int, dims: int) -> None:
    """Refuse a size for which no lattice can be built, naming the nearest that work."""
    check_limits(n, dims, fewest=2)
    if not is_prime_power(n):
        below = next(m for m in range(n, 1, -1) if is_prime_power(m))
        above = next(m for m in range(n, MAX_POINTS + 1) if is_prime_power(m))
        raise InputError(
            f"A lattice is built for a prime or a power of a prime, and {n} points is neither. "
            f"The nearest that work are {below} and {above}."
        )


def residues(z: ArrayLike, n: int) -> Ints:
    """Return a vector of whole numbers of any size, reduced modulo n."""
    given = np.asarray(z, dtype=object)
    if given.ndim != 1 or not all(_is_whole(value) for value in given):
        raise InputError("A generating vector must be a list of whole numbers.")
    return np.array([int(value) % int(n) for value in given], dtype=np.int64)


def first_components(start: ArrayLike, n: int, dims: int) -> Ints:
    """Return the components that a search takes as given: `start`, or else z₁ = 1."""
    z = residues(start, n)
    if len(z) > dims:
        raise InputError(
            f"The start has {len(z)} components, and the vector only {dims}. "
            "Shorten the start, or ask for more dimensions."
        )
    for j, component in enumerate(z.tolist(), 1):
        if math.gcd(component, n) > 1:
            raise InputError(
                f"Component {j} of the start shares a factor with the {n} points, so its "
                f"coordinate would repeat. Give components that are coprime to {n}."
            )
    return z if len(z) else np.ones(1, dtype=np.int64)


def _is_whole(value: object) -> bool:
    return isinstance(value, int | np.integer) or (isinstance(value, float) and value.is_integer())
