"""Quantiles, probabilities and a density from the samples alone: order statistics and counts."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from puq_hpc.analysis.records import COVERAGE, Density, Exceedance, Parameters, Quantile
from puq_hpc.rules.points.montecarlo import MonteCarlo
from puq_hpc.rules.points.rule import Rule
from puq_hpc.rules.trial_functions import relative_errors
from puq_hpc.support.types import Bools, Floats

_ENOUGH_SHIFTS = 8  # for their spread to be trusted


def independent_count(rule: Rule, parameters: Parameters) -> float:
    """Return how many independent samples the rule's are worth at least.

    An unshifted rule has its points in antithetic pairs, which an even function cannot tell apart.
    One that repeats components is worse still, as the trial functions show.
    """
    if isinstance(rule.point_set, MonteCarlo):
        return rule.copies * rule.n
    law = parameters.laws[int(np.argmax(parameters.sizes))]
    excess = float(relative_errors(rule, law, parameters.sizes)[:2].max()) ** 2
    return rule.copies * rule.n / max(excess, 1 if rule.shifts else 2)


@dataclass(frozen=True, eq=False)
class Counts:
    """The empirical distribution of `values` (copies, n), each of which may err by `noise`."""

    values: Floats
    independent: float  # see `independent_count`
    noise: float

    def quantile(self, level: float) -> Quantile:
        """Return the order statistic. Its error reaches to those that bracket the quantile."""
        value = self._order_statistic(level)
        count = self._worth(self.values > value)
        width = COVERAGE * math.sqrt(level * (1 - level) / count) + 1 / count
        error = None
        if width < min(level, 1 - level):
            ends = (self._order_statistic(level + side * width) for side in (-1, 1))
            error = max(abs(end - value) for end in ends) + self.noise
        return Quantile(level, value, error, "samples")

    def exceedance(self, threshold: float) -> Exceedance:
        """Return the share of the values above the threshold."""
        low = self._interval(self.values > threshold + self.noise)[0]
        high = self._interval(self.values > threshold - self.noise)[1]
        share = float(np.mean(self.values > threshold))
        return Exceedance.between(threshold, low, share, high, "samples")

    def density(self, edges: Floats) -> Density:
        """Return the histogram."""
        shares, errors = [], []
        for left, right in pairwise(edges):
            share = float(np.mean(self._within(left, right)))
            low = self._interval(self._within(left + self.noise, right - self.noise))[0]
            high = self._interval(self._within(left - self.noise, right + self.noise))[1]
            shares.append(share)
            errors.append(max(high - share, share - low))
        return Density.from_shares(edges, np.array(shares), np.array(errors))

    def _within(self, left: float, right: float) -> Bools:
        return (left < self.values) & (self.values <= right)

    def _order_statistic(self, level: float) -> float:
        return float(np.quantile(self.values, level, method="inverted_cdf"))

    def _worth(self, hits: Bools) -> float:
        """Return the number of independent samples that would count these as precisely."""
        copies, share = len(hits), float(hits.mean())
        if copies < _ENOUGH_SHIFTS or share in (0, 1):
            return self.independent
        # Counts move in steps, so all copies may agree by chance.
        variance = hits.mean(axis=1).var(ddof=1) / copies + hits.size**-2.0
        return float(share * (1 - share) / variance)

    def _interval(self, hits: Bools) -> tuple[float, float]:
        """Return Wilson's score interval for the probability of a hit."""
        share, c = float(hits.mean()), COVERAGE**2 / self._worth(hits)
        radius = math.sqrt(c * share * (1 - share) + c * c / 4)
        return (share + c / 2 - radius) / (1 + c), (share + c / 2 + radius) / (1 + c)
