"""From a case file, or its tables in Python, to a validated `Case`. Nothing here loads MPI."""

import math
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from puq_hpc.case.keys import KEYS, PATHS, TABLES, homes
from puq_hpc.case.overrides import Overrides, Tables, overridden
from puq_hpc.case.paths import anchored
from puq_hpc.case.readers.analysis import read_analysis
from puq_hpc.case.readers.constants import read_constants
from puq_hpc.case.readers.domain import read_domain
from puq_hpc.case.readers.equation import read_equation
from puq_hpc.case.readers.field import read_field
from puq_hpc.case.readers.parameters import check_parameter_names, read_parameters
from puq_hpc.case.readers.quantities import read_quantities
from puq_hpc.case.readers.settings import read_rule, read_solver
from puq_hpc.case.reading import read_tables
from puq_hpc.case.records import Case, Output, Shape, rule_law
from puq_hpc.case.tables import Table, known_keys
from puq_hpc.case.values import Scope, fold, shown
from puq_hpc.expressions.operations import KINKED
from puq_hpc.rules.construction import check_rule
from puq_hpc.rules.spec import first_kind
from puq_hpc.support.errors import InputError, suggestion


def load_case(
    source: str | os.PathLike[str] | Mapping[str, Any], overrides: Overrides = ()
) -> Case:
    """Return the case in a TOML file or a mapping, changed by `overrides`.

    Overrides are texts such as "rule.points=4001", or a mapping such as {"rule.points": 4001}.
    Paths in a file start from its folder; all others from the working directory.
    """
    if isinstance(source, Mapping):
        return _changed(_tables(source, Scope("case"), Path()), overrides, "case")
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"A case is the path of a TOML file or a mapping, not {shown(source)}.")
    path = Path(source)
    return _changed(_tables(read_tables(path), Scope(str(path)), path.parent), overrides, str(path))


def vary(case: Case, overrides: Overrides) -> Case:
    """Return the case as if it had been loaded with these further overrides."""
    tables = _tables(case.given, Scope(case.name), Path())
    return _changed(tables, overrides, case.name, case.legacy)


def as_legacy(case: Case) -> Case:
    """Return the case with the defaults of release 0.1.0, if that release would have taken it."""
    if not case.law.link.linear or case.law.stand_in:
        return case
    named = case.given["rule"].keys() & {"kind", "file"}
    rule = case.rule if named else replace(case.rule, kind=first_kind(case.field.law))
    resolved = {**case.resolved, "rule": {**case.resolved["rule"], "kind": rule.kind}}
    try:
        check_rule(rule, case.field.law, case.field.modes.count)
    except InputError:
        return case
    return replace(case, rule=rule, resolved=resolved, legacy=True)


def _tables(source: Mapping[str, Any], scope: Scope, folder: Path) -> Tables:
    """Return every table, with known keys in their standard spelling and absolute paths."""
    _refuse_misplaced(source, "", scope)
    given = known_keys(source, "", TABLES, scope)
    tables = {}
    for name in TABLES:
        table = given.get(name, {})
        if not isinstance(table, Mapping):
            raise scope.error(name, f"must be a table, headed [{name}], not {shown(table)}.")
        if name in KEYS:
            _refuse_misplaced(table, name, scope)
            table = known_keys(table, name, KEYS[name], scope)
        tables[name] = dict(table)
    for name, key in PATHS:
        if key in tables[name]:
            tables[name][key] = anchored(tables[name][key], folder)
    return tables


def _refuse_misplaced(table: Mapping[str, Any], name: str, scope: Scope) -> None:
    for key in table:
        tables = homes(fold(key))
        if tables and name not in tables and not isinstance(table[key], Mapping):
            place = f"{name}.{key}" if name else key
            raise scope.error(place, f"unknown key here. It belongs under [{tables[0]}].")


def _changed(tables: Tables, overrides: Overrides, name: str, legacy: bool = False) -> Case:
    scope = Scope(name)
    changed = _tables(overridden(tables, overrides, scope), scope, Path())
    check_parameter_names(changed["parameters"], changed["constants"], scope)
    scope = replace(scope, centres=dict.fromkeys(changed["parameters"], math.nan))  # only named yet
    scope = replace(scope, constants=read_constants(changed["constants"], scope))
    case = _case(changed, scope, legacy)
    for constant in changed["constants"]:
        if constant not in tables["constants"] and constant not in scope.used:
            known = tables["constants"]
            raise scope.error(
                f"constants.{constant}",
                "the case has no such constant and no expression uses it, so setting it would "
                f"change nothing. {suggestion(constant, known) if known else 'Remove it.'}",
            )
    try:
        check_rule(case.rule, case.law, case.dims)
    except InputError as error:
        raise scope.error(error.key or "rule", error.reason) from None
    if case.rule.kind == "auto" and any(step.name in KINKED for step in case.random_steps):
        # A kink leaves Fourier coefficients like h^-2, and no analytic function.
        return replace(case, rule=replace(case.rule, alpha=case.rule.alpha or 2))
    return case


def _case(given: Tables, scope: Scope, legacy: bool) -> Case:
    parameters, resolved_parameters = read_parameters(given["parameters"], scope)
    scope = replace(scope, centres={name: found.centre for name, found in parameters.items()})
    tables = {"domain": Table(given["domain"], "domain", KEYS["domain"], scope)}
    domain = read_domain(tables["domain"])
    dimension = domain.source.dimension if isinstance(domain.source, Shape) else None
    scope = replace(scope, dimension=dimension or 3)
    tables = {name: Table(given[name], name, KEYS[name], scope) for name in KEYS} | tables
    random_elsewhere = bool(parameters or (domain.mapping and domain.mapping.modes))
    field, equation = read_field(tables["field"], random_elsewhere), read_equation(tables["pde"])
    quantities, resolved_quantities = read_quantities(given["quantities"], scope, dimension)
    rule = read_rule(tables["rule"], rule_law(field, domain, tuple(parameters.values())), legacy)
    solver, output = read_solver(tables["solver"]), tables["output"].record(Output)
    analysis = read_analysis(tables["analysis"], quantities)
    parts = {"constants": dict(scope.constants), "quantities": resolved_quantities}
    parts["parameters"] = resolved_parameters
    for name, table in tables.items():
        parts[name] = {key: table.resolved[key] for key in KEYS[name] if key in table.resolved}
    resolved = {name: parts[name] for name in TABLES}
    settings = rule, solver, output, analysis, tuple(parameters.values())
    return Case(scope.name, domain, field, equation, quantities, *settings, resolved, given, legacy)
