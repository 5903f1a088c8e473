"""The packages that puq_hpc imports, and what to say of one that is missing or broken."""

import importlib
import importlib.util
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from puq_hpc.support.errors import PuqError

# What must be built together, by the wheels or by a site.
STACK = ("basix", "dolfinx", "ffcx", "mpi4py", "petsc4py", "ufl")
# What pip can add, with the oldest release that serves.
PACKAGES = {
    "h5py": "3.10",
    "jinja2": "3.1",
    "matplotlib": "3.8",
    "meshio": "5.3.5",
    "mpmath": "1.3",
    "numpy": "2",
    "pyfftw": "0.15",
    "rich": "13",
    "scipy": "1.13",
    "threadpoolctl": "3.1",
}
SAMPLING = ("mpi4py", "numpy", "pyfftw")  # what every run imports
SOLVING = (*SAMPLING, *STACK, "threadpoolctl")
# A run with several meshes, or an analysis, can first need these when it has long been solving.
REFINING = ("mpmath", "scipy")


def missing(names: Iterable[str]) -> list[str]:
    """Return those of the packages that are not installed, without importing any."""
    return sorted({n for n in names if not (sys.modules.get(n) or importlib.util.find_spec(n))})


def remedy(names: Iterable[str]) -> str:
    """Return how to come by missing packages."""
    names = list(names)
    steps = []
    if any(name in STACK for name in names):
        steps.append("Load the site's modules of DOLFINx, PETSc and MPI, or install the wheels.")
    if added := [name for name in names if name not in STACK]:
        steps.append(f"Run: pip install {' '.join(added)}")
    return " ".join(steps)


def require(names: Iterable[str]) -> None:
    """Refuse to go on without these packages, and name all that are missing."""
    if absent := missing(names):
        raise PuqError(
            f"This needs Python packages that {sys.executable} does not have: "
            f"{', '.join(absent)}.\n{remedy(absent)}\n"
            "`puq doctor` checks the installation, and docs/install.md has the recipe."
        )


def import_now(*modules: str) -> None:
    """Import modules before long work, so that one that is broken cannot end it."""
    require(module.partition(".")[0] for module in modules)
    for module in modules:
        try:
            importlib.import_module(module)
        except Exception as error:  # one that was built for another NumPy raises ValueError
            raise _broken(module.partition(".")[0], error) from None


@contextmanager
def explained() -> Iterator[None]:
    """Turn a failure to import one of these packages, where it is first used, into words."""
    try:
        yield
    except ImportError as error:
        package = (error.name or "").partition(".")[0]
        if package not in (*STACK, *PACKAGES):
            raise
        require([package])
        raise _broken(package, error) from None


def _broken(package: str, error: Exception) -> PuqError:
    return PuqError(
        f"The package {package} is installed, but does not load: {type(error).__name__}: {error}\n"
        "Load the modules that it was built with, or install it again. "
        "`puq doctor` checks the installation."
    )
