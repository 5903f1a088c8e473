"""Start the real program, serially or under the MPI launcher of this environment."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parent.parent
EXAMPLES = ROOT / "examples"
MPIEXEC = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")

# Taken before any test starts MPI, which marks the environment. Open MPI needs the permissions.
ENVIRONMENT = {
    **os.environ,
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "OMPI_MCA_mpi_yield_when_idle": "1",
}


def command(*words, ranks=1):
    launcher = [MPIEXEC, "-n", str(ranks)] if ranks > 1 else []
    return [*launcher, sys.executable, *map(str, words)]


def python(*words, ranks=1, cwd=None, env=None, timeout=300):
    return subprocess.run(
        command(*words, ranks=ranks),
        cwd=cwd,
        env={**ENVIRONMENT, **(env or {})},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=timeout,
    )


def puq(*words, **options):
    return python("-m", "puq_hpc", *words, **options)


def run_case(case, out, *settings, flags=(), **options):
    """Run `puq run` with `--set` for each setting, and return result.json."""
    sets = [word for setting in settings for word in ("--set", setting)]
    done = puq("run", case, "--out", out, *sets, *flags, **options)
    assert done.returncode == 0, done.stderr
    return json.loads((Path(out) / "result.json").read_text())
