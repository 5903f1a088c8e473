"""Start the real program, serially or under the MPI launcher of this environment."""

import atexit
import functools
import json
import os
import shutil
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
EXAMPLES = ROOT / "examples"
MPIEXEC = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")

# Taken before any test starts MPI, which marks the environment. Open MPI needs the permissions.
ENVIRONMENT = {
    **os.environ,
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    # There are more ranks than cores, so one that waits must soon give its core up.
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "500",
}


@functools.cache
def forking_python():
    """Start the fork server, and return the command that stands in for the interpreter."""
    script, folder = str(Path(__file__).with_name("fork_server.py")), tempfile.mkdtemp()
    with socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as listener:
        listener.bind(f"{folder}/socket")
        listener.listen()
        server = subprocess.Popen(
            [sys.executable, script, "--serve", str(listener.fileno())],
            env=ENVIRONMENT,
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            pass_fds=[listener.fileno()],
        )
    atexit.register(shutil.rmtree, folder)
    atexit.register(server.communicate)
    return sys.executable, "-I", "-S", script, f"{folder}/socket"


def command(*words, ranks=1, forked=False):
    launcher = [MPIEXEC, "-n", str(ranks)] if ranks > 1 else []
    return [*launcher, *(forking_python() if forked else [sys.executable]), *map(str, words)]


def python(*words, ranks=1, cwd=None, env=None, timeout=300, within=(), forked=False):
    return subprocess.run(
        [*within, *command(*words, ranks=ranks, forked=forked)],
        cwd=cwd,
        env={**ENVIRONMENT, **(env or {})},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=timeout,
    )


def puq(*words, forked=True, **options):
    """Run the command. Given an environment or mounts of its own, it gets a new interpreter."""
    forked = forked and not (options.get("env") or options.get("within"))
    return python("-m", "puq_hpc", *words, forked=forked, **options)


def run_case(case, out, *settings, flags=(), **options):
    """Run `puq run` with `--set` for each setting, and return result.json."""
    sets = [word for setting in settings for word in ("--set", setting)]
    done = puq("run", case, "--out", out, *sets, *flags, **options)
    assert done.returncode == 0, done.stderr
    return json.loads((Path(out) / "result.json").read_text())


def mounted(folder, option):
    """Return the `within` for a program that alone sees the folder mounted with this option."""
    script = f'mount --bind "$0" "$0" && mount -o remount,bind,{option} "$0" && exec "$@"'
    private = ["unshare", "--mount", *["--map-root-user"] * (os.geteuid() != 0)]
    within = [*private, "sh", "-c", script, str(folder)]
    if not shutil.which("unshare") or subprocess.run([*within, "true"]).returncode:
        pytest.skip("needs a mount namespace")
    return within


def breaking(folder, module, source):
    """Return the environment of a program that finds `source` in place of a module."""
    (folder / f"{module}.py").write_text(source)
    path = [str(folder), ENVIRONMENT.get("PYTHONPATH")]
    return {"PYTHONPATH": os.pathsep.join(filter(None, path))}


def hiding(folder, *packages):
    """Return the environment of a program for which these packages are not installed."""
    source = f"import sys; sys.modules.update(dict.fromkeys({packages!r}))"
    return breaking(folder, "sitecustomize", source)
