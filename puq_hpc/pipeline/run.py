"""One run of a case."""

import time
from dataclasses import replace
from functools import partial
from typing import Any

from puq_hpc.parallel.collective import on_root
from puq_hpc.pde.model import Model
from puq_hpc.pde.versions import versions
from puq_hpc.pipeline.destination import Destination, claimed, kept_rule
from puq_hpc.pipeline.integration import Storage, estimate_model
from puq_hpc.pipeline.loading import LoadedCase, open_model, resumed
from puq_hpc.pipeline.result import Result
from puq_hpc.sampling.storage.folder import checkpoint_folder
from puq_hpc.support.notices import issued, warn
from puq_hpc.support.types import Progress, silent


def run_case(
    loaded: LoadedCase, destination: Destination | None, progress: Progress = silent
) -> Result:
    """Estimate the case's quantities, resuming what the destination holds. Collective."""
    loaded = resumed(loaded, destination)
    case, comms, began = loaded.case, loaded.comms, time.perf_counter()
    identity = loaded.run_identity()
    opened = open_model(loaded, fields=case.output.fields)
    with claimed(destination, identity, comms.world, opened) as model:
        ready = time.perf_counter()
        for warning in model.omissions.warnings if comms.world.rank == 0 else ():
            warn(warning)
        folder, bounds = destination.folder if destination else None, model.bounds
        settle = partial(kept_rule, case.rule, bounds.law, bounds.b, bounds.beta, folder)
        rule = on_root(comms.world, lambda: settle(progress=progress))
        choosing = time.perf_counter() - ready
        storage = Storage(folder and checkpoint_folder(folder), case.output.checkpoint)
        result = estimate_model(model, rule, comms, storage, progress=progress)
        timings = {"setup": ready - began, **result.details["timings"]}
        timings["rule"] += choosing
        unmeasured = ["mesh", "truncation"]
        if any(q.standard_error is q.cubature_bound is None for q in result.quantities.values()):
            unmeasured.append("cubature")
        details = {**result.details, "not_measured": unmeasured, **describe(loaded, model)}
        on_root(comms.world, lambda: _doubt(result, model, loaded))
        details["warnings"] = on_root(comms.world, issued)
        result = replace(result, details={**details, "timings": timings})
        if destination is not None:
            on_root(comms.world, lambda: destination.write(result))
    return result


def _doubt(result: Result, model: Model, loaded: LoadedCase) -> None:
    """Warn of quantities so small beside u that the solver's tolerance leaves them few digits."""
    assert result.samples is not None
    remedy = "start again with --overwrite" if loaded.legacy else "lower solver.tolerance"
    for (name, values), error in zip(result.samples.items(), model.solver_error, strict=True):
        size = float(abs(values).max())
        if error > max(1e-8, 1e4 * loaded.case.solver.tolerance) * size > 0:
            warn(
                f"The quantity {name!r} is at most {size:.1e} in size, and the solver's error "
                f"in it may be {error:.0e}. If those digits matter, {remedy}."
            )


def describe(loaded: LoadedCase, model: Model) -> dict[str, Any]:
    """Return what a result records of the problem and the software."""
    mesh, bounds = model.mesh, model.bounds
    return {
        "mesh": {"cell": mesh.cell, "cells": len(mesh.cells), "unknowns": model.solver.unknowns},
        "field": {**loaded.modes.details, "a_min": bounds.a_min, "a_max": bounds.a_max},
        "solver": dict(model.solver.details),
        "case": loaded.case.resolved,
        "begun_by": loaded.begun_by,
        "versions": versions(),
    }
