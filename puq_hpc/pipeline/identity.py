"""What a folder's stored solves depend on, in a form that later releases do not disturb.

The keys of the first release always count. A key added since counts only while it differs from its
default, so adding one neither orphans a folder nor renames a study's runs. A key that is declared
with `identity=False` never counts.
"""

from dataclasses import asdict, fields
from typing import Any

from puq_hpc.case.keys import KEYS, Key
from puq_hpc.case.records import Case
from puq_hpc.case.values import Scope
from puq_hpc.rules.spec import RuleSpec
from puq_hpc.version import FIRST_RELEASE


def case_identity(case: Case) -> dict[str, Any]:
    """Return the case's tables, without its rule and without the keys that do not count."""
    tables = {name: table for name, table in case.resolved.items() if name != "rule"}
    for name in tables.keys() & KEYS.keys():
        tables[name] = {
            k: value for k, value in tables[name].items() if _counts(KEYS[name][k], value)
        }
    if len(case.parameters) > 1:  # it is that of y
        tables["the parameters' order"] = [parameter.name for parameter in case.parameters]
    # Of the first release's tables only `constants` can be empty.
    return {name: table for name, table in tables.items() if table or name == "constants"}


def rule_keys(spec: RuleSpec) -> dict[str, Any]:
    """Return the keys of `[rule]` that count, and what a choice among rules has added."""
    keys, usual = KEYS["rule"], {field.name: field.default for field in fields(spec)}
    return {
        name: value
        for name, value in asdict(spec).items()
        if (_counts(keys[name], value) if name in keys else value != usual[name])
    }


def rule_identity(spec: RuleSpec) -> dict[str, Any]:
    """Return what a run's solves depend on: its checkpoint knows the points themselves."""
    kept = {key: value for key, value in rule_keys(spec).items() if key not in ("shifts", "file")}
    return {**kept, "shifted": bool(spec.shifts)}


def _counts(key: Key, value: Any) -> bool:
    return key.identity and (
        key.since == FIRST_RELEASE or value != key.read(None, "", Scope("")).resolved
    )
