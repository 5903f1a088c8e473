"""A case with its parameters away from their centres, where an expression may happen to vanish."""

from dataclasses import replace
from typing import Any

from puq_hpc.case.records import Case
from puq_hpc.expressions.operations import COMPARISONS
from puq_hpc.pde.fem.expressions import at_values, off_centre_values
from puq_hpc.problem import formulas_in

_JUMPING = COMPARISONS | {"sign", "floor", "ceil", "round", "mod", "//", "atan2"}


def off_centre(case: Case) -> list[Case]:
    """Return the case with every parameter about a standard deviation up, and then down."""
    if not case.parameters:
        return [case]
    found = []
    for values in off_centre_values(case.parameters):
        field, equation, mapping = at_values(_posed(case), values)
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
