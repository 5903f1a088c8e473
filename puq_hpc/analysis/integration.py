"""The randomly shifted lattices that integrate a surrogate."""

import math
from collections.abc import Sequence

import numpy as np

from puq_hpc.analysis.records import COVERAGE
from puq_hpc.analysis.surrogate.basis import Family
from puq_hpc.fields.laws import LOGNORMAL
from puq_hpc.rules.points.rule import Rule
from puq_hpc.rules.searches import construct
from puq_hpc.rules.spec import RuleSpec
from puq_hpc.support.types import Floats

_SHIFTS = 8


def integration_rule(families: Sequence[Family], shares: Floats, points: int) -> Rule:
    """Return a rule for coordinates that have shares of the variance in these proportions."""
    sizes = np.maximum(np.sqrt(shares / (shares.sum() or 1)), 1e-6)
    lattice = construct(RuleSpec("product", points), LOGNORMAL, sizes, sizes, threads=1).point_set
    return Rule(lattice, _SHIFTS, tent=not set(families) <= {"chebyshev", "trigonometric"})


def sampling_error(estimates: Floats) -> Floats:
    """Return the error of the mean of independent estimates, which lie along the last axis."""
    return np.asarray(COVERAGE * estimates.std(axis=-1, ddof=1) / math.sqrt(estimates.shape[-1]))
