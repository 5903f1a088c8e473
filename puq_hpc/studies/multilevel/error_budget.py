"""From the terms of the telescoping sum to a quantity's statistics and the parts of its error."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from puq_hpc.analysis.moments import Statistics, from_moments, shape_errors
from puq_hpc.studies.multilevel.antithetic import Moments
from puq_hpc.studies.multilevel.extrapolation import Limit, Regularity, limit
from puq_hpc.support.types import Floats

STANDARD_ERRORS = 3.0  # in the cubature error; with 8 shifts that covers 98 of 100 runs


@dataclass(frozen=True, eq=False)
class Summand:
    """The mean on one mesh, less that on the one before by the same points."""

    fine: Moments
    coarse: Moments | None = None

    def means(self, quantity: int) -> Floats:
        """Return the estimate of each shift."""
        return self.fine.means[:, quantity] - (self.coarse.means[:, quantity] if self.coarse else 0)

    def least_error(self, quantity: int) -> float:
        """Return the standard error that the tails imply, at the least."""
        before = self.coarse.least_errors[quantity] if self.coarse else 0
        return float(abs(self.fine.least_errors[quantity] - before))

    def central(self, quantity: int, exponent: int) -> Floats:
        """Return the same difference for the second, third and fourth central moment."""
        before = self.coarse.central_in(quantity, exponent) if self.coarse else 0
        return self.fine.central_in(quantity, exponent) - before


@dataclass(frozen=True, eq=False)
class ErrorBudget:
    """One quantity. Errors are absolute, and infinite where they are unknown."""

    quantity: int  # its place in the case
    statistics: Statistics
    parts: dict[str, float]
    limit: Limit
    changes: Floats  # the summands' means
    noise: Floats  # the standard error that each summand brings in
    unresolved: float  # the part of the mesh error that no change between meshes shows

    @property
    def total(self) -> float:
        """Return the sum of the parts."""
        return math.fsum(self.parts.values())


def error_budget(
    summands: Sequence[Summand],
    quantity: int,
    known: Regularity,
    *,
    truncation: float,
    unresolved: float,
    solver: float,
    comparable: int,
) -> ErrorBudget:
    """Return a quantity's error budget, given the errors that do not come from the samples.

    Only the last `comparable` meshes have the same modes, and so tell of the limit in h.
    """
    means = np.array([summand.means(quantity) for summand in summands])
    changes = np.array([math.fsum(row) / len(row) for row in means])
    # An order needs changes well above their noise, which few shifts can understate.
    blur = max(10 * _standard_error(means[-1]), unresolved, 1e-10 * abs(changes[0]))
    found = limit(changes[len(changes) + 1 - comparable :], known, 2 * solver, blur)
    slopes = np.ones(len(summands))
    if found.richardson_weight:
        slopes[-2:] += found.slopes
    least = [summand.least_error(quantity) for summand in summands]
    noise = np.abs(slopes) * np.maximum([_standard_error(row) for row in means], least)
    noise[0] = max(noise[0], _first_rule_ends_on(summands).least_errors[quantity])
    # The summands share their shifts. Either way of adding them up can come out low by chance.
    error = max(_standard_error((slopes[:, None] * means).sum(axis=0)), math.hypot(*noise))
    gain = 1 + 2 * found.richardson_weight  # on an error in each mesh's value
    parts = {
        "truncation": truncation * (1 + found.richardson_weight),
        "mesh": found.error + unresolved if found.credible else math.inf,
        "cubature": STANDARD_ERRORS * error,
        "solver": solver * gain,
    }
    mean = math.fsum([*changes, found.richardson_weight * changes[-1]])
    exponent = max(int(summand.fine.exponents[quantity]) for summand in summands)
    central = _central(summands, quantity, exponent, found.richardson_weight)
    moments = central.mean(axis=0).tolist()
    shaped = math.sqrt(moments[0]) > solver * 2.0**-exponent and moments[2] > 0
    statistics = from_moments(mean, error, moments, shape_errors(central), exponent, shaped=shaped)
    statistics = with_total(statistics, parts)
    return ErrorBudget(quantity, statistics, parts, found, changes, noise, unresolved)


def with_total(statistics: Statistics, parts: dict[str, float]) -> Statistics:
    """Return the statistics with the sum of the error's parts, if all are known."""
    total = math.fsum(parts.values())
    return replace(statistics, total_error=total if math.isfinite(total) else None)


def _first_rule_ends_on(summands: Sequence[Summand]) -> Moments:
    """Return the finest moments by the first summand's rule: the meshes before them cancel."""
    last = summands[0].fine
    for summand in summands[1:]:
        last = summand.fine if summand.coarse is last else last
    return last


def _standard_error(values: Floats) -> float:
    deviations = values - math.fsum(values) / len(values)
    return math.hypot(*deviations) / math.sqrt(len(values) * (len(values) - 1))


def _central(
    summands: Sequence[Summand], quantity: int, exponent: int, richardson_weight: float
) -> Floats:
    """Return each shift's three central moments, telescoped and extrapolated like the mean."""
    terms = np.array([summand.central(quantity, exponent) for summand in summands])
    central = terms.sum(axis=0) + richardson_weight * terms[-1]
    second, third, fourth = central.mean(axis=0).tolist()
    if second > 0 and fourth * second >= third * third + second * second * second:
        return central
    # The differences have left what no distribution has.
    return summands[-1].fine.central_in(quantity, exponent)
