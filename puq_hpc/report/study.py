"""The files of a convergence study, and the study in words."""

import csv
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from puq_hpc.report.convergence import draw_study, label, title
from puq_hpc.report.result import as_text
from puq_hpc.report.summary import number, printable, table
from puq_hpc.support.errors import InputError
from puq_hpc.support.files import decode, read_bytes, replacing
from puq_hpc.support.versioned import read_versioned, write_versioned

FORMAT = 1
OUTPUTS = ("study.json", "study.csv", "study.png")

_ROW = ("mean", "error", "relative_error", "standard_error", "cubature_bound", "left_out")
_LEFT_OUT = {
    "solver": ("s", "at the level of solver.tolerance or rounding"),
    "reference": ("r", "within the reference's own error; raise --reference"),
    "cubature": ("c", "within the rule's own error; raise rule.points"),
}


def write_study(folder: Path, record: Mapping[str, Any]) -> None:
    """Write the table, the record and the plot."""
    curves = record["curves"]
    with (
        replacing(folder / "study.csv") as scratch,
        scratch.open("w", encoding="utf-8", newline="") as stream,
    ):
        writer = csv.writer(stream, lineterminator="\n")
        keys = map(as_text, curves[0]["changes"])
        axis = "/".join(dict.fromkeys(curve["axis"] for curve in curves))
        writer.writerow([*keys, "quantity", "norm", axis, *_ROW, "reference", "rate", "theory"])
        for curve in curves:
            changes = [_cell(value) for value in curve["changes"].values()]
            for series in curve["series"]:
                head = [*changes, as_text(series["quantity"]), series["norm"]]
                tail = [series["reference"], series["rate"], series["theory"]]
                for row in series["rows"]:
                    writer.writerow([*head, row["value"], *(row[key] for key in _ROW), *tail])
    write_versioned(folder / "study.json", FORMAT, record, indent=2, allow_nan=False)
    draw_study(folder / "study.png", curves)


def read_study(place: Path) -> dict[str, Any]:
    """Return the record in a study's folder, or in its study.json."""
    path = place / "study.json" if place.is_dir() else place

    def parse(record: dict[str, Any]) -> dict[str, Any]:
        study_summary(record), label(record["curves"][0])  # they read what a plot does
        return record

    if record := read_versioned(path, FORMAT, parse, "Upgrade.", _text):
        return record
    raise InputError(
        f"{path}: is not the record of a study, or is damaged. "
        "The command that made the study writes it anew, without solving again."
    )


def _text(path: Path) -> str:
    return decode(read_bytes(path, 100_000_000))[0]


def study_summary(record: Mapping[str, Any]) -> str:
    """Return each curve's errors and rates, and what was left out of the fits."""
    lines, reasons = [], {}
    for curve in record["curves"]:
        every = curve["series"]
        columns = [[curve["axis"], *(f"{row['value']:,}" for row in every[0]["rows"])]]
        columns[0] += ["fitted rate", "theory"]
        for series in every:
            key = "error" if series["rows"][0]["relative_error"] is None else "relative_error"
            column = [title(series) + (" (absolute)" if key == "error" else "") + "  "]
            for row in series["rows"]:
                mark, why = _LEFT_OUT[row["left_out"]] if row["left_out"] else (" ", "")
                reasons[mark] = why
                column.append(f"{row[key]:.2e} {mark}")
            column += [f"{number(series[key], 3)}  " for key in ("rate", "theory")]
            columns.append(column)
        lines.append(f"{label(curve)}: relative errors against {_reference(record, curve)}")
        lines += [table(list(zip(*columns, strict=True))), *_check(record, every), ""]
    lines += [f"{mark}: not fitted, being {why}." for mark, why in reasons.items() if why]
    if any((s["rate"] or 1) < 0 for curve in record["curves"] for s in curve["series"]):
        lines.append("A negative rate: convergence has not begun, so the reference may be far off.")
    if record["study"] == "mesh":
        lines.append("The theory's rate is for a smooth solution: corners and jumps lower it.")
    ranks = record["ranks"]
    lines.append(f"{record['solves']:,} new solves on {ranks} rank{'s' * (ranks > 1)}.")
    return "\n".join(lines)


def _reference(record: Mapping[str, Any], curve: Mapping[str, Any]) -> str:
    reference = curve["reference"]
    rule = f"{printable(reference['kind'])} with {reference['points']:,} points"
    return (
        rule if record["study"] == "points" else f"{reference['value']:,} {curve['axis']}, {rule}"
    )


def _check(record: Mapping[str, Any], every: list[dict[str, Any]]) -> list[str]:
    relative = [series for series in every if series["rows"][0]["relative_error"] is not None]
    if record["study"] != "points" or not relative:
        return []
    change = max(series["reference_change"] / abs(series["reference"]) for series in relative)
    return [f"With half its points, the reference moves by up to {change:.1e} of its size."]


def _cell(value: str) -> str:
    try:
        float(value)
    except ValueError:
        return as_text(value)
    return value
