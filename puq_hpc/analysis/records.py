"""What an analysis is given, and what it finds.

An error is absolute, and meant to cover about 19 cases in 20. One that is unknown is None.
"""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np

from puq_hpc.problem import ParameterLaw
from puq_hpc.support.types import Floats

if TYPE_CHECKING:
    from puq_hpc.analysis.surrogate import Surrogate

COVERAGE = 2.0  # standard errors in an error

type Method = Literal["surrogate", "samples"]


@dataclass(frozen=True, eq=False)
class Parameters:
    """The coordinates of y, in their order."""

    names: tuple[str, ...]
    laws: tuple[ParameterLaw, ...]
    sizes: Floats  # β_j: roughly the relative change that each makes in a quantity
    through_theta: bool = True  # False: a quantity may be any function of y, not only of Θ(y)


@dataclass(frozen=True, eq=False)
class Checks:
    """Solves at independent uniform points, none of which is a point of the rule."""

    points: Floats  # (count, dims), in [−1/2, 1/2]
    values: Mapping[str, Floats]  # (count,), by quantity


@dataclass(frozen=True)
class Sobol:
    """Each parameter's share of the variance: alone (`first`), and with others (`total`)."""

    parameters: tuple[str, ...]
    first: tuple[float, ...]
    total: tuple[float, ...]
    first_error: tuple[float, ...]
    total_error: tuple[float, ...]


@dataclass(frozen=True)
class Quantile:
    """The value below which the quantity stays with probability `level`."""

    level: float
    value: float
    error: float | None  # None: too few samples lie beyond it to bound it
    method: Method = "surrogate"


@dataclass(frozen=True)
class Exceedance:
    """P(G > threshold).

    With a `limit`, it is too near 0 ("upper") or 1 ("lower") to resolve. Then `probability` is
    that limit, and `error` reaches from it to 0 or 1.
    """

    threshold: float
    probability: float
    error: float
    limit: Literal["upper", "lower"] | None = None
    method: Method = "surrogate"

    @property
    def bounds(self) -> tuple[float, float]:
        """Return the least and the most that the probability may be."""
        low = self.probability - (self.limit != "lower") * self.error
        return low, self.probability + (self.limit != "upper") * self.error

    @classmethod
    def between(
        cls, threshold: float, low: float, estimate: float, high: float, method: Method
    ) -> Self:
        """Return an estimate that may be as `low` or as `high` as this, or else the limit."""
        low, high = max(low, 0.0), min(high, 1.0)
        error = max(high - estimate, estimate - low)
        if error < min(estimate, 1 - estimate):
            return cls(threshold, estimate, error, None, method)
        if estimate < 0.5:
            return cls(threshold, high, high, "upper", method)
        return cls(threshold, low, 1 - low, "lower", method)


@dataclass(frozen=True)
class Density:
    """The mean of the probability density between each two neighbouring `edges`."""

    edges: tuple[float, ...]
    values: tuple[float, ...]
    errors: tuple[float, ...]

    @classmethod
    def from_shares(cls, edges: Floats, shares: Floats, errors: Floats) -> Self:
        """Return the density that has these probabilities, and errors of them, in its bins."""
        rows = edges, shares / np.diff(edges), errors / np.diff(edges)
        return cls(*(tuple(row.tolist()) for row in rows))


@dataclass(frozen=True, eq=False)
class QuantityAnalysis:
    """What was found of one quantity. What was not asked for is None or empty."""

    method: Method  # the density's, and that of each quantile or probability that names no other
    surrogate: "Surrogate | None" = None
    surrogate_error: float | None = None  # its root mean square error
    sobol: Sobol | None = None
    no_sobol: str | None = None  # why indices that were asked for are withheld
    quantiles: tuple[Quantile, ...] = ()
    exceedance: tuple[Exceedance, ...] = ()
    density: Density | None = None  # None too for a constant
    warnings: tuple[str, ...] = ()

    def to_json(self) -> dict[str, Any]:
        """Return the keys that this adds to the quantity's entry in result.json."""
        return {
            "analysis_method": self.method,
            "surrogate_error": self.surrogate_error,
            "sobol": _lists(self.sobol),
            "no_sobol": self.no_sobol,
            "quantiles": [asdict(item) for item in self.quantiles],
            "exceedance": [asdict(item) for item in self.exceedance],
            "density": _lists(self.density),
        }


def _lists(record: Sobol | Density | None) -> dict[str, list[Any]] | None:
    return None if record is None else {key: list(row) for key, row in asdict(record).items()}
