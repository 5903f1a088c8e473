"""From a run's points and values to a surrogate of each quantity."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from puq_hpc.analysis.surrogate.basis import family_of, term_values
from puq_hpc.analysis.surrogate.record import Surrogate
from puq_hpc.analysis.surrogate.terms import leading_terms
from puq_hpc.problem import ParameterLaw
from puq_hpc.rules.points.rule import Rule
from puq_hpc.support.types import Floats


def fit(
    points: Rule | Floats,
    values: Floats,
    laws: Sequence[ParameterLaw],
    sizes: Floats,
    checks: tuple[Floats, Floats] | None = None,
    *,
    of_theta: bool = True,
) -> list[Surrogate]:
    """Return a surrogate for each column of `values`, whose rows go copy by copy for a rule.

    `laws` and `sizes` have an entry for each parameter. `checks` holds independent random points
    and the values there, which measure the error. `of_theta` is false for a user's function, which
    may depend on y in other ways than through Θ(y).
    """
    if isinstance(points, Rule):
        rule = points
        count = min(rule.n, 1024)
        points, values = rule.points(0, range(count)), values[:count]
    points, values = points[:1024], values[:1024]
    families = tuple(family_of(law) for law in laws)
    logs = 2 * np.log(np.clip(sizes, 1e-8, 0.5))
    degrees = leading_terms(logs, np.full(len(logs), 60), max(1, len(points) // 3))
    design = np.hstack([block for _, block in term_values(families, degrees, points)]).T
    with threadpool_limits(1):
        solved = np.linalg.lstsq(design, values, rcond=1e-8)[0]
    fitted = [Surrogate(families, degrees, column) for column in solved.T]
    if checks is None or not len(checks[0]):
        return fitted
    return [
        replace(one, error=float(np.sqrt(np.mean((one(checks[0]) - true) ** 2))))
        for one, true in zip(fitted, checks[1].T, strict=True)
    ]
