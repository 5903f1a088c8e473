"""The `[rule]` and `[solver]` tables, whose defaults depend on other keys."""

from puq_hpc.case.tables import Table
from puq_hpc.problem import ParameterLaw, SolverOptions
from puq_hpc.rules.spec import RuleSpec, first_kind

_POINTS = {"spod": 1009, "analytic": 1009, "interlaced": 1024, "product": 1024, "montecarlo": 1024}
_SHIFTS = 8  # by default, where a rule needs them


def read_rule(table: Table, law: ParameterLaw, legacy: bool = False) -> RuleSpec:
    """Return the rule that is asked for; if `legacy`, with the default kind of release 0.1.0."""
    usual = "file" if "file" in table else first_kind(law) if legacy else table.keys["kind"].default
    kind = table.read("kind", default=usual)
    if kind == "file":
        table.require("file", "Give the path of a generating vector or a net.")
    else:
        table.forbid(["file"], f'belongs with kind = "file", not "{kind}". Remove one of them.')
    points = table.read("points", default=_POINTS.get(first_kind(law) if kind == "auto" else kind))
    needs_shifts = not law.bounded and kind != "montecarlo"
    shifts = table.read("shifts", default=_SHIFTS if needs_shifts else 0)
    spec = table.record(RuleSpec, kind=kind, points=points, shifts=shifts)
    if needs_shifts and shifts < 2:
        raise table.error(
            "shifts",
            f"is {shifts}, and normal parameters need at least 2: without random shifts a rule "
            "misses their tails, by an error that nothing measures. Leave it out.",
        )
    if spec.shifts == 1:
        raise table.error("shifts", "one shift gives no standard error. Use 0, or at least 2.")
    return spec


def read_solver(table: Table) -> SolverOptions:
    """Return the solver's settings."""
    needs_plain = "petsc" if table.read("petsc") else "group" if table.read("group") > 1 else None
    if needs_plain and (method := table.read("method", default="plain")) != "plain":
        raise table.error(
            needs_plain, f'needs the plain method, and solver.method is "{method}". Remove one.'
        )
    return table.record(SolverOptions, method="plain" if needs_plain else table.read("method"))
