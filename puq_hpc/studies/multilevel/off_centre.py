"""A case with its parameters away from their centres, where an expression may happen to vanish."""

from collections.abc import Mapping
from dataclasses import fields, is_dataclass, replace
from typing import Any

import numpy as np

from puq_hpc.case.records import Case
from puq_hpc.expressions.formulas import random_formula
from puq_hpc.expressions.operations import COMPARISONS
from puq_hpc.problem import Formula, formulas_in
from puq_hpc.rules.points.montecarlo import random_points

_JUMPING = COMPARISONS | {"sign", "floor", "ceil", "round", "mod", "//", "atan2"}


def off_centre(case: Case) -> list[Case]:
    """Return the case with every parameter about a standard deviation up, and then down.

    Each goes another distance, so that no difference of two vanishes.
    """
    if not case.parameters:
        return [case]
    distances = 0.8 + 0.6 * random_points(len(case.parameters), range(1), 0, 0, 0.0)[0]
    found = []
    for sign in (1, -1):
        values = {
            p.name: float(p.value(np.asarray(sign * distance / p.law.precision**0.5)))
            for p, distance in zip(case.parameters, distances, strict=True)
        }
        field, equation, mapping = (_at(part, values) for part in _posed(case))
        domain = replace(case.domain, mapping=mapping)
        found.append(replace(case, field=field, equation=equation, domain=domain))
    return found


def jumps_with_parameters(case: Case) -> bool:
    """Return whether an expression may jump as a parameter passes some value."""
    return any(
        step.name in _JUMPING and step.parameters and not step.spatial
        for formula in formulas_in(_posed(case))
        for step in formula.random or ()
    )


def _posed(case: Case) -> tuple[Any, ...]:
    return case.field, case.equation, case.domain.mapping


def _at(record: Any, values: Mapping[str, float]) -> Any:
    """Return a record with its formulas at these values. A family of modes stays one object."""
    if not any(formula.random for formula in formulas_in(record)):
        return record
    if isinstance(record, Formula):
        assert record.random is not None
        return random_formula(record.random, record.key, values)
    if isinstance(record, Mapping):
        return {key: _at(part, values) for key, part in record.items()}
    if isinstance(record, tuple):
        moved = {key: _at(part, values) for key, part in {id(p): p for p in record}.items()}
        return tuple(moved[id(part)] for part in record)
    assert is_dataclass(record) and not isinstance(record, type)
    return replace(record, **{f.name: _at(getattr(record, f.name), values) for f in fields(record)})
