"""The samples as a linear system B c = g, scaled so that a column of B has a norm of about 1."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from puq_hpc.analysis.surrogate.basis import Family, term_values, wave
from puq_hpc.rules.points.lattice import Lattice
from puq_hpc.rules.points.rule import Rule
from puq_hpc.support.types import Floats, Ints

MOST_EQUATIONS = 2048  # in one system, whose cost is cubic

type Matrix = Floats | csr_array
type System = tuple[Ints, Matrix, Floats]
"""Some of the terms, their part of Bᵀ, and g. No other term enters these equations."""


@dataclass(frozen=True)
class Scattered:
    """Any points. Their order is random, so that the first few are a fair sample."""

    y: Floats
    rows: Ints  # their places among the run's samples
    pool = 4  # terms for each point

    def first(self, count: int) -> "Scattered":
        """Return a part of the points, for a cheaper fit."""
        return Scattered(self.y[:count], self.rows[:count])

    def systems(self, families: tuple[Family, ...], degrees: csr_array, g: Floats) -> list[System]:
        """Return the one dense system for the run's values g."""
        matrix, weight = np.empty((degrees.shape[0], len(self.y))), len(self.y) ** -0.5
        for block, values in term_values(families, degrees, self.y):
            np.multiply(values, weight, out=matrix[:, block])
        return [(np.arange(len(matrix)), matrix, weight * g[self.rows])]


@dataclass(frozen=True)
class Spectrum:
    """The points origin + k z / n, on which a periodic term is a sum of a few waves."""

    lattice: Lattice
    origin: Floats
    rows: Ints
    pool = 8

    def first(self, count: int) -> "Spectrum":
        """Return all the points, since a part of them is no lattice."""
        return self

    def systems(self, families: tuple[Family, ...], degrees: csr_array, g: Floats) -> list[System]:
        """Return the sparse system for the real DFT of g; cosines and sines apart, if they are."""
        n, count = self.lattice.n, degrees.shape[0]
        term, frequency, amplitude = self._waves(families, degrees)
        mirrored = 2 * frequency > n
        place = np.where(mirrored, n - frequency, frequency)
        real = 2 * np.arange(n // 2 + 1) % n == 0  # these bins have no sine
        weight = np.where(real, 1, math.sqrt(0.5))[place]
        parts = amplitude.real, np.where(mirrored, -1, 1) * ~real[place] * amplitude.imag
        entries = np.concatenate([weight * part for part in parts])
        used = np.abs(entries) > 1e-14  # else it is the rounding of a right angle
        at = np.tile(term, 2)[used], np.concatenate([place, place + len(real)])[used]
        matrix = csr_array((entries[used], at), shape=(count, 2 * len(real)))
        bins = np.fft.rfft(g[self.rows]) * np.where(real, 1, math.sqrt(2)) / n
        if not _unshifted(self.origin):
            return [(np.arange(count), matrix, np.concatenate([bins.real, bins.imag]))]
        systems: list[System] = []
        for half, side in (matrix[:, : len(real)], bins.real), (matrix[:, len(real) :], bins.imag):
            terms = np.flatnonzero(np.diff(half.indptr))
            systems.append((terms, half[terms], side))
        return systems

    def _waves(
        self, families: tuple[Family, ...], degrees: csr_array
    ) -> tuple[Ints, Ints, np.ndarray]:
        """Return (term, h, a) such that a term at point k is the sum of its Re a exp(2πi k h/n)."""
        variable, support = degrees.indices, np.diff(degrees.indptr)
        k, phase = wave((np.array(families) == "trigonometric")[variable], degrees.data)
        steps, turns = k * self.lattice.z[variable], (k * self.origin[variable] - phase) % 1
        terms, frequencies, amplitudes = [], [], []
        for p in np.unique(support).tolist():  # cos a cos b = (cos(a + b) + cos(a − b))/2
            rows = np.flatnonzero(support == p)
            factors = degrees.indptr[rows, None] + np.arange(p)
            signs = 1 - 2 * (2 * np.arange(max(2**p // 2, 1)) >> np.arange(p)[:, None] & 1)
            angle = turns[factors] @ signs % 1
            terms.append(np.repeat(rows, signs.shape[1]))
            frequencies.append((steps[factors] @ signs % self.lattice.n).ravel())
            amplitudes.append(2 ** (p / 2) / signs.shape[1] * np.exp(2j * np.pi * angle).ravel())
        return np.concatenate(terms), np.concatenate(frequencies), np.concatenate(amplitudes)


type Design = Scattered | Spectrum


def design_of(points: Rule | Floats, periodic: bool) -> Design:
    """Return a whole lattice where that is possible, or else up to `MOST_EQUATIONS` points."""
    if not isinstance(points, Rule):
        rows = _drawn(len(points))
        return Scattered(points[rows], rows)
    if periodic and isinstance(points.point_set, Lattice) and not points.tent:
        origin = points.points(0, range(1))[0]
        small = points.n <= MOST_EQUATIONS * (1 + _unshifted(origin))
        if small and points.copies == 1:
            return Spectrum(points.point_set, origin, np.arange(points.n))
    rows = _drawn(points.n * points.copies)
    places = (divmod(row, points.n) for row in rows.tolist())
    return Scattered(np.vstack([points.points(copy, range(k, k + 1)) for copy, k in places]), rows)


def _unshifted(origin: Floats) -> bool:
    return bool(np.all(origin == -0.5))


def _drawn(count: int) -> Ints:
    return np.random.default_rng(0).choice(count, min(count, MOST_EQUATIONS), replace=False)
