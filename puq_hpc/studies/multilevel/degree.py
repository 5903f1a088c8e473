"""Tell, before the long work, when elements of a higher degree would meet a tolerance sooner."""

import math

from puq_hpc.studies.multilevel.error_budget import ErrorBudget
from puq_hpc.studies.multilevel.estimator import LevelPlan, MultilevelEstimator

_LONG = 10.0  # modelled seconds of further meshes that are worth a word
_MOST = 12  # refinements that are looked ahead


def degree_advice(
    estimator: MultilevelEstimator, plan: LevelPlan, budget: ErrorBudget, aim: float
) -> str | None:
    """Return the advice for a smooth problem's probe that lies within cells.

    Other smooth quantities are extrapolated, which gains as much as a degree does. A corner that
    points inwards, a jump or a rough field would hold any degree back.
    """
    case, limit, regularities = estimator.case, budget.limit, estimator.regularities
    degree, known = case.domain.degree, regularities.on(len(plan.log2_sizes))[budget.quantity]
    held_back = known.singular or known.late or regularities.moving or not known.smooth
    if degree > 2 or known.steady or held_back:
        return None
    if (limit.order or 0) < degree + 0.6 or limit.error <= max(aim, budget.unresolved):
        return None
    finer, more = plan, math.ceil(min(math.log2(limit.error / aim) / (degree + 1), _MOST))
    for _ in range(more):
        finer = finer.refined()
    if sum(estimator.cost(finer, plan)) < _LONG:
        return None
    cells = estimator.info(plan)[-1].cells * 2 ** (estimator.dimension * more)
    name = list(case.quantities)[budget.quantity]
    return (
        f"{case.name}: domain.degree: {name!r} may need {cells:,} cells, as its point is no vertex "
        f"and so is not extrapolated. Degree {degree + 1}, or a mesh with a vertex there, is "
        "likely to be several times quicker."
    )
