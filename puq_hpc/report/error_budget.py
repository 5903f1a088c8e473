"""A result with an error budget, in words."""

from typing import Any

from puq_hpc.pipeline.result import Result
from puq_hpc.report.summary import number, printable, quantity_table, remarks, summary, table

_PARTS = ("truncation", "mesh", "cubature", "solver")
_REMEDIES = {
    "truncation": "raise field.terms",
    "mesh": "refine the mesh or raise domain.degree; more points would not help",
    "cubature": "raise rule.points",
    "solver": "lower solver.tolerance",
}


def report(result: Result) -> str:
    """Return what `puq run` prints, with or without a tolerance."""
    details = result.details
    if "errors" not in details:
        return summary(result)
    if "tolerance" not in details:
        return "\n".join([summary(result).rstrip(), "", *_errors(result), *_dominant(result)])
    parts = [*_head(result), "", _levels(result), "", quantity_table(result), ""]
    lines = [*parts, *_errors(result), *remarks(result), *_unknown(result), _verdict(result)]
    return "\n".join(lines)


def _head(result: Result) -> list[str]:
    details = result.details
    case, field, ranks = details["case"], details["field"], details["ranks"]
    return [
        f"mesh    {details['mesh']['cell']} cells, degree {case['domain']['degree']}",
        f"field   {case['field']['model']}, {field['terms']} terms, "
        f"{field['a_min']:.4g} <= a <= {field['a_max']:.4g}",
        f"solves  {result.solves:,}, {details['solver']['method']}, on {ranks} "
        f"rank{'s' * (ranks > 1)}: "
        + ", ".join(f"{step} {seconds:.2f} s" for step, seconds in details["timings"].items()),
    ]


def _levels(result: Result) -> str:
    rows = [
        [
            str(level["refinements"]),
            *(f"{level[key]:,}" for key in ("cells", "unknowns", "terms")),
            f"{level['shifts']} x {level['points']:,}",
        ]
        for level in result.details["levels"]
    ]
    return table([["refinements", "cells", "unknowns", "terms", "pairs of points"], *rows])


def _errors(result: Result) -> list[str]:
    errors = result.details["errors"]
    limits = [
        key
        for key in ("allowed", "beyond_terms")
        if any(found.get(key) is not None for found in errors.values())
    ]
    rows = [
        [
            printable(name),
            *(_part(found[part]) for part in _PARTS),
            _total(result.quantities[name].total_error),
            *(_limit(found.get(key)) for key in limits),
            _order(found),
        ]
        for name, found in errors.items()
    ]
    head = ["error of", *_PARTS, "total", *(key.replace("_", " ") for key in limits), "order in h"]
    legend = "Errors are absolute: * is guaranteed, the others are estimated."
    return [table([head, *rows]), legend]


def _part(part: dict[str, Any] | None) -> str:
    if part is None:
        return "unknown"
    return number(part["value"], 2) + ("*" if part["kind"] == "guaranteed" else "")


def _total(error: float | None) -> str:
    return "unknown" if error is None else number(error, 2)


def _limit(value: float | str | None) -> str:
    return value if isinstance(value, str) else number(value, 2)


def _order(found: dict[str, Any]) -> str:
    if found["mesh_order"] is None:
        return "-"
    return f"{found['mesh_order']:.2f}" + (", extrapolated" if found.get("extrapolated") else "")


def _unknown(result: Result) -> list[str]:
    """Return a sentence for each error that is unknown. The notes, if any, give the causes."""
    errors, lines = result.details["errors"], []
    for part in _PARTS:
        if names := [printable(name) for name, found in errors.items() if found[part] is None]:
            alone = part == "mesh" and len(result.details["levels"]) == 1
            cause = ": only one mesh was solved" if alone else ""
            lines.append(
                f"The {part} error of {', '.join(names)} is unknown, and so is the total{cause}."
            )
    if names := [printable(n) for n, e in errors.items() if e.get("beyond_terms") == "unknown"]:
        lines.append(
            f"The errors are for the field of {result.details['field']['terms']} terms. How far "
            f"the rest of its series would move {', '.join(names)} is unknown."
        )
    return lines


def _dominant(result: Result) -> list[str]:
    names: dict[str, list[str]] = {}
    for name, found in result.details["errors"].items():
        if all(found[part] is not None for part in _PARTS):
            names.setdefault(found["dominant"], []).append(printable(name))
    return _unknown(result) + [
        f"The {part} error dominates for {', '.join(which)}: {_REMEDIES[part]}."
        for part, which in names.items()
    ]


def _verdict(result: Result) -> str:
    goal = result.details["tolerance"]
    words = [f"{goal['tol']:g} (relative)"] if goal["tol"] else []
    words += [f"{goal['atol']:g} (absolute)"] if goal["atol"] else []
    if goal["met"]:
        return f"Every mean meets the tolerance of {' or '.join(words)}."
    return (
        f"The tolerance of {' or '.join(words)} is NOT met. The limiting term is the "
        f"{goal['limiting_term']} error of {printable(goal['limiting_quantity'])}."
    )
