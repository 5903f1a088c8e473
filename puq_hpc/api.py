"""The functions for scripts and notebooks. MPI and DOLFINx load when they are first called."""

import os
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from puq_hpc.case.load import load_case
from puq_hpc.case.records import Case, Output
from puq_hpc.pipeline.result import Result
from puq_hpc.report.result import outputs, write_result
from puq_hpc.studies.multilevel.goal import LEVELS_FILE, Goal, check_goal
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
    """Estimate the quantities of a case file, or of the same tables as a dictionary.

    `changes` are like `--set`: {"rule.points": 4001}. With `out`, the run is stored and resumed
    there. Collective on `comm`, by default the whole job.

    With a relative `tol` or an absolute `atol`, of which the looser counts, the mesh, terms and
    points are chosen so that every mean meets it. If that fails, as within `max_time` seconds it
    may, `ToleranceError` is raised and holds the best result. `errors` measures the errors of a
    run that has no tolerance.
    """
    with _job(comm, dependencies.SOLVING) as world:
        from puq_hpc.parallel.collective import collective_errors

        with collective_errors(world):
            goal = check_goal(Goal(tol, atol, max_time, errors))
            loaded = load_case(case, changes or {})
        return solve(loaded, out, overwrite, world, goal=goal)


@dependencies.explained()
def solve(
    case: Case,
    out: Location | None,
    overwrite: bool,
    comm: "Comm",
    progress: Progress = silent,
    goal: Goal | None = None,
) -> Result:
    """Run a loaded case, for `run` and for the command line. Collective."""
    began, goal = time.monotonic(), goal or Goal()
    _check_packages(case, out is not None, goal, comm)
    from puq_hpc.parallel.communicators import make_communicators
    from puq_hpc.parallel.signals import stoppable
    from puq_hpc.pipeline.loading import load_inputs
    from puq_hpc.pipeline.run import run_case

    destination = _destination(out, overwrite, case.output)
    if destination and (goal.adaptive or goal.errors):
        destination = replace(destination, outputs=[*destination.outputs, LEVELS_FILE])
    with stoppable(), make_communicators(comm, case.solver.group) as comms:
        loaded = load_inputs(case, comms)
        if goal.adaptive:
            from puq_hpc.studies.multilevel.run import run_to_tolerance

            with run_to_tolerance(loaded, goal, destination, progress, began) as result:
                _write(result, destination, case.output, comm)
            return result
        with run_case(loaded, destination, progress) as record:
            _write(result := record.result(), destination, case.output, comm)
        if goal.errors:
            from puq_hpc.studies.multilevel.run_errors import with_errors

            with with_errors(result, loaded, destination, progress) as result:
                _write(result, destination, case.output, comm)
        return result


def estimate(
    function: Callable[[Floats], ArrayLike],
    sizes: ArrayLike,
    *,
    names: Sequence[str] = ("value",),
    model: str = "periodic",
    rule: Mapping[str, Any] | None = None,
    out: Location | None = None,
    overwrite: bool = False,
    comm: "Comm | None" = None,
) -> Result:
    """Estimate the statistics of `function(y)`, for y uniform on [−1/2, 1/2]^len(sizes).

    The function returns a number for each of `names`; each rank calls it for its own points.
    `sizes` say how much each parameter matters, as b_j or β_j, and `rule` is a case's table of that
    name. In the periodic model the function should have period 1. Collective on `comm`.
    """
    with _job(comm, dependencies.SAMPLING) as world:
        from puq_hpc.case.python.function_case import function_case
        from puq_hpc.parallel.collective import collective_errors
        from puq_hpc.parallel.communicators import make_communicators
        from puq_hpc.parallel.signals import stoppable
        from puq_hpc.pipeline.run import run_function

        with collective_errors(world):
            case = function_case(function, sizes, names, model, rule or {})
        destination = _destination(out, overwrite, Output())
        with (
            stoppable(),
            make_communicators(world) as comms,
            run_function(case, comms, destination) as record,
        ):
            _write(record.result(), destination, Output(), world)
        return record.result()


def _check_packages(case: Case, stored: bool, goal: Goal, comm: "Comm") -> None:
    """Refuse now a run that would fail to import something after its first solve. Collective."""
    from puq_hpc.parallel.collective import collective_errors

    drawn = stored and case.output.fields
    late = ["matplotlib.figure", "meshio"] if drawn else []
    if goal.adaptive or goal.errors:
        late += dependencies.REFINING
    with collective_errors(comm):
        dependencies.require([*dependencies.SOLVING, *(name.partition(".")[0] for name in late)])
        if drawn and comm.rank == 0:
            dependencies.import_now(*late)
    dependencies.import_now("dolfinx", "petsc4py.PETSc")  # starting PETSc is collective


def _destination(out: Location | None, overwrite: bool, output: Output) -> "Destination | None":
    from puq_hpc.pipeline.destination import Destination

    if out is None:
        return None
    return Destination(Path(out), overwrite, outputs(output.samples, output.fields))


def _write(result: Result, destination: "Destination | None", output: Output, comm: "Comm") -> None:
    from puq_hpc.parallel.collective import on_root

    if destination is not None:
        on_root(comm, lambda: write_result(destination.folder, result, output.samples))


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
