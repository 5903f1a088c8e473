"""How the plain solver's samples depend on Θ."""

import math
from collections.abc import Callable
from contextlib import ExitStack
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from puq_hpc.parallel.collective import collective_errors
from puq_hpc.parallel.shared_memory import SharedMemory
from puq_hpc.pde.fem.discrete import Discrete
from puq_hpc.pde.fem.logarithmic.pointwise import Interpolation, pointwise_coefficient, table_bytes
from puq_hpc.pde.fem.separable.tables import RowFactors, table_rows
from puq_hpc.pde.memory_budget import MemoryBudget, space_bytes
from puq_hpc.pde.solvers.plain_pullback import PulledBackForms
from puq_hpc.pde.solvers.samples import Sample, SeparatedData
from puq_hpc.support.types import Floats


class PlainAssembler(NamedTuple):
    """All that the plain solver knows of how a sample depends on Θ."""

    sample: Callable[[Floats], Sample]  # from its leading Θ_j. Collective on the group
    ratios: Floats  # see `ParametricSolver`
    cost: tuple[float, float]
    table: Floats | None = None  # the mean's projection and each mode's, if a bound may need them
    forms: PulledBackForms | None = None  # if they take the place of the space's own


def assembler_for(
    discrete: Discrete, budget: MemoryBudget, own: float, held: ExitStack
) -> PlainAssembler:
    """Choose the assembler, which lasts until `held` closes. The solver holds `own` bytes."""
    problem, mass = discrete.problem, discrete.weak_form.mass
    if discrete.pullback:
        forms = PulledBackForms(discrete, discrete.pullback, budget, own, held)
        return PlainAssembler(forms.sample, discrete.bounds.beta, forms.cost, forms=forms)
    build = _tabulated if problem.law.link.linear else _pointwise
    diffusion = build(discrete, budget, own, held)
    data = SeparatedData(discrete, np.arange(discrete.space.size))

    def sample(theta: Floats) -> Sample:
        values = problem.values(theta[None])
        matrix = (
            mass.matrix(mass.values.one(values)) if mass and mass.values.random else discrete.mass
        )
        return Sample(diffusion.projected(theta), matrix, data(values, 1))

    return PlainAssembler(sample, *diffusion[1:])


class _Diffusion(NamedTuple):
    projected: Callable[[Floats], Floats]
    ratios: Floats
    cost: tuple[float, float]
    table: Floats | None = None


def _tabulated(discrete: Discrete, budget: MemoryBudget, own: float, held: ExitStack) -> _Diffusion:
    space, factors, comms = discrete.space, RowFactors(discrete), discrete.space.comms
    shape = factors.count, len(space.cells), discrete.projector.size, *space.coefficient.ufl_shape
    shared = held.enter_context(SharedMemory(comms, 8 * math.prod(shape)))
    budget.require(shared=8 * math.prod(shape), own=own)
    table, ratios = shared.empty(*shape), shared.empty(len(discrete.terms) - 1)
    with collective_errors(comms.world):
        for j, projection in table_rows(discrete, shared, ratios):
            table[j] = projection
    shared.publish()

    def projected(theta: Floats) -> Floats:
        weights = factors(theta[None])[:, 0]
        return weights[0] * table[0] + np.tensordot(weights[1:], table[1 : len(weights)], axes=1)

    return _Diffusion(
        projected,
        np.max(comms.group.allgather(ratios), axis=0),
        (0.0, 5e-10 * len(space.data.cells) * math.prod(shape[2:])),
        None if discrete.problem.varied else table,
    )


def _pointwise(discrete: Discrete, budget: MemoryBudget, own: float, held: ExitStack) -> _Diffusion:
    space, comms = discrete.space, discrete.space.comms
    own = comms.world.allreduce(own, op=MPI.MAX)
    size = table_bytes(discrete, budget, own + space_bytes(space.data, space.degree))
    shared = held.enter_context(SharedMemory(comms, size + 1000 * len(space.data.cells)))
    found = pointwise_coefficient(discrete, shared, tabulated=size > 0)
    budget.require(shared=comms.world.allreduce(found.nbytes, op=MPI.MAX), own=own)
    points = len(space.data.cells) * len(found.projection)
    each_term = points * (5e-10 if size else 8e-9)
    if isinstance(found.modes, Interpolation):
        each_term = 5e-10 * found.modes.values.shape[1]
    return _Diffusion(found.projected, discrete.bounds.beta, (1e-8 * points, each_term))
