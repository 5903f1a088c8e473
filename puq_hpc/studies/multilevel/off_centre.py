"""A case with its parameters away from their centres, where an expression may happen to vanish."""

from dataclasses import replace

from puq_hpc.case.records import Case
from puq_hpc.pde.fem.expressions import at_values, off_centre_values


def off_centre(case: Case) -> list[Case]:
    """Return the case for each of the `off_centre_values`."""
    if not case.parameters:
        return [case]
    found, posed = [], (case.field, case.equation, case.domain.mapping)
    for values in off_centre_values(case.parameters, posed):
        field, equation, mapping = at_values(posed, values)
        domain = replace(case.domain, mapping=mapping)
        found.append(replace(case, field=field, equation=equation, domain=domain))
    return found
