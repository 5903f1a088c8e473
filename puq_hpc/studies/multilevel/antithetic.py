"""The rules of a run to a tolerance: shifted copies, with each point y paired with −y.

A pair integrates every odd term exactly, as an unshifted lattice does, and the copies still give
an unbiased mean with a standard error. For normal parameters the rule is a tent-transformed lattice
with an even n and odd z, in which the points k and k + n/2 are such a pair already.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from puq_hpc.analysis.moments import scale_exponent
from puq_hpc.pipeline.model import Model, in_batches
from puq_hpc.problem import ParameterLaw
from puq_hpc.rules.construction import design_rule
from puq_hpc.rules.points.rule import Rule
from puq_hpc.rules.points.sizes import prime_factors
from puq_hpc.rules.spec import ParameterSizes, RuleSpec, high_order_kind
from puq_hpc.sampling.loop import Samples
from puq_hpc.sampling.worker import BatchValues
from puq_hpc.studies.multilevel.heavy_tails import standard_error_floor
from puq_hpc.support.types import Floats, Ints, Progress

SHIFTS = 8  # at least
PAIRS = 8  # in a batch
FIRST_LOG2_POINTS, LAST_LOG2_POINTS = 3, 22  # a rule has about 2^log2_points points


@dataclass(frozen=True, eq=False)
class Moments:
    """What is kept of one rule's samples on one mesh; the last axis runs over the quantities."""

    means: Floats  # of each shift
    central: Floats  # (shifts, 3, quantities): each shift's part in the central moments
    exponents: Ints  # those moments are of a quantity over 2^exponent, so that they stay in range
    averages: Floats | None  # of the sums for the fields of u
    least_errors: Floats  # the standard errors that heavy tails or jumps imply

    def central_in(self, quantity: int, exponent: int) -> Floats:
        """Return each shift's three central moments of a quantity over 2^exponent."""
        change = np.array([2, 3, 4]) * (self.exponents[quantity] - exponent)
        return np.asarray(np.ldexp(self.central[..., quantity], change))


def points_on(log2_points: int, law: ParameterLaw) -> int:
    """Return 2^log2_points, or for a lattice the last prime before it, so that batches are full."""
    n = 2**log2_points
    while law.periodic and list(prime_factors(n)) != [n]:
        n -= 1
    return n


def antithetic_rule(
    spec: RuleSpec, sizes: ParameterSizes, log2_points: int, progress: Progress
) -> Rule:
    """Return the rule of that size; of the case's `spec` only the seed and the shifts count."""
    law = sizes.law
    wanted = RuleSpec(high_order_kind(law), points_on(log2_points + holds_pairs(law), law))
    rule = design_rule(wanted, *sizes, progress=progress).rule  # rated on the even terms
    return replace(rule, shifts=shifts_for(spec, law), seed=spec.seed)


def holds_pairs(law: ParameterLaw) -> bool:
    """Return whether the law's rule has −y among its points with each y."""
    return not law.bounded


def shifts_for(spec: RuleSpec, law: ParameterLaw) -> int:
    """Return the number of shifts. With heavy tails, a few would often understate the error.

    So they would for a few uniform parameters, where a digital shift gives the error little but a
    random sign.
    """
    many = not law.bounded or (law.stand_in and not law.periodic)
    return max(2 * SHIFTS if many else SHIFTS, spec.shifts)


def antithetic(
    model: Model, columns: Ints, coordinates: Ints, each: int
) -> Callable[[Floats], BatchValues]:
    """Return the map from y to the values at y and then, if `each` is 2, at −y.

    The `coordinates` of y belong to the model's modes `columns`; its other modes are left out.
    """

    def evaluate(y: Floats) -> BatchValues:
        both = np.zeros((each * len(y), columns[-1] + 1))
        both[0::each, columns] = y[:, coordinates]
        if each == 2:
            both[1::2, columns] = -y[:, coordinates]
        found = in_batches(model, both, rows=each)
        return BatchValues(found.values.reshape(len(y), -1), found.sums)

    return evaluate


def moments_of(samples: Samples | None, quantities: int, law: ParameterLaw, jumps: bool) -> Moments:
    """Return the moments of rank 0's samples, which hold one or two solves for each point."""
    assert samples is not None
    values, sums = samples.values, samples.sums
    columns = np.moveaxis(values.reshape(len(values), -1, quantities), -1, 0)
    exponents = np.array([scale_exponent(column) for column in columns])
    columns = columns * 2.0 ** -exponents[:, None, None]
    means = np.array([[_average(copy) for copy in column] for column in columns])
    central = []
    for column, mean in zip(columns, means, strict=True):
        deviations = column - _average(mean)
        squares = deviations * deviations
        central.append([[*map(_average, squares * factor)] for factor in (1, deviations, squares)])
    averages = None if sums is None else sums / columns[0].size
    least = [standard_error_floor(column, law.bounded, jumps) for column in columns]
    means, errors = np.ldexp(means.T, exponents), np.ldexp(least, exponents)
    return Moments(means, np.array(central).T, exponents, averages, errors)


def _average(values: Floats) -> float:
    return math.fsum(values.ravel().data) / values.size


def pairs_name(rule: Rule, terms: int) -> str:
    """Return the name of the checkpoint of a rule's pairs, on a level that varies `terms` modes."""
    return f"pairs{rule.n}-terms{terms}"
