"""What a folder's stored solves depend on, in a form that later releases do not disturb.

The keys of the first release always count. A key added since counts only while it differs from its
default, so adding one neither orphans a folder nor renames a study's runs. Such a key's default
must therefore be what the program did before the key existed.
"""

from dataclasses import asdict, fields
from typing import Any

from puq_hpc.case.load import vary
from puq_hpc.case.records import Case
from puq_hpc.rules.spec import RuleSpec
from puq_hpc.support.errors import InputError

_USERS_OWN = ("constants", "quantities")  # tables whose keys the user names
_FIRST_KEYS = {
    "domain": "shape cells cell mesh facets grid cell_tags facet_tags degree quadrature refine",
    "field": "model mean modes modes_file terms covariance variance length smoothness share",
    "pde": "source dirichlet neumann",
    "rule": "kind points alpha shifts seed file scale",
    "solver": "method tolerance max_iterations preconditioner petsc group memory",
    "output": "fields samples checkpoint",
}
_FREE = {  # files count by their contents, and the others change no value
    "domain": ("mesh", "facets", "cell_tags", "facet_tags"),
    "field": ("modes_file",),
    "solver": ("max_iterations", "memory"),
    "output": ("samples", "checkpoint"),
}


def case_identity(case: Case) -> dict[str, Any]:
    """Return the case's tables, without its rule and without the keys that do not count."""
    tables = {
        name: {key: value for key, value in table.items() if _counts(case, name, key)}
        for name, table in case.resolved.items()
        if name != "rule"
    }
    first = (*_USERS_OWN, *_FIRST_KEYS)
    return {name: table for name, table in tables.items() if table or name in first}


def rule_keys(spec: RuleSpec) -> dict[str, Any]:
    """Return the keys of `[rule]` that count."""
    first, values = _FIRST_KEYS["rule"].split(), asdict(spec)
    return {
        key.name: values[key.name]
        for key in fields(spec)
        if key.name in first or values[key.name] != key.default
    }


def rule_identity(spec: RuleSpec) -> dict[str, Any]:
    """Return what a run's solves depend on: its checkpoint knows the points themselves."""
    kept = {key: value for key, value in rule_keys(spec).items() if key not in ("shifts", "file")}
    return {**kept, "shifted": bool(spec.shifts)}


def _counts(case: Case, table: str, key: str) -> bool:
    if key in _FREE.get(table, ()):
        return False
    if table in _USERS_OWN or key in _FIRST_KEYS.get(table, "").split():
        return True
    if key not in case.given[table]:
        return False
    try:
        usual = vary(case, {f"{table}.{key}": None}).resolved[table]
    except InputError:  # the case needs the key
        return True
    return bool(usual.get(key) != case.resolved[table][key])
