"""What the mesh omits of a problem whose parameters may hide it at their centre."""

from dataclasses import replace

import numpy as np

from puq_hpc.pde.fem.discrete import Discrete, discretise
from puq_hpc.pde.fem.expressions import at_values, off_centre_values
from puq_hpc.pde.fem.subcell.effects import hidden_errors, hides_errors
from puq_hpc.pde.fem.subcell.omissions import Omissions, omissions_of
from puq_hpc.problem import formulas_in
from puq_hpc.support.types import Floats


def survey(discrete: Discrete) -> tuple[Omissions, Floats | None]:
    """Return the omissions, and their errors if the problem is `measured`. Collective.

    They are also sought with the parameters on either side of their centres.
    """
    problem, search = discrete.problem, discrete.space.search
    found = omissions_of(problem, discrete)
    hidden = hidden_errors(discrete, found) if problem.measured else None
    wanted, js = (
        problem.measured and hides_errors(discrete, found),
        np.arange(problem.inputs.terms + 1),
    )
    moves = off_centre_values(problem.parameters, problem.expressions)
    for values in moves if problem.parameters else ():
        random = (at_values(f, values) for f in formulas_in(problem.expressions) if f.random)
        if not wanted and not any(search.local(f.program, js).any() for f in random):
            continue
        mean, modes, tensor, equation = at_values(problem.expressions, values)
        fixed = replace(problem, mean=mean, modes=modes, tensor=tensor, equation=equation)
        fixed = replace(fixed, mapping=None, parameters=(), fields=False)
        more = omissions_of(fixed, moved := discretise(fixed, discrete.space.comms))
        if hidden is not None:
            hidden = np.maximum(hidden, hidden_errors(moved, more))
        warnings = max(found.warnings, more.warnings, key=len)  # of the same things, mostly
        found = replace(found, warnings=warnings, uneven=found.uneven or more.uneven)
    return found, hidden
