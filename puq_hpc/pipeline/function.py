"""One run of a user's own function of the parameters."""

from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from puq_hpc.case.python.fingerprints import fingerprint
from puq_hpc.case.python.function_case import FunctionCase
from puq_hpc.fields.laws import AFFINE
from puq_hpc.parallel.collective import on_root
from puq_hpc.parallel.communicators import Communicators
from puq_hpc.pde.versions import versions
from puq_hpc.pipeline.destination import Destination, claimed, kept_rule, release_of
from puq_hpc.pipeline.identity import rule_identity
from puq_hpc.pipeline.integration import Integrand, Storage, integrate
from puq_hpc.pipeline.periodicity import jumps
from puq_hpc.pipeline.result import Result
from puq_hpc.problem import ParameterLaw
from puq_hpc.rules.spec import first_kind
from puq_hpc.sampling.storage.folder import checkpoint_folder, decide, decision
from puq_hpc.sampling.worker import BatchValues
from puq_hpc.support.errors import InputError, SolveError
from puq_hpc.support.notices import issued, warn
from puq_hpc.support.types import Floats
from puq_hpc.version import FIRST_RELEASE

_STALLED = (
    "estimate: for parameters of these sizes, the result of this rule may be worse than Monte "
    "Carlo's, above all in the higher moments. Take more points, and leave the rule's kind out."
)


def run_function(
    case: FunctionCase, comms: Communicators, destination: Destination | None
) -> Result:
    """Estimate the function's statistics, resuming what the destination holds. Collective."""
    release = release_of(destination, comms.world)
    if release == FIRST_RELEASE and case.rule.kind == "auto":
        kind = first_kind(case.law)
        resolved = {**case.resolved, "rule": {**case.resolved["rule"], "kind": kind}}
        case = replace(case, rule=replace(case.rule, kind=kind), resolved=resolved)
    identity = {**case.resolved, "rule": rule_identity(case.rule)}
    if destination is not None:
        identity["function"] = on_root(comms.world, lambda: fingerprint(case.function))
    with claimed(destination, identity, comms.world, nullcontext()):
        folder, sizes = destination.folder if destination else None, case.sizes
        jumping = [] if release == FIRST_RELEASE else _not_periodic(case, comms, folder)
        law = AFFINE if jumping and case.rule.kind == "auto" else case.law
        if jumping and comms.is_root:
            warn(_periodicity_warning(jumping, law))
        rule = on_root(comms.world, partial(kept_rule, case.rule, law, sizes, sizes, folder))
        integrand = Integrand(case.names, partial(_evaluate, case), 1, law, sizes, sizes)
        result, _ = integrate(integrand, rule, comms, Storage(folder and checkpoint_folder(folder)))
        if result.details["rule"]["stalled"] and not result.details["warnings"] and comms.is_root:
            warn(_STALLED)
        details = {
            **result.details,
            "warnings": on_root(comms.world, issued),
            "case": case.resolved,
            "begun_by": release,
            "versions": versions(),
        }
        result = replace(result, details=details)
        if destination is not None:
            on_root(comms.world, lambda: destination.write(result))
    return result


def _not_periodic(case: FunctionCase, comms: Communicators, folder: Path | None) -> list[str]:
    """Return the names of the values that lack the period which the rule relies on. Collective."""
    if not case.law.periodic or case.rule.kind in ("interlaced", "montecarlo"):
        return []
    names = on_root(comms.world, lambda: decision(folder, "not periodic") if folder else None)
    if names is None:
        found = jumps(lambda points: _evaluate(case, points).values, case.sizes, comms.world)
        names = [name for name, jump in zip(case.names, found, strict=False) if jump]
        if folder:
            on_root(comms.world, partial(decide, folder, "not periodic", names))
    return list(names)


def _periodicity_warning(names: list[str], law: ParameterLaw) -> str:
    effect = "so the rule is one for the affine model"
    if law.periodic:
        effect = "and this rule relies on that, so its error may be large"
    return (
        f"estimate: the function is not periodic: {', '.join(map(repr, names))} differs between "
        f'y_j = −1/2 and 1/2. It has no period 1, {effect}. Give model="affine".'
    )


def _evaluate(case: FunctionCase, points: Floats) -> BatchValues:
    values = np.empty((len(points), len(case.names)))
    for row, y in enumerate(points):
        try:
            found = np.asarray(case.function(y.copy()))
        except SolveError as error:
            raise SolveError(str(error), row) from error
        if found.dtype.kind not in "biuf" or found.size != len(case.names):
            raise InputError(
                f"estimate: the function returned {found.size} values of type {found.dtype}. It "
                f"must return one real number for each of `names`, which are {len(case.names)}."
            )
        values[row] = found.ravel()
    return BatchValues(values)
