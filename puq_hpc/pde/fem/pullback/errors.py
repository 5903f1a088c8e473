"""The errors of a pulled-back problem that no other mesh need show."""

from dataclasses import replace

import numpy as np

from puq_hpc.pde.fem.pullback.prepared import Pullback
from puq_hpc.pde.fem.subcell.omissions import Omissions
from puq_hpc.problem import Energy, Flux
from puq_hpc.support.types import Floats

_SAFETY = 2.0
_LOST = 0.25  # a relative error in the integrals, beyond which its effect cannot be told


def with_rule(omissions: Omissions, pullback: Pullback) -> Omissions:
    """Return the omissions with the warnings of what the rule cannot resolve."""
    rule = pullback.rule
    # The stand-in subdivides what this rule only samples, so its words on that do not hold.
    sampled = tuple(f"{key}: has a feature" for key in rule.warnings)
    warnings = [text for text in omissions.warnings if not text.startswith(sampled)]
    warnings += rule.warnings.values()
    return replace(omissions, warnings=warnings, uneven=omissions.uneven or rule.uneven)


def pulled_back_errors(pullback: Pullback, hidden: Floats, norm_product: Floats) -> Floats:
    """Return the error in each mean, given the `hidden_errors` of the stand-in.

    Those are enlarged for the distortion that it lacks, and the rule's own error is added.
    """
    problem, (_, scale, distortion) = pullback.problem, pullback.stretch
    if not (shortfall := pullback.rule.shortfall) <= _LOST:
        return np.full(len(hidden), np.inf)
    flows = [isinstance(item, Flux | Energy) for item in problem.quantities.values()]
    units = np.where(flows, scale ** (problem.mesh.dimension - 2), 1)
    return hidden * units * distortion**2 + _SAFETY * shortfall * norm_product
