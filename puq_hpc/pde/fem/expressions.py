"""The parameters in a problem's records, wherever they stand. Importing this loads no DOLFINx."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np

from puq_hpc.expressions.formulas import random_formula
from puq_hpc.expressions.programs import PARAMETER_MARK, Program, switches
from puq_hpc.expressions.separation import separated
from puq_hpc.problem import Formula, Parameter, formulas_in
from puq_hpc.rules.points.montecarlo import random_points

_END = 0.499  # of y


def is_random(record: object) -> bool:
    """Tell whether a parameter stands anywhere in a record."""
    return any(function.random for function in formulas_in(record))


def parameters_in(record: object) -> set[str]:
    """Return the names of the parameters that stand in a record."""
    programs = (function.random for function in formulas_in(record) if function.random)
    return {name for program in programs for name in program[-1].parameters}


def variables_in(record: object) -> set[str]:
    """Return those parameters as the variables of a program."""
    return {PARAMETER_MARK + name for name in parameters_in(record)}


def separates(function: Formula) -> bool:
    """Tell whether a formula is a sum of functions of the parameters times those of position."""
    return not function.random or (not function.whole and separated(function.random) is not None)


def off_centre_values(
    parameters: Sequence[Parameter], record: object = ()
) -> list[dict[str, float]]:
    """Return every parameter about a standard deviation up, and then down.

    Each goes another distance, so that no difference of two vanishes. If some switch the
    expressions of `record`, those then go to either end of their ranges too.
    """
    if not parameters:
        return [{}]
    distances = 0.8 + 0.6 * random_points(len(parameters), range(1), 0, 0, 0.0)[0]
    found = [
        {
            p.name: float(p.value(np.asarray(sign * distance / p.law.precision**0.5)))
            for p, distance in zip(parameters, distances, strict=True)
        }
        for sign in (1, -1)
    ]
    names = {name for f in formulas_in(record) if f.random for name in switches(f.random)}
    for values, y in zip(found[:2], (_END, -_END), strict=True) if names else ():
        ends = {
            p.name: float(p.value(p.law.theta(np.array([y / (1 + p.law.periodic)])))[0])
            for p in parameters
            if p.name in names
        }
        found.append(values | ends)
    return found


def at_values(record: Any, values: Mapping[str, float]) -> Any:
    """Return a record with numbers in place of its parameters. A family stays one object."""
    return _changed(
        record, lambda f: replace(random_formula(f.random or (), f.key, values), random=None)
    )


def kept_whole(record: Any, programs: Collection[Program]) -> Any:
    """Return a record in which these random expressions do not separate."""
    return _changed(record, lambda f: replace(f, whole=f.random in programs))


def _changed(record: Any, change: Callable[[Formula], Formula]) -> Any:
    if not is_random(record):
        return record
    if isinstance(record, Formula):
        return change(record)
    if isinstance(record, Mapping):
        return {key: _changed(part, change) for key, part in record.items()}
    if isinstance(record, tuple):
        moved = {key: _changed(part, change) for key, part in {id(p): p for p in record}.items()}
        return tuple(moved[id(part)] for part in record)
    parts = {field.name: _changed(getattr(record, field.name), change) for field in fields(record)}
    return replace(record, **parts)
