"""A result with an error budget, in words."""

import math
from collections.abc import Mapping

from puq_hpc.pipeline.record import PARTS, MeanErrors, RunRecord, Verdict
from puq_hpc.report.summary import (
    header,
    number,
    printable,
    quantity_table,
    remarks,
    summary,
    table,
)

_REMEDIES = {
    "truncation": "take more terms",
    "mesh": "refine the mesh or raise domain.degree; more points would not help",
    "cubature": "raise rule.points",
    "solver": "lower solver.tolerance",
}


def report(record: RunRecord) -> str:
    """Return what `puq run` prints, with or without a tolerance."""
    if (errors := record.errors) is None:
        return summary(record)
    budget, unknown = _errors(errors), _unknown(record, errors)
    if record.tolerance is None:
        return "\n".join([summary(record).rstrip(), "", *budget, *unknown, *_dominant(errors)])
    head = [*header(record), "", _levels(record), "", quantity_table(record), ""]
    return "\n".join([*head, *budget, *remarks(record), *unknown, _verdict(record.tolerance)])


def conclusions(record: RunRecord) -> list[str]:
    """Return what follows from the budget, if there is one. A tolerance's verdict comes last."""
    if (errors := record.errors) is None:
        return []
    last = [_verdict(record.tolerance)] if record.tolerance else _dominant(errors)
    return [*_unknown(record, errors), *last]


def _levels(record: RunRecord) -> str:
    rows = [
        [
            str(level.refinements),
            *(f"{count:,}" for count in (level.cells, level.unknowns, level.terms)),
            f"{level.shifts} x {level.points:,}",
        ]
        for level in record.levels
    ]
    return table([["refinements", "cells", "unknowns", "terms", "pairs of points"], *rows])


def _errors(errors: Mapping[str, MeanErrors]) -> list[str]:
    limits = [
        key
        for key in ("allowed", "beyond_terms")
        if any(getattr(found, key) is not None for found in errors.values())
    ]
    rows = [
        [
            printable(name),
            *(_error(found.parts[part], part in found.guaranteed) for part in PARTS),
            *(_error(getattr(found, key)) for key in ("total", *limits)),
            _order(found),
        ]
        for name, found in errors.items()
    ]
    head = ["error of", *PARTS, "total", *(key.replace("_", " ") for key in limits), "order in h"]
    legend = "Errors are absolute: * is guaranteed, the others are estimated."
    return [table([head, *rows]), legend]


def _error(value: float | None, guaranteed: bool = False) -> str:
    return number(value, 2) + "*" * guaranteed if math.isfinite(value or 0) else "unknown"


def _order(found: MeanErrors) -> str:
    if found.mesh_order is None:
        return "-"
    return f"{found.mesh_order:.2f}" + (", extrapolated" if found.extrapolated else "")


def _unknown(record: RunRecord, errors: Mapping[str, MeanErrors]) -> list[str]:
    """Return a sentence for each error that is unknown. The notes, if any, give the causes."""
    assert record.problem is not None
    lines = []
    for part in record.not_measured:
        names = [printable(name) for name, found in errors.items() if part not in found.known]
        cause = ": only one mesh was solved" if part == "mesh" and len(record.levels) == 1 else ""
        lines.append(
            f"The {part} error of {', '.join(names)} is unknown, and so is the total{cause}."
        )
    if names := [printable(n) for n, e in errors.items() if not math.isfinite(e.beyond_terms or 0)]:
        lines.append(
            "The errors are for the terms that the case takes. How far "
            f"the rest of the series would move {', '.join(names)} is unknown."
        )
    return lines


def _dominant(errors: Mapping[str, MeanErrors]) -> list[str]:
    names: dict[str, list[str]] = {}
    for name, found in errors.items():
        if math.isfinite(found.total):
            names.setdefault(found.dominant, []).append(printable(name))
    return [
        f"The {part} error dominates for {', '.join(which)}: {_REMEDIES[part]}."
        for part, which in names.items()
    ]


def _verdict(verdict: Verdict) -> str:
    words = [f"{verdict.tol:g} (relative)"] if verdict.tol else []
    words += [f"{verdict.atol:g} (absolute)"] if verdict.atol else []
    if verdict.limiting_quantity is None:
        return f"Every mean meets the tolerance of {' or '.join(words)}."
    return (
        f"The tolerance of {' or '.join(words)} is NOT met. The limiting term is the "
        f"{verdict.limiting_term} error of {printable(verdict.limiting_quantity)}."
    )
