"""Statistics of elliptic PDEs with random coefficients, by lattice rules under MPI.

The names in `__all__` are the public interface; everything else may change. They load on first
use, so that importing the package starts no MPI.
"""

import importlib
from typing import TYPE_CHECKING, Any

from puq_hpc.version import VERSION as __version__

if TYPE_CHECKING:
    from puq_hpc.analysis.moments import Statistics
    from puq_hpc.analysis.surrogate import Surrogate
    from puq_hpc.api import estimate, run, solve
    from puq_hpc.pipeline.result import Result
    from puq_hpc.rules.cbc.merit import merit
    from puq_hpc.rules.cbc.spod import cbc
    from puq_hpc.rules.weights import general_weights
    from puq_hpc.studies.multilevel.goal import ToleranceError
    from puq_hpc.support.errors import InputError, PuqError, SolveError, Stopped

__all__ = [
    "InputError",
    "PuqError",
    "Result",
    "SolveError",
    "Statistics",
    "Stopped",
    "Surrogate",
    "ToleranceError",
    "__version__",
    "cbc",
    "estimate",
    "general_weights",
    "merit",
    "run",
    "solve",
]

_HOMES = {
    "api": ("estimate", "run", "solve"),
    "analysis.surrogate": ("Surrogate",),
    "support.errors": ("InputError", "PuqError", "SolveError", "Stopped"),
    "rules.cbc.spod": ("cbc",),
    "rules.cbc.merit": ("merit",),
    "rules.weights": ("general_weights",),
    "analysis.moments": ("Statistics",),
    "pipeline.result": ("Result",),
    "studies.multilevel.goal": ("ToleranceError",),
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
