"""One run of a user's own function of the parameters."""

from contextlib import nullcontext
from dataclasses import replace
from functools import partial

import numpy as np

from puq_hpc.case.fingerprints import fingerprint
from puq_hpc.case.function import FunctionCase
from puq_hpc.errors import InputError, SolveError
from puq_hpc.hints import Floats
from puq_hpc.pde.versions import versions
from puq_hpc.sampling.collective import on_root
from puq_hpc.sampling.folder import checkpoint_folder
from puq_hpc.sampling.loop import Block
from puq_hpc.sampling.team import Team
from puq_hpc.studies.destination import Destination, claimed, release_of
from puq_hpc.studies.estimate import Integrand, Storage, integrate
from puq_hpc.studies.identity import rule_identity
from puq_hpc.studies.records import Result


def run_function(case: FunctionCase, team: Team, destination: Destination | None) -> Result:
    """Estimate the function's statistics, resuming what the destination holds. Collective."""
    release = release_of(destination, team.world)
    identity = {**case.resolved, "rule": rule_identity(case.rule)}
    if destination is not None:
        identity["function"] = on_root(team.world, lambda: fingerprint(case.function))
    evaluate = partial(_evaluate, case)
    integrand = Integrand(case.names, evaluate, 1, case.model, case.sizes, case.sizes)
    with claimed(destination, identity, team.world, nullcontext()):
        storage = Storage(checkpoint_folder(destination.folder) if destination else None)
        result, _ = integrate(integrand, case.rule, team, storage)
        origin = {"case": case.resolved, "begun_by": release, "versions": versions()}
        result = replace(result, details={**result.details, **origin})
        if destination is not None:
            on_root(team.world, lambda: destination.write(result))
    return result


def _evaluate(case: FunctionCase, points: Floats) -> Block:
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
    return Block(values)
