"""Set a case up as its job would, without solving, so that bad input does not wait in a queue.

This runs in a process of its own: a login node may be unable to start MPI, or too slow.
"""

import json
import os
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from puq_hpc.parallel.launchers import launch_variables
from puq_hpc.support.errors import InputError
from puq_hpc.support.memory import Shortage
from puq_hpc.support.notices import warn

if TYPE_CHECKING:
    from puq_hpc.parallel.communicators import Comm

SECONDS = 60
MOST_CELLS = 300_000  # a login node is shared, and may have less memory than the job
LARGE, SHORT = "its mesh is large", "this node has too little memory for it"


def precheck(case: Path, settings: Sequence[str], folder: Path | None) -> None:
    """Refuse a case that cannot be set up, or that `folder` would refuse."""
    task = json.dumps([str(case), list(settings), folder and str(folder)])
    command = [sys.executable, "-P", "-m", __name__, task]
    launch = launch_variables(os.environ)
    env = {key: value for key, value in os.environ.items() if key not in launch}
    try:
        done = subprocess.run(
            command,
            env=env,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=SECONDS,
        )
    except subprocess.TimeoutExpired:
        gap = f"setting it up takes over {SECONDS} s"
    else:
        if done.returncode == InputError.status:
            raise InputError(done.stderr.strip())
        gap = "it cannot be set up on this node; see `puq doctor`" if done.returncode else ""
        gap = gap or next((line for line in done.stdout.splitlines() if line in (LARGE, SHORT)), "")
    if gap:
        warn(
            f"{case}: its keys are valid, but the rest is checked only when the job starts: {gap}."
        )


def _work(world: "Comm") -> int:
    try:
        return _set_up(world)
    except InputError as error:
        cause: BaseException | None = error
        while cause and not isinstance(cause, Shortage):  # callers put their key before a message
            cause = cause.__context__
        if cause is None:
            raise
    print(SHORT)
    return 0


def _set_up(world: "Comm") -> int:
    from puq_hpc.case.load import load_case
    from puq_hpc.case.records import Shape
    from puq_hpc.parallel.communicators import make_communicators
    from puq_hpc.pipeline.loading import load_inputs, open_model
    from puq_hpc.report.result import outputs
    from puq_hpc.sampling.storage.folder import claim

    path, settings, folder = json.loads(sys.argv[1])
    case = load_case(path, settings)
    source, refine = case.domain.source, case.domain.refine
    if isinstance(source, Shape) and source.cells**source.dimension > MOST_CELLS:
        print(LARGE)
        return 0
    with make_communicators(world) as comms:
        setting = load_inputs(case, comms)
        if folder:
            identity = setting.run_identity()
            files = outputs(case.output, case.quantities if case.analysis.wanted else ())
            with claim(Path(folder), identity, world, outputs=files):
                pass
        if len(setting.mesh.cells) * 2 ** (setting.mesh.dimension * refine) > MOST_CELLS:
            print(LARGE)
            return 0
        with open_model(setting):
            return 0


if __name__ == "__main__":
    from puq_hpc.parallel.startup import run_job

    raise SystemExit(run_job(_work))
