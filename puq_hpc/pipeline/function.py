"""A user's own function of the parameters, as a model."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from puq_hpc.case.python.fingerprints import fingerprint
from puq_hpc.case.python.function_case import FunctionCase
from puq_hpc.fields.laws import AFFINE
from puq_hpc.fields.sizes import without_zeros
from puq_hpc.parallel.collective import on_root
from puq_hpc.parallel.communicators import Comm
from puq_hpc.pipeline.identity import rule_identity
from puq_hpc.pipeline.periodicity import jumps
from puq_hpc.problem import ParameterLaw
from puq_hpc.rules.spec import ParameterSizes, first_kind
from puq_hpc.sampling.storage.folder import decide, decision
from puq_hpc.sampling.worker import BatchValues
from puq_hpc.support.errors import InputError, SolveError
from puq_hpc.support.notices import warn
from puq_hpc.support.types import Floats
from puq_hpc.version import FIRST_RELEASE

STALLED = (
    "estimate: for parameters of these sizes, the result of this rule may be worse than Monte "
    "Carlo's, above all in the higher moments. Take more points, and leave the rule's kind out."
)


@dataclass(frozen=True, eq=False)
class FunctionModel:
    """A `pipeline.model.Model` of which nothing is known but its values.

    The function takes y, or in a logarithmic model Θ(y), which has mean 0 and variance 1.
    """

    function: Callable[[Floats], ArrayLike]
    names: tuple[str, ...]
    sizes: ParameterSizes
    varied: int | None = None  # the leading parameters that are not truncated; None for all
    batch: int = 1
    error_model: None = None

    def evaluate(self, y: Floats) -> BatchValues:
        """Return the function's values at the rows of y."""
        values = np.empty((len(y), len(self.names)))
        law = self.sizes.law
        for row, given in enumerate(y if law.link.linear else law.theta(y)):
            point = np.zeros(len(given))  # the function may change it
            point[: self.varied] = given[: self.varied]
            try:
                found = np.asarray(self.function(point))
            except SolveError as error:
                raise SolveError(str(error), row) from error
            if found.dtype.kind not in "biuf" or found.size != len(self.names):
                raise InputError(
                    f"estimate: the function returned {found.size} values of type {found.dtype}. "
                    "It must return one real number for each of `names`, which are "
                    f"{len(self.names)}."
                )
            values[row] = found.ravel()
        return BatchValues(values)

    def truncated(self, terms: int) -> Self:
        """Return the function of its first `terms` parameters, with the others at 0."""
        return replace(self, varied=terms)

    def solution_fields(self, averages: Floats) -> None:
        """Return nothing: a function has no mesh."""


def as_begun(case: FunctionCase, release: str) -> FunctionCase:
    """Return the case with the default rule of the release that began its stored work."""
    if release != FIRST_RELEASE or case.rule.kind != "auto":
        return case
    kind = first_kind(case.law)
    resolved = {**case.resolved, "rule": {**case.resolved["rule"], "kind": kind}}
    return replace(case, rule=replace(case.rule, kind=kind), resolved=resolved)


def function_identity(case: FunctionCase, world: Comm) -> dict[str, Any]:
    """Return what the folder of a run belongs to. Collective."""
    function = on_root(world, lambda: fingerprint(case.function))
    return {**case.resolved, "rule": rule_identity(case.rule), "function": function}


def function_model(
    case: FunctionCase, release: str, world: Comm, folder: Path | None
) -> FunctionModel:
    """Return the model; a default rule takes it as affine if it lacks its period. Collective."""
    driving = _driving_sizes(case, world)
    sizes = ParameterSizes(case.law, driving, driving)
    model = FunctionModel(case.function, case.names, sizes)
    jumping = [] if release == FIRST_RELEASE else _not_periodic(case, model, world, folder)
    law = AFFINE if jumping and case.rule.kind == "auto" else case.law
    if jumping and world.rank == 0:
        warn(_periodicity_warning(jumping, law))
    return replace(model, sizes=sizes._replace(law=law))


def _driving_sizes(case: FunctionCase, world: Comm) -> Floats:
    """Return the sizes for the search, which gives all those of size 0 one and the same component.

    Unlike a mode that is zero, such a parameter may matter. A default rule takes it as the least.
    """
    sizes = case.sizes
    if case.rule.kind == "auto":
        return without_zeros(sizes)
    searched = case.rule.kind not in ("file", "montecarlo")
    if searched and len(sizes) > 1 and not sizes.all() and world.rank == 0:
        warn(
            "estimate: this rule cannot tell parameters of size 0 from others. If the function "
            "depends on them, the result may be far off. Give positive sizes, or leave the rule's "
            "kind out."
        )
    return sizes


def _not_periodic(
    case: FunctionCase, model: FunctionModel, world: Comm, folder: Path | None
) -> list[str]:
    """Return the names of the values that lack the period which the rule relies on. Collective."""
    takes_y = case.law.link.linear  # a function of Θ has the period of Θ
    if not (case.law.periodic and takes_y) or case.rule.kind in ("interlaced", "montecarlo"):
        return []
    names = on_root(world, lambda: decision(folder, "not periodic") if folder else None)
    if names is None:
        found = jumps(lambda points: model.evaluate(points).values, case.sizes, world)
        names = [name for name, jump in zip(case.names, found, strict=False) if jump]
        if folder:
            on_root(world, partial(decide, folder, "not periodic", names))
    return list(names)


def _periodicity_warning(names: list[str], law: ParameterLaw) -> str:
    effect = "so the rule is one for the affine model"
    if law.periodic:
        effect = "and this rule relies on that, so its error may be large"
    return (
        f"estimate: the function is not periodic: {', '.join(map(repr, names))} differs between "
        f'y_j = −1/2 and 1/2. It has no period 1, {effect}. Give model="affine".'
    )
