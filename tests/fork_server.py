"""Run Python programs in forks of a process that has already imported the libraries.

Importing is most of what a small run costs. `python fork_server.py SOCKET WORDS...` stands in for
`python WORDS...`, also as a rank under MPICH's launcher: the fork gets its streams, folder,
environment and line to the launcher, and each ends when the other does. MPI, PETSc and DOLFINx
start in the fork, as they do in a new process.

Signals are not passed on, and all forks share one hash seed and one set of imports. Tests of
those things must start a new interpreter.
"""

import marshal
import os
import socket
import sys
from contextlib import suppress

LIBRARIES = (
    *("basix.ufl", "ffcx.codegeneration.jit", "ffcx.compiler", "h5py", "meshio", "mpmath"),
    *("matplotlib.backends.backend_agg", "matplotlib.figure", "matplotlib.tri", "pyfftw"),
    *("scipy.sparse.csgraph", "scipy.sparse.linalg", "scipy.spatial", "scipy.special"),
    *("jinja2", "matplotlib.backends.backend_svg", "matplotlib.style", "setuptools"),
)
STARTING_MPI = ("mpi4py", "petsc4py", "dolfinx")


def stand_in(address, words):
    """Have the server run `python words`, and end with its status."""
    if "PMIX_RANK" in os.environ:  # such a launcher knows its ranks by their process numbers
        os.execv(sys.executable, [sys.executable, *words])
    numbers = [0, 1, 2, *([int(os.environ["PMI_FD"])] if "PMI_FD" in os.environ else [])]
    with socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as server:
        server.connect(address)
        socket.send_fds(server, [marshal.dumps((words, os.getcwd(), dict(os.environ)))], numbers)
        status = int(server.recv(16))
    sys.exit(status if status >= 0 else 128 - status)


def preload():
    """Import the libraries, and every module of ours that does not start MPI."""
    import gc
    import importlib
    import pkgutil

    import puq_hpc

    gc.disable()
    sys.modules.update(dict.fromkeys(STARTING_MPI))  # importing one of these now fails
    ours = pkgutil.walk_packages(puq_hpc.__path__, "puq_hpc.")
    for name in (*LIBRARIES, *(module.name for module in ours if "__main__" not in module.name)):
        with suppress(ImportError):
            importlib.import_module(name)
    for name in STARTING_MPI:
        del sys.modules[name]
    gc.freeze()  # or each fork would copy every page, by collecting
    gc.enable()


def serve(listener):
    """Fork for each request until the standard input closes. Only the forks return, with theirs."""
    import select

    while listener in select.select([listener, sys.stdin], [], [])[0]:
        client, _ = listener.accept()
        if os.fork():
            client.close()
            with suppress(ChildProcessError):
                while os.waitpid(-1, os.WNOHANG)[0]:
                    pass
            continue
        listener.close()
        request, files, *_ = socket.recv_fds(client, 2**20, 4)
        if not (worker := os.fork()):
            client.close()
            return *marshal.loads(request), files
        try:
            for file in files:
                os.close(file)
            if client in select.select([client, os.pidfd_open(worker)], [], [])[0]:
                os.kill(worker, 9)  # the launcher, or a timeout, has ended the stand-in
            client.send(b"%d" % os.waitstatus_to_exitcode(os.waitpid(worker, 0)[1]))
        finally:
            os._exit(0)
    sys.exit()


def become(words, folder, environment, files):
    """Run `-m module`, `-c code` or a script, with its arguments, as the interpreter would."""
    import runpy
    import types

    for number, file in enumerate(files[:3]):
        os.dup2(file, number)
        os.close(file)
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    if files[3:]:
        os.environ["PMI_FD"] = str(files[3])
    if words[0] == "-m":
        sys.argv, sys.path[0] = words[1:], folder
        runpy.run_module(words[1], run_name="__main__", alter_sys=True)
    elif words[0] == "-c":
        sys.argv, sys.path[0] = ["-c", *words[2:]], ""
        sys.modules["__main__"] = main = types.ModuleType("__main__")
        exec(words[1], vars(main))
    else:
        sys.argv, sys.path[0] = words, os.path.dirname(words[0])
        runpy.run_path(words[0], run_name="__main__")


if __name__ == "__main__":
    if sys.argv[1] == "--serve":
        preload()
        become(*serve(socket.socket(fileno=int(sys.argv[2]))))
    else:
        stand_in(sys.argv[1], sys.argv[2:])
