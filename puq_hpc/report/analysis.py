"""An analysis in words."""

import math
from collections.abc import Iterator
from statistics import NormalDist

from puq_hpc.analysis.records import Exceedance, Quantile, QuantityAnalysis, Sobol
from puq_hpc.pipeline.record import AnalysisRecord, RunRecord
from puq_hpc.report.digits import limit, rounded
from puq_hpc.report.summary import number, printable, table

_LARGEST = 5  # indices that are printed


def analysis_summary(record: RunRecord) -> str:
    """Return what was analysed, what was found of each quantity, and what the errors leave out."""
    analysis = record.analysis
    assert analysis is not None
    parts = [_header(record, analysis)]
    for name, found in analysis.quantities.items():
        parts += _quantity(printable(name), found, *mesh_effect(record, name))
    return "\n\n".join([*parts, "\n".join(_scope(record))])


def mesh_effect(record: RunRecord, name: str) -> tuple[float, float]:
    """Return how far mesh and truncation are known to move a quantity, also in its deviations."""
    moved = record.discretisation_errors.get(name, math.inf)
    moved = moved if math.isfinite(moved) else 0.0
    deviation = record.quantities[name].standard_deviation
    return moved, moved / deviation if deviation else 0.0


def quantile_text(found: Quantile, moved: float = 0.0) -> str:
    """Return a quantile to its true digits, if the mesh may have `moved` it by so much."""
    if found.error is None:
        return f"about {found.value:.4g}"
    return rounded(found.value, found.error + moved)


def probability_text(found: Exceedance, moved: float = 0.0) -> str:
    """Return a probability to its true digits, or the limit that is known of it.

    The mesh may have `moved` the quantity by so many standard deviations. That costs the digits
    which it would in a normal law, but never the first.
    """
    if found.limit == "upper":
        return f"< {limit(found.probability)}"
    if found.limit == "lower":
        return f"> 1 - {limit(found.error)}"
    tail, normal = min(found.probability, 1 - found.probability), NormalDist()
    change = min(tail, moved * normal.pdf(normal.inv_cdf(tail))) if tail > 0 else 0.0
    return _share(found.probability, found.error + change)


def _share(value: float, error: float, most: int = 15) -> str:
    """Return a share of 1. One that is lost in its error is given as a limit, and not as 0."""
    text = rounded(value, error, most)
    return text if float(text) or not error else f"< {limit(value + error)}"


def _header(record: RunRecord, analysis: AnalysisRecord) -> str:
    mesh = f" on {record.problem.cells:,} cells" if record.problem else ""
    only_field = record.problem and all(name.startswith("field.") for name in analysis.parameters)
    terms = f"{len(analysis.parameters):,} {'terms' if only_field else 'parameters'}"
    checks = f"{analysis.checks or 'no'} check solves"
    if stored := max(analysis.checks - analysis.solves, 0):
        checks += f" ({stored} from the checkpoint)"
    lines = [f"Analysis of {analysis.samples:,} samples{mesh} with {terms}, and {checks}."]
    if record.tolerance and len(record.levels) > 1:
        lines.append(
            f"The samples are those on {record.levels[0].cells:,} cells, corrected by the changes "
            "from mesh to mesh."
        )
    return "\n".join(lines)


def _quantity(name: str, found: QuantityAnalysis, moved: float, deviations: float) -> Iterator[str]:
    title = f"{name}: from the samples alone."
    if found.method == "surrogate":
        error = _error(found.surrogate_error)
        title = f"{name}: from a surrogate, whose root mean square error is {error}."
    yield f"{title} No Sobol' indices: {found.no_sobol}." if found.no_sobol else title
    if found.sobol:
        yield _indices(found.sobol)
    rows = [
        [f"quantile {100 * q.level:.10g}%", quantile_text(q, moved), _error(q.error)]
        for q in found.quantiles
    ]
    rows += [
        [
            f"P({name} > {p.threshold:.12g})",
            probability_text(p, deviations),
            number(None if p.limit else p.error, 2),
        ]
        for p in found.exceedance
    ]
    if rows:
        yield table([["distribution", "value", "error"], *rows])


def _error(error: float | None) -> str:
    return "unknown" if error is None else number(error, 2)


def _indices(sobol: Sobol) -> str:
    order = sorted(range(len(sobol.total)), key=lambda j: -sobol.total[j])
    rows = [
        [
            printable(sobol.parameters[j]),
            _share(sobol.first[j], sobol.first_error[j], most=6),
            _share(sobol.total[j], sobol.total_error[j], most=6),
            number(max(sobol.first_error[j], sobol.total_error[j]), 2),
        ]
        for j in order[:_LARGEST]
    ]
    text = table([["Sobol' index", "first order", "total", "error"], *rows])
    if rest := order[_LARGEST:]:
        total = math.fsum(sobol.total[j] for j in rest)
        text += f"\nThe total indices of the other {len(rest):,} sum to {total:.2g}."
    return text


def _scope(record: RunRecord) -> list[str]:
    """Return what the errors leave out."""
    if record.problem is None:
        return ["The errors of the analysis are absolute, and estimated."]
    lines = ["The errors of the analysis are absolute, and leave out the mesh and the truncation."]
    moves = [
        f"{printable(name)} by {number(error, 2) if math.isfinite(error) else 'an unknown amount'}"
        for name, error in record.discretisation_errors.items()
    ]
    return lines + [f"Those may move the mean of {', '.join(moves)}."] * bool(moves)
