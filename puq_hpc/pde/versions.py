"""Which releases of the libraries are in use."""

import platform
import sys

from mpi4py import MPI

from puq_hpc.sampling.launchers import name
from puq_hpc.version import VERSION


def versions() -> dict[str, str]:
    """Return the releases that a result depends on. It imports nothing that is not loaded yet."""
    found = {
        "puq_hpc": VERSION,
        "python": platform.python_version(),
        "mpi": name(MPI.Get_library_version()),
    }
    for module in ("mpi4py", "numpy", "scipy", "pyfftw", "dolfinx", "basix", "ufl", "ffcx"):
        if release := getattr(sys.modules.get(module), "__version__", None):
            found[module] = str(release)
    if petsc := sys.modules.get("petsc4py.PETSc"):
        found["petsc"] = ".".join(map(str, petsc.Sys.getVersion()))
    return found
