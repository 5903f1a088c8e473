"""The distribution of a quantity, from its surrogate."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import ndtr

from puq_hpc.analysis.integration import integration_rule
from puq_hpc.analysis.misfit import Misfit
from puq_hpc.analysis.preintegration import STEPS, Axis, Lines
from puq_hpc.analysis.records import Density, Exceedance, Quantile
from puq_hpc.analysis.sobol import partial_variances
from puq_hpc.analysis.surrogate import Surrogate
from puq_hpc.analysis.surrogate.basis import Family, basis_values
from puq_hpc.analysis.surrogate.sections import series_in
from puq_hpc.support.types import Floats

_FEWEST, _MOST = 2**11, 2**13  # lines in each shift, unless a run has more samples
_WORK = 2**18  # lines times parameters, in each shift of a small run
_REACH = 7.0  # of a line along a normal parameter, in standard deviations


@dataclass(frozen=True, eq=False)
class Distribution:
    """The law of a surrogate, with errors that include the surrogate's own."""

    lines: Lines  # of its polynomial times `sign`, which rises with the quantity
    logarithmic: bool
    sign: int
    scale: float  # the polynomial's standard deviation

    def quantile(self, level: float, guess: float) -> Quantile:
        """Return the quantile, which is sought from `guess`."""
        found = self.lines.quantile(level, float(self._inner(guess)), self.scale / 50)
        if not self.logarithmic:
            return found
        with np.errstate(over="ignore"):
            size = float(np.exp(self.sign * found.value))
            error = math.inf if found.error is None else size * float(np.expm1(found.error))
        return Quantile(level, self.sign * size, error if math.isfinite(error) else None)

    def exceedance(self, threshold: float) -> Exceedance:
        """Return the probability above the threshold."""
        return replace(self.lines.exceedance(float(self._inner(threshold))), threshold=threshold)

    def density(self, edges: Floats) -> Density:
        """Return the mean density in each bin; at a point its estimate has infinite variance."""
        return Density.from_shares(edges, *self.lines.between(self._inner(edges)))

    def _inner(self, values: Floats | float) -> Floats:
        """Return the values on the lines that give these."""
        if not self.logarithmic:
            return np.asarray(values)
        return np.asarray(self.sign * np.log(np.maximum(self.sign * values, 1e-308)))


def distribution_of(
    surrogate: Surrogate, misfit: Misfit, noise: float, samples: int
) -> Distribution:
    """Return the law, on lines along the leading parameter. The polynomial errs by `noise` too."""
    (_, total), variance = partial_variances(surrogate)
    leading = int(total.argmax())
    functions = 1 + int(surrogate.degrees[:, [leading]].max())
    total[leading] = 0
    others = int(np.count_nonzero(total))
    affordable = min(_MOST, _WORK / others) if others > 1 else _FEWEST  # ample in one dimension
    useful = 4 * math.sqrt(variance) / misfit.typical  # the integration errs by about σ/lines
    wanted = max(_FEWEST, samples / 4, min(affordable, useful))
    rule = integration_rule(surrogate.families, total, wanted)
    large, small = np.zeros((2, rule.copies, rule.n, functions))
    for copy in range(rule.copies):
        y = rule.points(copy, range(rule.n))
        for part, series in ((misfit.large, large), (misfit.small, small)):
            found = series_in(part, leading, y)
            series[copy, :, : len(found)] = surrogate.sign * found.T
    axis = _axis(surrogate.families[leading], functions)
    hidden = partial(misfit.hidden, samples=samples)
    lines = Lines(axis, large + small, misfit.factor * small, misfit.typical + noise, hidden)
    return Distribution(lines, surrogate.logarithmic, surrogate.sign, math.sqrt(variance))


def _axis(family: Family, functions: int) -> Axis:
    """Return a grid that covers the family's law once, and on which its functions are smooth."""
    y = np.linspace(-0.5, 0.5, STEPS + 1)
    if family == "chebyshev":  # sin 2πy takes each value once in half a period
        y = y / 2
    elif family == "hermite":
        y = ndtr(2 * _REACH * y) - 0.5
    degrees = np.arange(functions)
    basis = basis_values(family, degrees, y[:, None])
    bend = basis_values(family, degrees, (y[1:, None] + y[:-1, None]) / 2)
    bend -= (basis[1:] + basis[:-1]) / 2
    return Axis((y - y[0]) / (y[-1] - y[0]), basis, np.vstack([bend, bend[-1:]]))
