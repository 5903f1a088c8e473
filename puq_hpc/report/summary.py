"""A result in words."""

from collections.abc import Sequence
from typing import Any

from puq_hpc.studies.records import Result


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
    """Return the statistics, leaving out the columns that are empty."""
    digits = {"mean": 13, "variance": 7, "skewness": 4, "kurtosis": 4}
    digits |= {"standard_error": 2, "cubature_bound": 2, "total_error": 2}
    found = result.quantities
    keys = [key for key in digits if any(getattr(q, key) is not None for q in found.values())]
    rows = [
        [printable(name), *(number(getattr(q, key), digits[key]) for key in keys)]
        for name, q in found.items()
    ]
    return table([["quantity", *(key.replace("_", " ") for key in keys)], *rows])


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
        *_theory(rule["theory"]),
        f"solves  {result.solves:,}{kept}, {solver['method']}, on {ranks} rank{'s' * (ranks > 1)}: "
        + ", ".join(f"{step} {seconds:.2f} s" for step, seconds in timings.items()),
        "",
        quantity_table(result),
        "",
    ]
    reasons: dict[str, list[str]] = {}
    for name, reason in details["no_bound"].items():
        reasons.setdefault(reason, []).append(printable(name))
    lines += [f"No cubature bound for {', '.join(n)}: {why}." for why, n in reasons.items()]
    if missing := details["not_measured"]:
        kinds = " and ".join(filter(None, [", ".join(missing[:-1]), missing[-1]]))
        lines.append(
            f"Not measured: the {kinds} errors, which are often the largest. "
            "--errors measures them, and --tol controls them."
        )
    return "\n".join(lines)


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
