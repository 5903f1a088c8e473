"""A result in words."""

from collections.abc import Sequence
from typing import Any

from puq_hpc.pipeline.result import Result
from puq_hpc.report.digits import rounded_statistics

_MEAN_ERRORS = ("standard_error", "cubature_bound", "total_error")
_SHAPE = ("variance", "skewness", "kurtosis")


def table(rows: Sequence[Sequence[str]]) -> str:
    """Return aligned columns: names to the left, numbers to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = (
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows
    )
    return "\n".join(line.rstrip() for line in lines)


def printable(name: str) -> str:
    """Return a user's name without characters that would steer the terminal."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in name)


def number(value: float | None, digits: int) -> str:
    """Return a number to so many digits, or a dash for one that was not computed."""
    return "-" if value is None else f"{value:.{digits}g}"


def quantity_table(result: Result) -> str:
    """Return the statistics and their errors, leaving out the columns that are empty."""
    rounded = rounded_statistics(result)
    cells = {
        name: rounded[name] | {key: number(getattr(q, key), 2) for key in _MEAN_ERRORS}
        for name, q in result.quantities.items()
    }
    errors = {
        name: {key: number(getattr(q, f"{key}_error"), 2) for key in _SHAPE}
        for name, q in result.quantities.items()
    }
    tables = _filled("quantity", cells), _filled("standard error of", errors)
    return "\n\n".join(filter(None, tables))


def remarks(result: Result) -> list[str]:
    """Return what the errors leave out, and what else the reader of the table must know."""
    details, found = result.details, result.quantities.values()
    lines = []
    if details.get("rule", {}).get("stalled"):
        remedy = "Remove rule.kind and rule.scale to have one chosen"
        remedy = "Raise rule.points" if details["rule"].get("chosen") else remedy
        lines.append(
            f"This rule has stalled, and the result may be worse than Monte Carlo's. {remedy}, or "
            "set rule.shifts to measure its error."
        )
    columns = [key for key in _MEAN_ERRORS if any(getattr(q, key) is not None for q in found)]
    if any(q.variance_error is None for q in found):
        scope = "The error columns cover the mean alone. " if columns else ""
        remedy = "" if "tolerance" in details else ": rule.shifts = 8 estimates them"
        lines.append(
            f"{scope}The errors of the standard deviation, variance, skewness and kurtosis are "
            f"unknown, and can be far larger than the mean's{remedy}."
        )
    elif "total_error" in columns:
        lines.append(
            "The total error covers the mean alone; the errors of the other moments are those of "
            "the cubature."
        )
    return [*lines, *map(printable, details.get("notes") or ())]


def summary(result: Result) -> str:
    """Return what was solved, the statistics, and what is and is not known of their errors."""
    details = result.details
    mesh, field, rule, timings = (details[key] for key in ("mesh", "field", "rule", "timings"))
    case, solver = details["case"], details["solver"]
    total, ranks = rule["points"] * max(rule["shifts"], 1), details["ranks"]
    kept = f", {total - result.solves:,} from the checkpoint" if result.solves < total else ""
    share = f" ({field['share']:.1%} of the variance)" if field.get("share") else ""
    lines = [
        f"mesh    {mesh['cells']:,} {mesh['cell']} cells, degree {case['domain']['degree']}, "
        f"{mesh['unknowns']:,} unknowns",
        f"field   {case['field']['model']}, {field['terms']} terms{share}, "
        f"{field['a_min']:.4g} <= a <= {field['a_max']:.4g}",
        f"rule    {_rule(rule)}",
        *([f"chosen  {printable(rule['chosen'])}"] if rule.get("chosen") else []),
        *_theory(rule["theory"]),
        f"solves  {result.solves:,}{kept}, {solver['method']}, on {ranks} rank{'s' * (ranks > 1)}: "
        + ", ".join(f"{step} {seconds:.2f} s" for step, seconds in timings.items()),
        "",
        quantity_table(result),
        "",
        *remarks(result),
    ]
    reasons: dict[str, list[str]] = {}
    for name, reason in details["no_bound"].items():
        reasons.setdefault(reason, []).append(printable(name))
    lines += [f"No cubature bound for {', '.join(n)}: {why}." for why, n in reasons.items()]
    if (missing := details["not_measured"]) and "errors" not in details:
        kinds = " and ".join(filter(None, [", ".join(missing[:-1]), missing[-1]]))
        lines.append(
            f"Not measured: the {kinds} errors, which are often the largest. "
            "--errors measures them, and --tol controls them."
        )
    return "\n".join(lines)


def _filled(corner: str, cells: dict[str, dict[str, str]]) -> str:
    """Return a table of the columns that hold a number; nothing if none does."""
    keys = [key for key in next(iter(cells.values())) if any(r[key] != "-" for r in cells.values())]
    rows = [[printable(name), *(row[key] for key in keys)] for name, row in cells.items()]
    return table([[corner, *(key.replace("_", " ") for key in keys)], *rows]) if keys else ""


def _rule(rule: dict[str, Any]) -> str:
    words = [rule["kind"], f"{rule['points']:,} points"]
    words += [f"{rule['shifts']} shifts"] if rule["shifts"] else []
    words += [f"alpha {rule['alpha']:g}"] if rule["alpha"] else []
    words += [f"merit {rule['merit']:.3g}"] if rule["merit"] is not None else []
    return ", ".join(words)


def _theory(theory: dict[str, Any]) -> list[str]:
    forms = {
        "decay": "modes ~ j^-{:.3g}",
        "cubature_rate": "cubature error ~ n^-{:.3g}",
        "truncation_rate": "truncation error ~ s^-{:.3g}",
        "cbc_bound": "CBC bound on the merit {:.3g}",
    }
    if theory.get("p") is None:  # the modes are not summable, and the paper's theory is silent
        return []
    words = [form.format(theory[key]) for key, form in forms.items() if theory.get(key) is not None]
    return [f"theory  {', '.join(words)}"]
