"""Compile each form once for a job, into a cache that survives kills and races.

FFCx marks a compilation in progress with a file, and waits in vain if its maker was killed. So it
only ever compiles into a private folder, which is then renamed into the cache, whole, once
the arithmetic of the library has been checked.
"""

import os
import shutil
import sys
import sysconfig
import tempfile
from pathlib import Path

from mpi4py import MPI

import basix
import dolfinx
import ffcx
import numpy as np
import ufl

from puq_hpc.parallel.collective import collective_errors, on_root
from puq_hpc.support import dependencies, native
from puq_hpc.support.errors import PuqError
from puq_hpc.support.files import cache_folder
from puq_hpc.support.notices import announce

# In place of those in a user's dolfinx_jit_options.json, where -Ofast is common.
_FLAGS = ["-O2", "-g0", *native.STRICT, native.UNFUSED, "-include", str(native.ARITHMETIC)]
# By default FFCx takes a basis function's value as 0 or ±1 if it is within 1e-6 of that.
_TABLES = {"table_rtol": 1e-12, "table_atol": 1e-12}


def compile_form(form: ufl.Form, world: MPI.Intracomm) -> dolfinx.fem.Form:
    """Return the compiled form. Collective on `world`, which holds the mesh's ranks."""
    versions = [module.__version__ for module in (dolfinx, ffcx, basix, ufl)]
    build = sysconfig.get_config_vars("CFLAGS", "SOABI")
    flags = [os.environ.get(name) for name in ("CC", "CFLAGS", "CPPFLAGS")]
    nodes = native.target(repr([build, flags]))
    options = sorted(ffcx.get_options(_TABLES).items())
    strict = _FLAGS, native.ARITHMETIC.read_bytes()
    key = native.digest(form.signature(), versions, sys.version, build, strict, nodes, options)
    folder = cache_folder() / f"form-{key}"
    on_root(world, lambda: _publish(form, folder))
    with collective_errors(world):  # a node may have a cache of its own
        _publish(form, folder)
    with native.keeping_float_modes():
        return dolfinx.fem.form(
            form, form_compiler_options=dict(_TABLES), jit_options=_jit_options(folder)
        )


def _jit_options(folder: Path) -> dict[str, object]:
    return {"cache_dir": folder, "cffi_extra_compile_args": _FLAGS}


def _publish(form: ufl.Form, folder: Path) -> None:
    whole = _whole(folder)
    native.require_cache(folder.parent, writable=not whole)
    if whole:
        return
    announce("compiling a form, for the first run only")
    dependencies.require(["setuptools"])  # cffi compiles through it
    scratch = None
    try:
        scratch = Path(tempfile.mkdtemp(prefix=".partial-", dir=folder.parent))
        options = {"form_compiler_options": {"scalar_type": np.float64, **_TABLES}}
        with native.keeping_float_modes():
            dolfinx.jit.ffcx_jit(MPI.COMM_SELF, form, **options, jit_options=_jit_options(scratch))
        if wrong := native.wrong_value(next(scratch.glob("*.so")), "a form", fused=False):
            raise PuqError(
                f"A form was compiled wrongly, and is not used: {wrong}.\n{native.MEND_ARITHMETIC}"
            )
        scratch.chmod(0o755)
        if folder.exists() and not _whole(folder):  # half emptied by a purge
            shutil.rmtree(folder, ignore_errors=True)
        scratch.rename(folder)
    except PuqError:
        raise
    except Exception as error:
        if not _whole(folder):  # else another job was first, which is as good
            raise PuqError(
                f"A form could not be compiled into {folder}: {error}\nCheck the C compiler with "
                "`puq doctor`, and that folder's disk; PUQ_CACHE moves the cache."
            ) from None
    finally:
        if scratch is not None:
            shutil.rmtree(scratch, ignore_errors=True)


def _whole(folder: Path) -> bool:
    return {".c", ".cached", ".so"} <= {file.suffix for file in folder.glob("*")}
