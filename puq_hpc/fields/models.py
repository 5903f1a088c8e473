"""The two maps Θ from a uniform y on [−1/2, 1/2] to a variable of mean 0 and variance 1/12."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from puq_hpc.support.types import Floats

type ModelName = Literal["periodic", "affine"]

AMPLITUDE: dict[ModelName, float] = {"periodic": 1 / math.sqrt(6), "affine": 0.5}
"""max |Θ|."""


def theta(model: ModelName, y: Floats) -> Floats:
    """Return Θ(y): sin(2πy)/√6 or y."""
    return np.sin(2 * np.pi * y) / math.sqrt(6) if model == "periodic" else y


@dataclass(frozen=True, eq=False)
class FieldBounds:
    """The sizes of a field, from which its rule is built."""

    model: ModelName
    a_min: float  # least value over x of ā − max|Θ| Σ|ψ_j|
    a_max: float
    sup: Floats  # sup|ψ_j|
    relative: Floats  # sup|ψ_j/ā|
    uncut: Floats  # the same, without the cells in which ψ_j has a jump or a peak

    @property
    def b(self) -> Floats:
        """Return the b_j of the SPOD weights: sup|ψ_j|/a_min, over √6 in the periodic model."""
        return self.sup / self.a_min * (AMPLITUDE["periodic"] if self.model == "periodic" else 1)

    @property
    def beta(self) -> Floats:
        """Return the β_j of the analytic criterion: max|Θ| sup|ψ_j/ā|."""
        return AMPLITUDE[self.model] * self.relative
