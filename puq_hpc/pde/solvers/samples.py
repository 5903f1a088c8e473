"""What a sample has of its own beside its matrix, in the form that both solvers take."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from puq_hpc.fields.inputs import Inputs
from puq_hpc.pde.fem.discrete import Discrete
from puq_hpc.pde.fem.quantities import Outflow
from puq_hpc.pde.fem.separable.pieces import Values
from puq_hpc.pde.solvers.batched.edges import pseudo_random
from puq_hpc.pde.solvers.sensitivity import FluxTerms, Sensitivity
from puq_hpc.problem import Energy
from puq_hpc.support.types import Floats, Ints

_TRIALS = 3  # pairs of opposite samples
_SPREAD = 0.48  # their largest |y|: two standard deviations of a normal law
_MARGIN = 4.0

type Quantity = Floats | FluxTerms | Energy


@dataclass(frozen=True, eq=False)
class SampleData:
    """Arrays whose last axis runs over the samples. What is absent is as `Discrete` has it.

    Dofs are in the solver's order, and functionals are not summed over the ranks of a group.
    """

    load: Floats | None = None  # (dofs, samples)
    dirichlet: Floats | None = None  # (fixed dofs, samples)
    # By quantity: the `weights` of a linear one or the `surface` of a flux, and a flux's `offset`.
    weights: Mapping[int, Floats] = field(default_factory=dict)  # (dofs, samples)
    offsets: Mapping[int, Floats] = field(default_factory=dict)  # (samples,)


class Sample(NamedTuple):
    """One sample on a rank's cells and local dofs, for the plain solver."""

    coefficient: Floats  # a K, as the `coefficient` of the solver's forms takes it
    mass: Any  # as `Discrete.mass`
    data: SampleData  # of one sample
    junctions: Mapping[int, Floats] | None = None  # by flux: a functional in place of its `form`


class SeparatedData:
    """Gives the `SampleData` of a separable problem, with the dofs in the order `dofs`."""

    def __init__(self, discrete: Discrete, dofs: Ints) -> None:
        load, boundary = discrete.weak_form.load, discrete.boundary
        fluxes = {i: q for i, q in enumerate(discrete.functionals) if isinstance(q, Outflow)}
        self.load = load.taken(dofs) if load.random else None
        fixed = dofs[boundary.fixed[dofs]]
        self.dirichlet = boundary.values.taken(fixed) if boundary.values.random else None
        self.weights = {i: q.surface.taken(dofs) for i, q in fluxes.items() if q.surface.random}
        self.offsets = {i: q.offset for i, q in fluxes.items() if q.offset.random}

    def __call__(self, values: Values, samples: int) -> SampleData:
        """Return the data for some values of the parameters."""
        return SampleData(
            self.load.many(values, samples) if self.load else None,
            self.dirichlet.many(values, samples) if self.dirichlet else None,
            {i: weights.many(values, samples) for i, weights in self.weights.items()},
            {i: offset.many(values, samples)[0] for i, offset in self.offsets.items()},
        )


def own_quantity(item: Quantity, weights: Floats | None, offset: Floats | None) -> Quantity:
    """Return a quantity with what the first sample has of its own; `weights` are that sample's."""
    if not isinstance(item, FluxTerms):
        return item if weights is None else weights
    surface = item.surface if weights is None else weights
    return replace(
        item, surface=surface, offset=item.offset if offset is None else float(offset[0])
    )


def outlying_thetas(inputs: Inputs) -> Floats:
    """Return a few samples in which each named parameter is far out, on either side."""
    y = pseudo_random((_TRIALS, inputs.count)) * 2 * _SPREAD
    named = y[:, inputs.count - len(inputs.named) :]
    named[0] = np.copysign(_SPREAD, named[0])
    named[1] = np.copysign(0.25 + np.abs(named[1]) / 4, named[1])
    return inputs.theta(np.vstack([y, -y]))


def over_trials(centre: Sensitivity, trials: Sequence[Sensitivity]) -> Sensitivity:
    """Return typical sizes, and errors that hold for samples like the trials. u₀ may be zero."""
    every = [centre, *trials]

    def typical(name: str) -> Floats:
        return np.hypot.reduce([getattr(one, name) for one in every]) / len(every) ** 0.5

    return replace(
        centre,
        size=float(typical("size")),
        norms=typical("norms"),
        constants=typical("constants"),
        responses=_MARGIN * np.array([one.responses for one in every]).max(axis=0),
        roundings=_MARGIN * np.array([one.roundings for one in every]).max(axis=0),
    )
