"""The coefficient a K as a weighted sum of tabulated projections, if a is linear in Θ."""

from collections.abc import Iterator

import numpy as np

from puq_hpc.expressions.fused import RUN
from puq_hpc.parallel.shared_memory import SharedMemory
from puq_hpc.pde.fem.cell_functions import CellFunction
from puq_hpc.pde.fem.discrete import Discrete
from puq_hpc.pde.fem.separable.pieces import UNITY, factor_values
from puq_hpc.support.types import Floats


class RowFactors:
    """The weights of the rows: the mean's pieces, then the modes', each with each tensor's."""

    def __init__(self, discrete: Discrete) -> None:
        diffusion, self.values = discrete.diffusion, discrete.problem.values
        self.means, self.modes = [factor for factor, _ in diffusion.means], diffusion.mode_factors
        self.tensors = [factor for factor, _ in diffusion.tensors] or [UNITY]
        self.count = (len(self.means) + len(diffusion.modes)) * len(self.tensors)

    def __call__(self, thetas: Floats) -> Floats:
        """Return the weights of the leading rows, as far as Θ has columns: (rows, samples)."""
        values, samples = self.values(thetas), len(thetas)
        means, tensors = (factor_values(f, values, samples) for f in (self.means, self.tensors))
        scalars = np.vstack([means, self.modes(thetas, values).T])
        return (scalars[:, None] * tensors).reshape(-1, samples)

    @property
    def centre(self) -> Floats:
        """Return the weights for Θ = 0."""
        return self(np.zeros((1, 0)))[:, 0]


def table_rows(
    discrete: Discrete, shared: SharedMemory, ratios: Floats
) -> Iterator[tuple[int, Floats]]:
    """Yield this rank's share of the rows, each with its number, and fill in its share of β_j.

    A row is only to be read until the next is asked for.
    """
    diffusion = discrete.diffusion
    means, first = diffusion.means, shared.comm.rank == 0

    def rows(
        number: int, function: CellFunction, j: int, projection: Floats
    ) -> Iterator[tuple[int, Floats]]:
        if not diffusion.tensors:
            yield number, projection
        for m, (_, tensor) in enumerate(diffusion.tensors, number * len(diffusion.tensors)):
            yield m, diffusion.with_tensor(function, j, projection, tensor)

    for k, (_, shape) in enumerate(means if first else ()):
        known = shape is discrete.terms[0]
        yield from rows(k, shape, 0, discrete.mean if known else diffusion.project(shape))
    together = RUN if any(mode.fused for mode in diffusion.modes) else 1
    numbers = shared.part(range(1, len(diffusion.modes) + 1), together)
    if diffusion.mode_factors.factors:
        if first:
            ratios[:] = discrete.bounds.beta
        for j in numbers:
            shape = diffusion.modes[j - 1]
            yield from rows(len(means) + j - 1, shape, j, diffusion.project(shape, j))
        return
    for j, projection, ratios[j - 1] in discrete.modes(numbers):
        yield from rows(len(means) + j - 1, discrete.terms[j], j, projection)
