"""A result in words."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from puq_hpc.analysis.moments import Statistics
from puq_hpc.pipeline.record import ProblemDetails, RunRecord
from puq_hpc.report.digits import rounded_statistics
from puq_hpc.rules.construction import Design, RuleDetails

_MEAN_ERRORS = ("standard_error", "cubature_bound", "total_error")
_SHAPE = ("variance", "skewness", "kurtosis")
_NAMED = 8  # parameters in the header, at most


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


def listed(words: Sequence[str]) -> str:
    """Return "a, b and c"."""
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def counted(count: int, noun: str) -> str:
    """Return "1 mode" or "2 modes"."""
    return f"{count:,} {noun}{'s' * (count != 1)}"


def is_mapped(case: Mapping[str, Any]) -> bool:
    """Tell whether a resolved case moves its mesh."""
    return bool(case["domain"].get("map") or case["domain"].get("modes"))


def quantity_table(record: RunRecord) -> str:
    """Return the statistics and their errors, leaving out the columns that are empty."""
    rounded = rounded_statistics(record)
    cells = {
        name: rounded[name] | {key: number(getattr(q, key), 2) for key in _MEAN_ERRORS}
        for name, q in record.quantities.items()
    }
    errors = {
        name: {key: number(getattr(q, f"{key}_error"), 2) for key in _SHAPE}
        for name, q in record.quantities.items()
    }
    tables = _filled("quantity", cells), _filled("standard error of", errors)
    return "\n\n".join(filter(None, tables))


def remarks(record: RunRecord) -> list[str]:
    """Return what the errors leave out, and what else the reader of the table must know."""
    found = record.quantities.values()
    lines = _stall(record.design, found) if record.design else []
    columns = [key for key in _MEAN_ERRORS if any(getattr(q, key) is not None for q in found)]
    if any(q.variance_error is None for q in found):
        scope = "The error columns cover the mean alone. " if columns else ""
        remedy = "" if record.tolerance else ": rule.shifts = 8 estimates them"
        lines.append(
            f"{scope}The errors of the standard deviation, variance, skewness and kurtosis are "
            f"unknown, and can be far larger than the mean's{remedy}."
        )
    elif "total_error" in columns:
        lines.append(
            "The total error covers the mean alone; the errors of the other moments are those of "
            "the cubature."
        )
    return [*lines, *_student(record), *_left_out(record), *map(printable, record.notes)]


def _student(record: RunRecord) -> list[str]:
    """Return how to make an interval of a standard error, where every run has one."""
    design, inputs = record.design, record.parameters
    if not (design and record.problem and inputs) or all(law.bounded for law in inputs.laws):
        return []
    if (shifts := design.details.shifts) < 2 or design.details.kind == "montecarlo":
        return []
    from scipy.special import stdtrit

    return [
        f"The standard errors come from {shifts} shifts, so Student's 95% interval is "
        f"{stdtrit(shifts - 1, 0.975):.2f} of them to either side."
    ]


def header(record: RunRecord) -> list[str]:
    """Return what was solved. A run to a tolerance has no one mesh or rule to name."""
    problem, ranks = record.problem, record.ranks
    assert problem is not None and record.solver is not None
    mesh, share, kept, rule = f"{problem.cell} cells, degree {problem.degree}", "", "", []
    if record.design:
        mesh = f"{problem.cells:,} {mesh}, {problem.unknowns:,} unknowns"
        share = f" ({problem.share:.1%} of the variance)" if problem.share else ""
        stored = record.design.rule.n * record.design.rule.copies - record.solves
        stored += (record.analysis.solves if record.analysis else 0) + (record.error_solves or 0)
        stored += record.sizing_solves or 0
        kept = f", {stored:,} from the checkpoint" if stored > 0 else ""
        rule = _rule(record.design.details)
    times = ", ".join(f"{step} {seconds:.2f} s" for step, seconds in record.timings.items())
    return [
        f"mesh    {mesh}",
        *_inputs(problem, record.case, share),
        *rule,
        f"solves  {record.solves:,}{kept}, {record.solver.method}, "
        f"on {ranks} rank{'s' * (ranks > 1)}: {times}",
    ]


def summary(record: RunRecord) -> str:
    """Return what was solved, the statistics, and what is and is not known of their errors."""
    lines = [*header(record), "", quantity_table(record), "", *remarks(record)]
    reasons: dict[str, list[str]] = {}
    for name, reason in (record.no_bound or {}).items():
        reasons.setdefault(reason, []).append(printable(name))
    lines += [f"No cubature bound for {', '.join(n)}: {why}." for why, n in reasons.items()]
    if record.errors is None:
        lines.append(
            f"Not measured: the {listed(record.not_measured)} errors, which are often the "
            "largest. --errors measures them, and --tol controls them."
        )
    return "\n".join(lines)


def _left_out(record: RunRecord) -> list[str]:
    """Return what share of a covariance's variance the modes leave out, and where its effect is."""
    share = record.problem.share if record.problem else None
    if share is None or share >= 1:
        return []
    where = '"beyond terms" is' if record.tolerance else "the truncation error is"
    return [
        f"The terms leave out {100 * (1 - share):.2g}% of the field's variance: "
        f"{where if record.errors else '--errors measures'} how far that moves each mean."
    ]


def _stall(design: Design, found: Iterable[Statistics]) -> list[str]:
    """Return which moments may be worse than Monte Carlo's. A small bound clears the mean."""
    rule, root = design.details, math.sqrt(design.rule.n * design.rule.copies)
    bounded = all(
        q.cubature_bound is not None and q.cubature_bound <= q.standard_deviation / root
        for q in found
    )
    moments = [moment for moment in design.doubtful if not (bounded and moment == "mean")]
    if not moments:
        return []
    if "kurtosis" in moments:  # the same outliers spoil both
        moments.insert(-1, "skewness")
    subject = "This rule has stalled, and the" if "mean" in moments else "With this rule the"
    cleared = ", though the bound shows that the mean is not" if bounded else ""
    remedy = "Remove rule.kind and rule.scale to have one chosen"
    remedy = "Raise rule.points" if rule.chosen else remedy
    remedy += "" if rule.shifts else ", or set rule.shifts to measure its error"
    return [f"{subject} {listed(moments)} may be worse than Monte Carlo's{cleared}. {remedy}."]


def _inputs(problem: ProblemDetails, case: Mapping[str, Any], share: str) -> list[str]:
    """Return a line each on the coefficient, the domain's shape and the named parameters."""
    named = case.get("parameters", {})
    low, high = f"{problem.a_min:.4g}", f"{problem.a_max:.4g}"
    extent = f"a = {low}" if problem.a_min == problem.a_max else f"{low} <= a <= {high}"
    if problem.a_max == math.inf:
        extent = "a > 0, unbounded"
    elif named:
        extent += " at the parameters' medians"
    modes = f"{problem.law}, {problem.terms} terms{share}" if problem.terms else "no modes"
    lines = [f"field   {modes}, {extent}{', times a tensor' * bool(case['field'].get('tensor'))}"]
    if is_mapped(case):
        shapes = case["domain"].get("terms")
        lines.append("domain  mapped" + (f", {counted(shapes, 'random mode')}" if shapes else ""))
    if named:
        laws = [f"{name} ({entry['law']})" for name, entry in named.items()]
        more = [f"{len(laws) - _NAMED:,} more"] * (len(laws) > _NAMED)
        lines.append(f"random  {listed([*laws[:_NAMED], *more])}")
    return lines


def _filled(corner: str, cells: dict[str, dict[str, str]]) -> str:
    """Return a table of the columns that hold a number; nothing if none does."""
    keys = [key for key in next(iter(cells.values())) if any(r[key] != "-" for r in cells.values())]
    rows = [[printable(name), *(row[key] for key in keys)] for name, row in cells.items()]
    return table([[corner, *(key.replace("_", " ") for key in keys)], *rows]) if keys else ""


def _rule(rule: RuleDetails) -> list[str]:
    words = [rule.kind, f"{rule.points:,} points"]
    words += [f"{rule.shifts} shifts"] if rule.shifts else []
    words += [f"alpha {rule.alpha:g}"] if rule.alpha else []
    words += [f"merit {rule.merit:.3g}"] if rule.merit is not None else []
    lines, theory = [f"rule    {', '.join(words)}"], rule.theory
    lines += [f"chosen  {printable(rule.chosen)}"] if rule.chosen else []
    if theory.p is None:  # the modes are not summable, and the paper's theory is silent
        return lines
    forms = {
        "modes ~ j^-{:.3g}": theory.decay,
        "cubature error ~ n^-{:.3g}": theory.cubature_rate,
        "truncation error ~ s^-{:.3g}": theory.truncation_rate,
        "CBC bound on the merit {:.3g}": theory.cbc_bound,
    }
    rates = (form.format(value) for form, value in forms.items() if value is not None)
    return [*lines, f"theory  {', '.join(rates)}"]
