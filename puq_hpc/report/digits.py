"""Statistics as text, with no more digits than their known errors support."""

import math
from decimal import ROUND_CEILING, Context, Decimal

from puq_hpc.analysis.moments import Statistics
from puq_hpc.pipeline.record import RunRecord


def rounded(value: float, error: float, most: int = 15) -> str:
    """Return a value up to its error's first digit, and to at most `most` digits.

    An error that starts with 1, 2 or 3 gives one more, so rounding adds at most an eighth to it.
    """
    if not value:
        return "0"
    place = Decimal(value).adjusted() - most + 1
    if error > 0:
        place = max(place, Decimal(error / 4).adjusted())
    kept = Decimal(value).quantize(Decimal(1).scaleb(place), context=Context(prec=most + 2))
    if not kept:
        return "0" if place < -4 or place > 0 else f"{abs(kept):f}"
    if kept.adjusted() >= -4 and place <= 0:
        return f"{kept:f}"
    return f"{float(kept):.{kept.adjusted() - place}e}"


def limit(value: float) -> str:
    """Return an upper limit to two digits, rounded up so that it stays one."""
    return f"{float(Context(prec=2, rounding=ROUND_CEILING).create_decimal(str(value))):.2g}"


def rounded_statistics(record: RunRecord) -> dict[str, dict[str, str]]:
    """Return each quantity's mean, standard deviation, variance, skewness and kurtosis."""
    points, texts = record.design.details.points if record.design else 1, {}
    for name, found in record.quantities.items():
        known = record.errors[name].known if record.errors else {}
        noise = known.setdefault("solver", (record.solver_error or {}).get(name, 0.0))
        error = found.total_error
        if error is None:
            error = math.fsum(({"cubature": _cubature_error(found, points)} | known).values())
        # The mesh and the terms may move the spread as far as they do the mean.
        doubt = noise + min(
            known.get("mesh", 0.0) + known.get("truncation", 0.0), found.standard_deviation / 4
        )
        texts[name] = {"mean": rounded(found.mean, error), **_shape(found, noise, doubt)}
    return texts


def _cubature_error(found: Statistics, points: int) -> float:
    """Return the cubature error of the mean, or if nothing is known of it, Monte Carlo's."""
    errors = [error for error in (found.standard_error, found.cubature_bound) if error is not None]
    if not errors:
        return found.standard_deviation / math.sqrt(points)
    return min(*errors, found.standard_deviation)  # a larger bound says nothing


def _shape(found: Statistics, noise: float, doubt: float) -> dict[str, str]:
    """Return the higher moments. Those with no error of their own get few digits.

    `doubt` is the standard deviation's error apart from the cubature, and `noise` the solver's.
    """
    deviation, error = found.standard_deviation, found.variance_error
    if deviation <= noise:
        return {"standard_deviation": "0", "variance": "0", "skewness": "-", "kurtosis": "-"}
    most, spread = (3, doubt) if error is None else (5, doubt + error / (2 * deviation))
    texts = {
        "standard_deviation": rounded(deviation, spread, most),
        "variance": rounded(found.variance, 2 * deviation * spread, most),
    }
    for key in ("skewness", "kurtosis"):
        value, error = getattr(found, key), getattr(found, f"{key}_error")
        error = doubt / deviation + (0.1 if error is None else max(error, 1e-3))
        texts[key] = "-" if value is None else rounded(value, error)
    return texts
