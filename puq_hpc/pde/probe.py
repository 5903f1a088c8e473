"""Load the stack and try it, for `puq doctor`: in a process of its own, since it may crash."""

import json
import sys
from typing import TYPE_CHECKING

from puq_hpc.sampling.startup import run_job

if TYPE_CHECKING:
    from puq_hpc.sampling.team import Comm


def _work(world: "Comm") -> int:
    from puq_hpc.pde import versions

    facts = versions.stack() if sys.argv[1] == "stack" else versions.trial(world)
    if world.rank == 0:
        print(json.dumps(facts))
    return 0


if __name__ == "__main__":
    raise SystemExit(run_job(_work))
