"""Polynomial lattices in base 2. The integer Σ c_i 2^i stands for the polynomial Σ c_i x^i."""

import functools
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from puq_hpc.rules.points.nets import Words, interlace
from puq_hpc.rules.points.sizes import prime_factors
from puq_hpc.support.types import Ints

FACTORS = (2, 3, 4)  # the interlacing factors that a search takes


@dataclass(frozen=True, eq=False)
class PolynomialLattice:
    """The points whose digits are the Laurent coefficients of k(x) q_j(x) / modulus(x).

    Every `factor` components in turn are interlaced to one coordinate. Each series runs on past the
    degree of the modulus: cutting it there would bias every coordinate.
    """

    q: Ints  # (factor · dims,), each of lower degree than the modulus
    modulus: int
    factor: int = 1

    @property
    def degree(self) -> int:
        """Return m, the degree of the modulus."""
        return self.modulus.bit_length() - 1

    @property
    def n(self) -> int:
        """Return the number of points."""
        return 1 << self.degree

    @property
    def dims(self) -> int:
        """Return the number of coordinates, after interlacing."""
        return len(self.q) // self.factor

    @functools.cached_property
    def columns(self) -> Words:
        """Return the generating matrices after interlacing, as a `DigitalNet` holds them."""
        return interlace(_laurent_columns(self.q, self.modulus), self.factor)

    def select(self, coordinates: Ints) -> Self:
        """Return the projection on these coordinates, in this order."""
        return replace(self, q=np.reshape(self.q, (-1, self.factor))[coordinates].ravel())

    def __getstate__(self) -> dict[str, object]:
        return {"q": self.q, "modulus": self.modulus, "factor": self.factor}


def _laurent_columns(q: Ints, modulus: int) -> Words:
    """Return 64 digits of the fractional part of x^i q_j / modulus, by long division."""
    m = modulus.bit_length() - 1
    remainder = np.array(q, np.uint64)
    window = np.zeros_like(remainder)
    columns = np.empty((len(remainder), m), np.uint64)
    for place in range(63 + m):
        digit = remainder >> (m - 1)
        remainder = (remainder << 1) ^ (digit * np.uint64(modulus))
        window <<= 1
        window |= digit
        if place >= 63:
            columns[:, place - 63] = window
    return columns


def multiply(a: int, b: int, modulus: int) -> int:
    """Return a(x) b(x) mod modulus(x), for a and b of lower degree than the modulus."""
    product = 0
    while b:
        product ^= a * (b & 1)
        a, b = min(a << 1, a << 1 ^ modulus), b >> 1
    return product


def power(a: int, exponent: int, modulus: int) -> int:
    """Return a(x)^exponent mod modulus(x)."""
    result = 1
    for bit in f"{exponent:b}":
        result = multiply(result, result, modulus)
        result = multiply(result, a, modulus) if bit == "1" else result
    return result


def multiples(q: int, modulus: int) -> Ints:
    """Return k(x) q(x) mod modulus(x) for every k of lower degree than the modulus."""
    m = modulus.bit_length() - 1
    products = np.zeros(2**m, np.int64)
    for half in (1 << bit for bit in range(m)):
        products[half : 2 * half] = products[:half] ^ q
        q = min(q << 1, q << 1 ^ modulus)
    return products


@functools.cache
def primitive_modulus(m: int) -> int:
    """Return the least polynomial of degree m modulo which x has the order 2^m − 1."""
    order = 2**m - 1
    divisors = [order // prime for prime in prime_factors(order)]
    x = 2 if m > 1 else 1
    return next(
        modulus
        for modulus in range(2**m + 1, 2 ** (m + 1), 2)
        if power(x, order, modulus) == 1 and all(power(x, d, modulus) != 1 for d in divisors)
    )


def powers_of_x(modulus: int) -> Ints:
    """Return x^i mod modulus(x) for i = 0 … 2^m − 2: every non-zero residue, if it is primitive."""
    m = modulus.bit_length() - 1
    powers = np.zeros(2**m, np.int64)
    powers[0] = 1
    for half in (1 << bit for bit in range(m)):  # the next half is the first times x^half
        times = multiples(power(2 if m > 1 else 1, half, modulus), modulus)
        powers[half : 2 * half] = times[powers[:half]]
    return powers[:-1]
