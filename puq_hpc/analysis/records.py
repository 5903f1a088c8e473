"""What an analysis is given, and what it finds.

An error is absolute, and meant to cover about 19 cases in 20. One that is unknown is None.
"""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any, Literal

from puq_hpc.problem import ParameterLaw
from puq_hpc.support.types import Floats

if TYPE_CHECKING:
    from puq_hpc.analysis.surrogate import Surrogate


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
    error: float | None  # None: the level lies beyond the samples, and `value` is their extreme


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


@dataclass(frozen=True)
class Density:
    """The mean of the probability density between each two neighbouring `edges`."""

    edges: tuple[float, ...]
    values: tuple[float, ...]
    errors: tuple[float, ...]


@dataclass(frozen=True, eq=False)
class QuantityAnalysis:
    """What was found of one quantity. What was not asked for is None or empty."""

    method: Literal["surrogate", "samples"]  # the source of quantiles, probabilities and density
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
