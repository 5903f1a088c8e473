"""The randomly shifted lattices that integrate a surrogate."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import stdtrit

from puq_hpc.analysis.surrogate.basis import Family
from puq_hpc.rules.criteria import Criterion, search
from puq_hpc.rules.points.lattice import Lattice
from puq_hpc.rules.points.rule import Rule
from puq_hpc.rules.searches import by_size
from puq_hpc.support.types import Floats

_SHIFTS = 8
_SEARCHED = 128  # components of a lattice; those for lesser coordinates are random
_PRIMES = (1021, 2039, 4093, 8191, 16381)


def integration_rule(families: Sequence[Family], shares: Floats, wanted: float) -> Rule:
    """Return a rule for coordinates that have shares of the variance in these proportions.

    Each shift has at most the `wanted` points, if a lattice is that small.
    """
    points = max(count for count in _PRIMES if count <= max(wanted, _PRIMES[0]))
    weights = np.maximum(shares / (shares.sum() or 1), 1e-12)
    order = by_size(weights)[:_SEARCHED]
    found = search(Criterion("product", weights[order]), points, threads=1).point_set
    assert isinstance(found, Lattice)
    z = np.resize(1 + np.random.default_rng(0).permutation(points // 2), len(weights))
    z[order] = found.z
    lattice = Lattice(z, points)
    return Rule(lattice, _SHIFTS, tent=not set(families) <= {"chebyshev", "trigonometric"})


def sampling_error(estimates: Floats) -> Floats:
    """Return the error of the mean of independent estimates, which lie along the last axis."""
    count = estimates.shape[-1]
    student = stdtrit(count - 1, 0.975)
    return np.asarray(student * estimates.std(axis=-1, ddof=1) / math.sqrt(count))
