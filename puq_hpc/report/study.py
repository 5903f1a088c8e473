"""The files of a convergence study, and the study in words."""

import csv
from dataclasses import astuple, fields
from pathlib import Path
from typing import Any

from puq_hpc.report.convergence import draw_study, label, title
from puq_hpc.report.result import as_text
from puq_hpc.report.summary import number, printable, table
from puq_hpc.studies.convergence.records import CurveRecord, Row, Series, StudyRecord
from puq_hpc.support.errors import InputError
from puq_hpc.support.files import decode, read_bytes, replacing
from puq_hpc.support.versioned import from_json, read_versioned, write_versioned

FORMAT = 1
OUTPUTS = ("study.json", "study.csv", "study.png")

_LEFT_OUT = {
    "solver": ("s", "at the level of solver.tolerance or rounding"),
    "reference": ("r", "within the reference's own error; raise --reference"),
    "cubature": ("c", "within the rule's own error; raise rule.points"),
}


def write_study(folder: Path, record: StudyRecord) -> None:
    """Write the table, the record and the plot."""
    curves = record.curves
    with (
        replacing(folder / "study.csv") as scratch,
        scratch.open("w", encoding="utf-8", newline="") as stream,
    ):
        writer = csv.writer(stream, lineterminator="\n")
        keys = map(as_text, curves[0].changes)
        axis = "/".join(dict.fromkeys(curve.axis for curve in curves))
        columns = (column.name for column in fields(Row)[1:])
        writer.writerow([*keys, "quantity", "norm", axis, *columns, "reference", "rate", "theory"])
        for curve in curves:
            changes = [_cell(value) for value in curve.changes.values()]
            for series in curve.series:
                head = [*changes, as_text(series.quantity), series.norm]
                tail = [series.reference, series.rate, series.theory]
                writer.writerows([*head, *astuple(row), *tail] for row in series.rows)
    write_versioned(folder / "study.json", FORMAT, record.to_json(), indent=2, allow_nan=False)
    draw_study(folder / "study.png", curves, [label(curve) for curve in curves])


def read_study(place: Path) -> StudyRecord:
    """Return the record in a study's folder, or in its study.json."""
    path = place / "study.json" if place.is_dir() else place
    if record := read_versioned(path, FORMAT, _parsed, "Upgrade.", _text):
        return record
    raise InputError(
        f"{path}: is not the record of a study, or is damaged. "
        "The command that made the study writes it anew, without solving again."
    )


def _parsed(stored: dict[str, Any]) -> StudyRecord | None:
    record = from_json(StudyRecord, stored)
    filled = all(c.series and all(series.rows for series in c.series) for c in record.curves)
    return record if record.curves and filled else None


def _text(path: Path) -> str:
    return decode(read_bytes(path, 100_000_000))[0]


def study_summary(record: StudyRecord) -> str:
    """Return each curve's errors and rates, and what was left out of the fits."""
    lines, reasons = [], {}
    for curve in record.curves:
        every = curve.series
        columns = [[curve.axis, *(f"{row.value:,}" for row in every[0].rows)]]
        columns[0] += ["fitted rate", "theory"]
        for series in every:
            relative = series.relative
            column = [title(series) + ("  " if relative else " (absolute)  ")]
            for row in series.rows:
                mark, why = _LEFT_OUT[row.left_out] if row.left_out else (" ", "")
                reasons[mark] = why
                column.append(f"{row.relative_error if relative else row.error:.2e} {mark}")
            column += [f"{number(rate, 3)}  " for rate in (series.rate, series.theory)]
            columns.append(column)
        lines.append(f"{label(curve)}: relative errors against {_reference(record, curve)}")
        lines += [table(list(zip(*columns, strict=True))), *_check(record, every), ""]
    lines += [f"{mark}: not fitted, being {why}." for mark, why in reasons.items() if why]
    if any((s.rate or 1) < 0 for curve in record.curves for s in curve.series):
        lines.append("A negative rate: convergence has not begun, so the reference may be far off.")
    if record.study == "mesh":
        lines.append("The theory's rate is for a smooth solution: corners and jumps lower it.")
    ranks = record.ranks
    lines.append(f"{record.solves:,} new solves on {ranks} rank{'s' * (ranks > 1)}.")
    return "\n".join(lines)


def _reference(record: StudyRecord, curve: CurveRecord) -> str:
    reference = curve.reference
    rule = f"{printable(reference.kind)} with {reference.points:,} points"
    return rule if record.study == "points" else f"{reference.value:,} {curve.axis}, {rule}"


def _check(record: StudyRecord, every: list[Series]) -> list[str]:
    moves = [
        series.reference_change / abs(series.reference)
        for series in every
        if series.relative and series.reference_change is not None
    ]
    if record.study != "points" or not moves:
        return []
    return [f"With half its points, the reference moves by up to {max(moves):.1e} of its size."]


def _cell(value: str) -> str:
    try:
        float(value)
    except ValueError:
        return as_text(value)
    return value
