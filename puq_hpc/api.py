"""The functions for scripts and notebooks. MPI and DOLFINx load when they are first called."""

import os
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from puq_hpc.case.load import load_case
from puq_hpc.case.readers.analysis import analysis_of
from puq_hpc.case.records import Case, Output
from puq_hpc.case.values import Scope
from puq_hpc.pipeline.record import RunRecord
from puq_hpc.pipeline.result import Result
from puq_hpc.report.result import outputs, write_result
from puq_hpc.studies.multilevel.goal import LEVELS_FILE, Goal, check_goal, require_met
from puq_hpc.support import dependencies
from puq_hpc.support.notices import keeping
from puq_hpc.support.types import Floats, Progress, silent

if TYPE_CHECKING:
    from puq_hpc.parallel.communicators import Comm
    from puq_hpc.pipeline.destination import Destination

type Location = str | os.PathLike[str]


def run(
    case: Location | Mapping[str, Any],
    changes: Mapping[str, Any] | None = None,
    *,
    tol: float | None = None,
    atol: float | None = None,
    max_time: float | None = None,
    errors: bool = False,
    out: Location | None = None,
    overwrite: bool = False,
    comm: "Comm | None" = None,
) -> Result:
    """Estimate the statistics of a case's quantities. Collective.

    Args:
        case: A case file, or the same tables as a dictionary.
        changes: Keys to change, as `--set` does: {"rule.points": 4001}.
        tol: A relative error. The mesh, terms and points are chosen so that every mean meets it;
            if that fails, `ToleranceError` is raised and holds the best result.
        atol: An absolute error; with both, the looser counts.
        max_time: The seconds after which a run to a tolerance gives its best answer.
        errors: Whether to measure the errors of a run that has no tolerance.
        out: A folder to store the run in and resume it from; without it nothing is written.
        overwrite: Whether to start again, and discard what `out` holds.
        comm: The ranks that take part; by default the whole job.

    >>> case = {
    ...     "domain": {"shape": "interval", "cells": 8},
    ...     "field": {"mean": 1, "modes": ["0.5"]},
    ...     "pde": {"source": 1},
    ...     "quantities": {"middle": {"point": [0.5]}},
    ... }
    >>> round(run(case, {"rule.points": 31}).quantities["middle"].mean, 6)  # √(24/23)/8
    0.127688
    """
    with _job(comm, dependencies.SOLVING) as world:
        from puq_hpc.parallel.collective import collective_errors

        with collective_errors(world):
            goal = check_goal(Goal(tol, atol, max_time, errors))
            loaded = load_case(case, changes or {})
        record = run_and_write(loaded, out, overwrite, world, goal=goal)
    require_met(record)
    return record.result()


@dependencies.explained()
def run_and_write(
    case: Case,
    out: Location | None,
    overwrite: bool,
    comm: "Comm",
    progress: Progress = silent,
    goal: Goal | None = None,
) -> RunRecord:
    """Run a loaded case, for `run` and for the command line. Collective."""
    began, goal = time.monotonic(), goal or Goal()
    _check_packages(case, out is not None, goal, comm)
    from puq_hpc.parallel.communicators import make_communicators
    from puq_hpc.parallel.signals import stoppable
    from puq_hpc.pipeline.loading import load_inputs
    from puq_hpc.pipeline.run import run_case

    destination = _destination(
        out, overwrite, case.output, case.quantities if case.analysis.wanted else ()
    )
    if destination and (goal.adaptive or goal.errors):
        destination = replace(destination, outputs=[*destination.outputs, LEVELS_FILE])
    with stoppable(), make_communicators(comm, case.solver.group) as comms:
        loaded = load_inputs(case, comms, destination, progress)
        if goal.adaptive:
            from puq_hpc.studies.multilevel.run import run_to_tolerance

            running = run_to_tolerance(loaded, goal, destination, progress, began)
        else:
            running = run_case(loaded, destination, progress)
        record = _written(running, destination, case.output, comm)
        if goal.errors:
            from puq_hpc.studies.multilevel.run_errors import with_errors

            running = with_errors(record, loaded, destination, progress)
            record = _written(running, destination, case.output, comm)
        return record


def estimate(
    function: Callable[[Floats], ArrayLike],
    sizes: ArrayLike,
    *,
    names: Sequence[str] = ("value",),
    model: str = "periodic",
    rule: Mapping[str, Any] | None = None,
    analysis: Mapping[str, Any] | None = None,
    out: Location | None = None,
    overwrite: bool = False,
    comm: "Comm | None" = None,
) -> Result:
    """Estimate the statistics of `function(y)`, for y uniform on [−1/2, 1/2]^len(sizes).

    Collective: each rank calls the function for its own points.

    Args:
        function: It takes one point y, and returns a number for each of `names`.
        sizes: How much each parameter matters, as b_j or β_j.
        names: The names of the function's values.
        model: "periodic" if the function has period 1 in every y_j, and otherwise "affine".
            With "normal", or a logarithmic model of the field, it takes Θ(y) in place of y.
        rule: A case's table of that name, such as {"points": 4001, "shifts": 8}.
        analysis: Likewise, such as {"sobol": True, "quantiles": [0.5, 0.99]}.
        out: A folder to store the run in and resume it from; without it nothing is written.
        overwrite: Whether to start again, and discard what `out` holds.
        comm: The ranks that take part; by default the whole job.

    >>> import numpy as np
    >>> result = estimate(lambda y: np.exp(np.sin(2 * np.pi * y).sum()), [0.3, 0.3])
    >>> round(result.quantities["value"].mean, 6)  # I₀(1)²
    1.602923
    """
    with _job(comm, dependencies.SAMPLING) as world:
        from puq_hpc.case.python.function_case import function_case
        from puq_hpc.parallel.collective import collective_errors
        from puq_hpc.parallel.communicators import make_communicators
        from puq_hpc.parallel.signals import stoppable
        from puq_hpc.pipeline.run import run_function

        with collective_errors(world):
            case = function_case(function, sizes, names, model, rule or {})
            asked = {} if analysis is None else analysis
            spec, table = analysis_of(asked, case.names, Scope("estimate"))
        destination = _destination(out, overwrite, Output(), case.names if spec.wanted else ())
        with stoppable(), make_communicators(world) as comms:
            running = run_function(case, comms, destination, spec, table)
            return _written(running, destination, Output(), world).result()


def solve(
    case: Location | Mapping[str, Any],
    y: ArrayLike,
    changes: Mapping[str, Any] | None = None,
    *,
    comm: "Comm | None" = None,
) -> dict[str, Floats]:
    """Return each of a case's quantities at chosen points, as a run would find them. Collective.

    The problem is set up once, and the ranks share the points.

    Args:
        case: A case file, or the same tables as a dictionary.
        y: One point in [−1/2, 1/2]^s, or many along the last axis. A quantity has the shape of
            the other axes, so it is a number for one point.
        changes: Keys to change, as `--set` does: {"domain.cells": 64}.
        comm: The ranks that take part; by default the whole job.

    >>> case = {
    ...     "domain": {"shape": "interval", "cells": 8},
    ...     "field": {"model": "affine", "mean": 1, "modes": ["1"]},
    ...     "pde": {"source": 1},
    ...     "quantities": {"middle": {"point": [0.5]}},
    ... }
    >>> solve(case, [[-0.5], [0.25]])["middle"].round(6).tolist()  # 1/(8(1 + y))
    [0.25, 0.1]
    """
    with _job(comm, dependencies.SOLVING) as world:
        from puq_hpc.parallel.collective import collective_errors
        from puq_hpc.parallel.communicators import make_communicators
        from puq_hpc.parallel.signals import stoppable

        with collective_errors(world):
            loaded = load_case(case, changes or {})
        _check_packages(loaded, False, Goal(), world)
        from puq_hpc.pipeline.loading import load_inputs
        from puq_hpc.pipeline.points import solve_at

        with stoppable(), make_communicators(world, loaded.solver.group) as comms:
            return solve_at(load_inputs(loaded, comms), y)


def _check_packages(case: Case, stored: bool, goal: Goal, comm: "Comm") -> None:
    """Refuse now a run that would fail to import something after its first solve. Collective."""
    from puq_hpc.parallel.collective import collective_errors

    drawn = stored and case.output.fields
    late = ["matplotlib.figure", "meshio"] if drawn else []
    if goal.adaptive or goal.errors or case.analysis.wanted or not case.field.law.link.linear:
        late += dependencies.REFINING
    with collective_errors(comm):
        dependencies.require([*dependencies.SOLVING, *(name.partition(".")[0] for name in late)])
        if drawn and comm.rank == 0:
            dependencies.import_now(*late)
    dependencies.import_now("dolfinx", "petsc4py.PETSc")  # starting PETSc is collective


def _destination(
    out: Location | None, overwrite: bool, output: Output, analysed: Iterable[str]
) -> "Destination | None":
    from puq_hpc.pipeline.destination import Destination

    if out is None:
        return None
    return Destination(Path(out), overwrite, outputs(output, analysed))


def _written(
    running: AbstractContextManager[RunRecord],
    destination: "Destination | None",
    output: Output,
    comm: "Comm",
) -> RunRecord:
    """Make the run, and write its record while it holds the folder. Collective."""
    from puq_hpc.parallel.collective import on_root

    with running as record:
        if destination is not None:
            on_root(comm, lambda: write_result(destination.folder, record, output))
    return record


@contextmanager
def _job(comm: "Comm | None", packages: Sequence[str]) -> Iterator["Comm"]:
    """Yield the communicator, with one BLAS thread a rank unless the user has chosen otherwise."""
    dependencies.require([*packages, "scipy", "threadpoolctl"])
    dependencies.import_now("scipy.linalg")  # it has a BLAS of its own, to be limited too
    from threadpoolctl import threadpool_limits

    from puq_hpc.parallel.startup import checked_world

    with dependencies.explained(), keeping(), ExitStack() as held:
        if not any(f"{name}_NUM_THREADS" in os.environ for name in ("OMP", "OPENBLAS", "MKL")):
            held.enter_context(threadpool_limits(1, user_api="blas"))
        yield checked_world() if comm is None else comm
