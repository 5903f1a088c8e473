"""Find the expressions that separate on paper, but not in floating point.

Far from the origin, the terms of (x − c)⁴ cancel, and the factors of exp(x − c) overflow.
"""

from collections.abc import Sequence

import numpy as np

from puq_hpc.expressions.evaluation import evaluate
from puq_hpc.expressions.programs import Program
from puq_hpc.expressions.separation import separated
from puq_hpc.mesh.data import MeshData
from puq_hpc.pde.fem.separable.pieces import Values, parameter_values
from puq_hpc.problem import Parameter, formulas_in
from puq_hpc.rules.points.montecarlo import random_points

_NODES, _TRIALS, _MODES = 1000, 8, 12
_CANCELLATION = 1e4  # the most by which the terms may exceed their sum
_LARGEST = 1e100  # of a factor or a shape, whose squares are taken
_FAR = 1e-12  # the probability of the tails beyond the farthest trials


def ill_separated(
    record: object, parameters: Sequence[Parameter], mesh: MeshData, last: int
) -> set[Program]:
    """Return the record's expressions whose separated form loses digits, or overflows.

    Those with j are tried for some of 1, …, `last`, the two ends included.
    """
    programs = {function.random for function in formulas_in(record) if function.random}
    if not programs:
        return set()
    chosen = np.unique(random_points(1, range(_NODES), 0, 0, 0.0) * len(mesh.nodes) // 1)
    ends = np.r_[mesh.nodes.argmin(axis=0), mesh.nodes.argmax(axis=0)]
    nodes = np.zeros((3, len(chosen) + len(ends), 1))
    nodes[: mesh.nodes.shape[1], :, 0] = mesh.nodes[np.r_[chosen.astype(int), ends]].T
    y = random_points(len(parameters), range(_TRIALS // 2), 0, 0, 0.5)
    y = np.vstack([y, -y])
    trials = []
    for points in y, np.sign(y) * (0.5 - _FAR):
        thetas = np.column_stack([p.law.theta(points[:, i]) for i, p in enumerate(parameters)])
        place = {"x1": nodes[0], "x2": nodes[1], "x3": nodes[2]}
        trials.append({**parameter_values(parameters, 0, thetas), **place})
    numbers = np.unique(np.geomspace(1, max(last, 1), _MODES).round())
    return {
        program
        for program in programs
        for j in (numbers if any(step.name == "j" for step in program) else numbers[:1])
        if any(_fails(program, trial | {"j": j}) for trial in trials)
    }


def _fails(program: Program, variables: Values) -> bool:
    if (products := separated(program)) is None:
        return False
    sizes = np.abs(evaluate(program, variables)) + 0 * variables["x1"]
    usable, terms = sizes < _LARGEST, np.zeros(sizes.shape)
    for product in products:
        factor, shape = (np.abs(evaluate(part, variables)) for part in product)
        if (usable & ~(np.maximum(factor, shape) < _LARGEST)).any():
            return True
        with np.errstate(all="ignore"):
            terms += factor * shape
    sizes, terms = (np.where(usable, found, 0).max(axis=1) for found in (sizes, terms))
    usual = np.median(sizes[sizes > 0]) if sizes.any() else 0  # a sum may vanish in places
    return bool((terms > _CANCELLATION * np.maximum(sizes, usual)).any())
