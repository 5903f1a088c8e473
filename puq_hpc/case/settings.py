"""The `[rule]`, `[solver]` and `[output]` tables."""

import re
from collections.abc import Mapping
from typing import get_args

from puq_hpc.case import limits
from puq_hpc.case.records import Output
from puq_hpc.case.tables import Table, is_number, shown
from puq_hpc.expressions.lexer import NUMBER
from puq_hpc.problem import ParameterLaw, SolverOptions
from puq_hpc.rules.points.sizes import MAX_POINTS
from puq_hpc.rules.spec import Kind, RuleSpec, first_kind

_POINTS = {"spod": 1009, "analytic": 1009, "interlaced": 1024, "montecarlo": 1024}
_PRECONDITIONERS = get_args(SolverOptions.__annotations__["preconditioner"])
_UNITS = {"b": 1} | {
    prefix + suffix: base**power
    for power, prefix in enumerate("kmgt", start=1)
    for suffix, base in (("b", 1000), ("ib", 1024), ("", 1024))  # a bare G is SLURM's
}


def read_rule(table: Table, law: ParameterLaw, legacy: bool = False) -> RuleSpec:
    """Return the rule that is asked for; if `legacy`, with the default kind of release 0.1.0."""
    usual = first_kind(law) if legacy else "auto"
    kind = table.choice("kind", get_args(Kind.__value__), "file" if "file" in table else usual)
    if kind == "file":
        table.require("file", "Give the path of a generating vector or a net.")
        points = table.integer("points", 1, MAX_POINTS, None)
    else:
        table.forbid(["file"], f'belongs with kind = "file", not "{kind}". Remove one of them.')
        like = first_kind(law) if kind == "auto" else kind
        points = table.integer("points", 1, MAX_POINTS, _POINTS[like])
    spec = RuleSpec(
        kind,
        points,
        alpha=table.real("alpha", None, above=1.0),
        shifts=table.integer("shifts", 0, limits.SHIFTS, 0),
        seed=table.integer("seed", 0, 2**64 - 1, 0),
        file=table.path("file") if kind == "file" else table.keep("file", None),
        scale=table.real("scale", 1.0),
    )
    if spec.shifts == 1:
        raise table.error("shifts", "one shift gives no standard error. Use 0, or at least 2.")
    return spec


def read_solver(table: Table) -> SolverOptions:
    """Return the solver's settings."""
    usual = SolverOptions()
    petsc, group = _petsc(table), table.integer("group", 1, 2**20, usual.group)
    needs_plain = "petsc" if petsc else "group" if group > 1 else None
    method = table.choice("method", ("batched", "plain"), "plain" if needs_plain else usual.method)
    if needs_plain and method != "plain":
        raise table.error(
            needs_plain, 'needs the plain method, and solver.method is "batched". Remove one.'
        )
    return SolverOptions(
        method,
        tolerance=table.real("tolerance", usual.tolerance, below=1.0),
        max_iterations=table.integer("max_iterations", 1, 10**9, usual.max_iterations),
        preconditioner=table.choice("preconditioner", _PRECONDITIONERS, usual.preconditioner),
        petsc=petsc,
        group=group,
        memory=_memory(table),
    )


def _petsc(table: Table) -> dict[str, str]:
    given = table.values.get("petsc", {})
    if not isinstance(given, Mapping):
        raise table.error(
            "petsc", f'must be a table such as {{ pc_type = "gamg" }}, not {shown(given)}.'
        )
    options: dict[str, str] = {}
    for key, value in given.items():
        name = str(key).strip().lstrip("-").lower()
        if not re.fullmatch(r"[a-z][a-z0-9_]*", name) or name in options:
            raise table.error("petsc", f"{shown(key)} is given twice, or is no option's name.")
        if value is None or isinstance(value, bool):
            value = "false" if value is False else "true"  # a bare flag, as petsc4py writes it
        if not (isinstance(value, str) or is_number(value)):
            raise table.error(f"petsc.{name}", f"must be text or a number, not {shown(value)}.")
        text = str(value).strip()
        options[name] = text.lower() if name.endswith("_type") else text
    return table.keep("petsc", options)


def _memory(table: Table) -> int | None:
    if "memory" not in table:
        return table.keep("memory", None)
    given = table.values["memory"]
    match = re.fullmatch(rf"({NUMBER})\s*([a-z]*)", shown(given).strip("' ").lower())
    size = float(match[1]) * _UNITS.get(match[2] or "b", 0) if match else 0
    if not 1e6 <= size <= 1e18:
        raise table.error(
            "memory", f'must be 1 MB or more, with a unit, such as "4 GB"; not {shown(given)}.'
        )
    return table.keep("memory", round(size))


def read_output(table: Table) -> Output:
    """Return what is to be written."""
    usual = Output()
    checkpoint = table.real("checkpoint", usual.checkpoint, above=-float("inf"))
    if checkpoint < 0:
        raise table.error("checkpoint", f"must be 0 seconds or more, not {checkpoint:g}.")
    return Output(
        table.flag("fields", usual.fields),
        table.choice("samples", ("csv", "npy"), usual.samples),
        checkpoint,
    )
