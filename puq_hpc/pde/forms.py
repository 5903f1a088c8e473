"""Compile each form once for a job, into a cache that survives kills and races.

FFCx marks a compilation in progress with a file, and waits in vain if its maker was killed. So it
only ever compiles into a private folder, which is then renamed into the cache, whole.
"""

import hashlib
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

from puq_hpc.errors import PuqError
from puq_hpc.files import cache_folder
from puq_hpc.sampling.collective import on_root, together


def compile_form(form: ufl.Form, world: MPI.Intracomm) -> dolfinx.fem.Form:
    """Return the compiled form. Collective on `world`, which holds the mesh's ranks."""
    versions = [module.__version__ for module in (dolfinx, ffcx, basix, ufl)]
    build = sysconfig.get_config_vars("CFLAGS", "SOABI")
    identity = (form.signature(), versions, sys.version, build, sorted(ffcx.get_options().items()))
    folder = cache_folder() / f"form-{hashlib.sha256(repr(identity).encode()).hexdigest()[:20]}"
    on_root(world, lambda: _publish(form, folder))
    with together(world):  # a node may have a cache of its own
        _publish(form, folder)
    return dolfinx.fem.form(form, jit_options={"cache_dir": folder})


def _publish(form: ufl.Form, folder: Path) -> None:
    if _whole(folder):
        return
    scratch = None
    try:
        scratch = Path(tempfile.mkdtemp(prefix=".partial-", dir=folder.parent))
        options = {"form_compiler_options": {"scalar_type": np.float64}}
        dolfinx.jit.ffcx_jit(MPI.COMM_SELF, form, **options, jit_options={"cache_dir": scratch})
        scratch.chmod(0o755)
        if folder.exists() and not _whole(folder):  # half emptied by a purge
            shutil.rmtree(folder, ignore_errors=True)
        scratch.rename(folder)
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
