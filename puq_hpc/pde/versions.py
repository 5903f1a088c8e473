"""Which releases of the libraries are in use, and whether they work together."""

import platform
import re
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

from puq_hpc.parallel.launchers import name
from puq_hpc.rules.cbc.fourier import fftw
from puq_hpc.support.dependencies import missing
from puq_hpc.version import VERSION


def versions() -> dict[str, str]:
    """Return the releases that a result depends on. Libraries that are not in use are left out."""
    found = {
        "puq_hpc": VERSION,
        "python": platform.python_version(),
        "mpi": name(MPI.Get_library_version()),
    }
    for module in ("mpi4py", "numpy", "scipy", "dolfinx", "basix", "ufl", "ffcx"):
        if release := getattr(sys.modules.get(module), "__version__", None):
            found[module] = str(release)
    if not missing(["pyfftw"]) and (release := fftw().fftw_version):
        found["fftw"] = release
    if petsc := sys.modules.get("petsc4py.PETSc"):
        found["petsc"] = ".".join(map(str, petsc.Sys.getVersion()))
    return found


def stack() -> dict[str, Any]:
    """Load DOLFINx and PETSc; return their releases, scalar types and files."""
    import dolfinx
    import numpy as np
    from petsc4py import PETSc

    mapped = ""
    with suppress(OSError):
        mapped = Path("/proc/self/maps").read_text(errors="replace")
    copies = {Path(folder or ".").resolve() / "dolfinx" for folder in sys.path}
    return {
        **versions(),
        "library": MPI.Get_library_version(),
        "petsc_scalar": np.dtype(PETSc.ScalarType).name,
        "dolfinx_scalar": np.dtype(dolfinx.default_scalar_type).name,
        "mpi_files": libraries(mapped, "mpi(?:ch|_cray|_gnu[_0-9]*|_intel)?"),
        "petsc_files": libraries(mapped, "petsc(?:_real|_complex|64_real|64_complex)?"),
        "dolfinx_files": sorted({str(c.resolve()) for c in copies if (c / "__init__.py").exists()}),
    }


def libraries(mapped: str, stem: str) -> list[str]:
    """Return the shared libraries in a memory map whose name after `lib` is the pattern `stem`."""
    pattern = rf"(/.*/lib{stem}(?:-[0-9a-f]{{8}})?\.so[.0-9]*)$"  # a wheel adds a hash
    return sorted(set(re.findall(pattern, mapped, re.MULTILINE)))


def trial(world: MPI.Intracomm) -> dict[str, Any]:
    """Compile a form, and integrate x₁ over a square divided among the ranks. Collective."""
    import dolfinx
    import ufl

    from puq_hpc.pde.fem.forms import compile_form

    mesh = dolfinx.mesh.create_unit_square(world, 4, 4)
    form = compile_form(ufl.SpatialCoordinate(mesh)[0] * ufl.dx, world)
    return {"ranks": world.size, "integral": world.allreduce(dolfinx.fem.assemble_scalar(form))}
