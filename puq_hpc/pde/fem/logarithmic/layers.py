"""What multiplies exp(Σ Θ_j ψ_j), if it is a random median or has a tensor."""

import itertools
from typing import NamedTuple

import numpy as np

from puq_hpc.expressions.programs import Program
from puq_hpc.pde.fem.cell_functions import CellFunction, multiplied
from puq_hpc.pde.fem.logarithmic.bounds import finite_values
from puq_hpc.pde.fem.quadrature import polynomials_at
from puq_hpc.pde.fem.separable.diffusion import Diffusion
from puq_hpc.pde.fem.separable.pieces import UNITY, Values, factor_values, times
from puq_hpc.support.types import Floats


class Layer(NamedTuple):
    """Entry n of ā K in cell c is the sum over the layers of shape[c] Σ_k weights[c, n, k] f_k.

    All the pieces that are constant within the cells share one layer, and so one exponential.
    """

    shape: Floats  # (cells, points), or (cells, 1)
    weights: Floats  # (cells, entries, factors)
    factors: tuple[Program, ...]

    @property
    def nbytes(self) -> int:
        """Return the size of the arrays."""
        return self.shape.nbytes + self.weights.nbytes

    def factors_at(self, values: Values, samples: int) -> Floats:
        """Return the f_k in each sample."""
        return factor_values(self.factors, values, samples)


def layers_of(diffusion: Diffusion, points: Floats, weights: Floats) -> list[Layer]:
    """Return the layers at a rule's points; none if ā K is a fixed number at each."""
    if not diffusion.tensors and [factor for factor, _ in diffusion.means] == [UNITY]:
        return []
    size = len(diffusion.projector.cells), max(len(diffusion.entries), 1)
    found: dict[tuple[CellFunction, ...], dict[Program, Floats]] = {}
    entries = [(h, n, [entry]) for h, tensor in diffusion.tensors for n, entry in tensor]
    for (f, mean), (h, n, entry) in itertools.product(diffusion.means, entries or [(UNITY, 0, [])]):
        constants = [diffusion.cell_values(one)[:, 0] for one in (mean, *entry) if one.constant]
        layer = found.setdefault(tuple(one for one in (mean, *entry) if not one.constant), {})
        layer.setdefault(times(f, h), np.zeros(size))[:, n] += np.prod(constants, axis=0)
    return [
        Layer(_sampled(diffusion, varying, points, weights), np.stack([*by.values()], 2), tuple(by))
        for varying, by in found.items()
    ]


def _sampled(
    diffusion: Diffusion, varying: tuple[CellFunction, ...], points: Floats, weights: Floats
) -> Floats:
    """Return a product at the points, moved to have its true average in every cell."""
    cells = diffusion.projector.cells
    if not varying:
        return np.ones((len(cells), 1))
    function = multiplied(*varying) if len(varying) > 1 else varying[0]
    values = np.array(next(finite_values([function], cells, points, 0)))
    one = polynomials_at(function.mesh.cell, 0, points[:1])[0, 0]
    missed = one * diffusion.project(function)[:, 0] - values @ weights
    # In proportion to the values, so that none changes its sign; or evenly, if all are too small.
    sizes = np.abs(values)
    sizes[sizes @ weights <= np.finfo(float).eps * np.abs(missed)] = 1
    sizes[~sizes.any(axis=1)] = 1
    return np.ascontiguousarray(values + (missed / (sizes @ weights))[:, None] * sizes)
