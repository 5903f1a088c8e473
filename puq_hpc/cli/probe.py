"""Load the stack and try it, for `puq doctor`: in a process of its own, since it may crash.

Each step is announced before it is taken, so that a failure of any kind can be laid at its door.
"""

import importlib
import json
import sys
from typing import TYPE_CHECKING

from puq_hpc.parallel.startup import mpi_library, run_job
from puq_hpc.support import dependencies
from puq_hpc.support.errors import PuqError

if TYPE_CHECKING:
    from puq_hpc.parallel.communicators import Comm

STEP = "puq_hpc is trying: "


def _announce(step: str) -> None:
    print(f"\n{STEP}{step}\n", end="", flush=True)  # in one piece, for several ranks print


def _work(world: "Comm") -> int:
    for step, module in (("PETSc", "petsc4py.PETSc"), ("DOLFINx", "dolfinx")):
        _announce(step)
        importlib.import_module(module)
    from puq_hpc.pde import versions

    if sys.argv[1] == "trial":
        _announce("form")
        facts = versions.trial(world)
    else:
        _announce("packages")
        absent = dependencies.missing(dependencies.PACKAGES)
        dependencies.import_now(*(name for name in dependencies.PACKAGES if name not in absent))
        facts = versions.stack()
    if world.rank == 0:
        print(f"\n{json.dumps(facts)}")
    return 0


def _main() -> int | str:
    try:
        _announce("packages")
        dependencies.import_now("numpy")
        _announce("MPI")
        mpi_library()
    except PuqError as error:
        return str(error)
    _announce("launch")
    return run_job(_work)


if __name__ == "__main__":
    raise SystemExit(_main())
