"""The share of the sampling that the ranks spend in solves. The machine's speed cancels in it.

mpiexec -n 2 python benchmarks/busy.py
"""

import time
from dataclasses import replace

from timing import PAPER

# isort: split
from puq_hpc.case.load import load_case
from puq_hpc.parallel.communicators import make_communicators
from puq_hpc.pipeline.loading import load_inputs, open_model
from puq_hpc.pipeline.run import integrate

case, solving = load_case(PAPER, ["rule.points=16007"]), []
with make_communicators() as comms, open_model(load_inputs(case, comms)) as model:

    def timed(thetas):
        began = time.perf_counter()
        block = model.solver.solve(thetas)
        solving.append(time.perf_counter() - began)
        return block

    clocked = replace(model, solver=replace(model.solver, solve=timed))
    sampling = integrate(clocked, case.rule, comms).timings["sampling"]
    share = comms.world.allreduce(sum(solving)) / (comms.world.size * sampling)
    if comms.is_root:
        print(f"{comms.world.size} ranks spend {share:.1%} of the sampling in solves.")
