"""Tell which moments rest on a few extreme samples, as they may with unbounded parameters.

Most runs then meet less of the tail than its share, so the moment and its standard error are both
too small.
"""

import numpy as np

from puq_hpc.pipeline.record import RunRecord
from puq_hpc.problem import ParameterLaw
from puq_hpc.support.notices import warn
from puq_hpc.support.types import Floats

MOMENTS = ("mean", "variance", "skewness", "kurtosis")
_EXTREMES = 8
_SHARE = 0.2  # of Σ|deviation|^k; near it, a 95% interval holds 85% of the time
_NAMED = 5  # quantities, at most


def first_doubtful(values: Floats) -> str | None:
    """Return the lowest moment of which the extreme samples make up too much."""
    deviations = np.abs(values - values.mean()).ravel()
    if not deviations.any():
        return None
    deviations = np.sort(deviations / deviations.max())
    for order, moment in enumerate(MOMENTS, start=1):
        powers = deviations**order
        if powers[-_EXTREMES:].sum() > _SHARE * powers.sum():
            return moment
    return None


def warn_of_tails(record: RunRecord, law: ParameterLaw) -> None:
    """Warn of such moments, on the rank that holds the samples."""
    if record.samples is None or law.bounded:
        return
    found = [
        f"the {moment} of {name!r}"
        for name, values in record.samples.items()
        if record.quantities[name].kurtosis is not None and (moment := first_doubtful(values))
    ]
    if found:
        more = f" and {len(found) - _NAMED} more" if len(found) > _NAMED else ""
        warn(
            f"A few extreme samples decide {', '.join(found[:_NAMED])}{more}. Such a moment and "
            "the higher ones may be off by far more than their standard errors. "
            "Raise rule.points, or report quantiles."
        )
