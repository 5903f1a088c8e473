"""The share of the sampling that the ranks spend in solves. The machine's speed cancels in it.

mpiexec -n 2 python benchmarks/busy.py
"""

import time
from dataclasses import replace

from timing import PAPER

# isort: split
from puq_hpc.case.load import load_case
from puq_hpc.parallel.communicators import make_team
from puq_hpc.pipeline.integration import Storage, estimate
from puq_hpc.pipeline.loading import load_setting, open_model

case, solving = load_case(PAPER, ["rule.points=16007"]), []
with make_team() as team, open_model(load_setting(case, team)) as model:

    def timed(thetas):
        began = time.perf_counter()
        block = model.engine.solve(thetas)
        solving.append(time.perf_counter() - began)
        return block

    clocked = replace(model, engine=replace(model.engine, solve=timed))
    sampling = estimate(clocked, case.rule, team, Storage()).details["timings"]["sampling"]
    share = team.world.allreduce(sum(solving)) / (team.world.size * sampling)
    if team.is_root:
        print(f"{team.world.size} ranks spend {share:.1%} of the sampling in solves.")
