"""How the quantities respond to the field and to the solver, from solves with the mean field.

A₀ is the matrix for Θ = 0, u₀ its solution less the datum, and ‖v‖² = vᵀA₀v over
all dofs. docs/bound.md proves the constants of the cubature bound. Importing this loads no DOLFINx.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from puq_hpc.problem import Energy
from puq_hpc.support.types import Bools, Floats

ROUNDING = 4 * float(np.finfo(float).eps)


class MeanProblem(Protocol):
    """A solver's A₀. Vectors have an entry for each dof, and the calls are collective."""

    dimension: int
    fixed: Bools
    diagonal: Floats
    row_sums: Floats  # which the reaction and Robin terms give

    def solve(self, problems: Sequence[tuple[Floats, Floats]]) -> Iterator[Floats]:
        """For each (b, start), yield x with A₀x = b at the free dofs and x = start at the fixed."""

    def apply(self, x: Floats) -> Floats:
        """Return A₀x, the fixed dofs' rows included."""

    def dot(self, a: Floats, b: Floats) -> float:
        """Return a·b."""


@dataclass(frozen=True, eq=False)
class FluxTerms:
    """Q = offset + surface·u + z·(load − A u) + k·u, if z equals `lift` at the fixed dofs."""

    offset: float
    surface: Floats  # v ↦ ∫ transfer · v over the Robin facets of its part
    lift: Floats
    junction: Floats  # k for Θ = 0
    junction_norm: float  # |k·v| ≤ this · ‖v‖
    junction_ratio: float  # max|Θ| |k_j·v| ≤ this · β_j ‖v‖, for mode j's part of k


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """What the mean field tells. The arrays after `size` have an entry for each quantity."""

    u0: Floats
    load: Floats  # for u₀, which is u less the datum
    lifts: dict[int, Floats]  # z₀ of each flux: the z with the least energy
    size: float  # ‖u₀‖
    norms: Floats  # see `ParametricSolver`
    constants: Floats  # C of the cubature bound
    responses: Floats  # the error, for each unit of ‖error in u‖/‖u₀‖
    roundings: Floats  # the error from rounding

    def errors(self, accuracy: float) -> Floats:
        """Return each quantity's error, if that of u has the norm `accuracy` · ‖u₀‖."""
        return accuracy * self.responses + self.roundings


def sensitivity(
    mean: MeanProblem,
    load: Floats,
    start: Floats,
    datum: float,
    quantities: Sequence[Floats | FluxTerms | Energy],
    known: Mapping[int, Floats] | None = None,
) -> Sensitivity:
    """Solve the mean field's problem and the quantities' adjoints. Collective.

    `start` has the Dirichlet values less `datum`. A linear quantity is given by its weights.
    `known` has the fluxes' z, if they are not to be the best for this matrix.
    """
    zero, sizes = np.zeros(len(load)), np.abs(load) + np.abs(datum * mean.row_sums)
    load = load - datum * mean.row_sums
    problems = [(load, start)]
    for item in quantities:
        if isinstance(item, FluxTerms):
            slope = item.junction + item.surface - mean.apply(np.where(mean.fixed, item.lift, 0))
            problems += [(slope, zero), (zero, item.lift)]
        elif not isinstance(item, Energy):
            problems.append((item, zero))
    solutions = mean.solve(problems)
    u0 = next(solutions)
    size, rows, lifts = energy_norm(mean, u0), [], {}

    grounded = mean.dot(mean.row_sums, zero + 1) > 0

    def rounding(slope: Floats) -> float:
        return ROUNDING * mean.dot(np.abs(slope), np.abs(u0))

    for i, item in enumerate(quantities):
        if isinstance(item, Energy):
            noise = 2 * rounding(mean.apply(u0)) + rounding_norm(mean, u0) ** 2
            rows.append((2 * size, size * size, 2 * size * size, noise))
            continue
        norm = energy_norm(mean, adjoint := next(solutions))
        # Weak reaction and Robin terms magnify the rounding of a load that sums to nearly 0.
        drift = ROUNDING * mean.dot(sizes, np.abs(adjoint)) if grounded else 0.0
        if isinstance(item, FluxTerms):
            z = lifts[i] = next(solutions)
            z = known[i] if known else z
            # By Cauchy and Schwarz, |∫ transfer · v| ≤ √(∫ transfer) ‖v‖.
            transfer = abs(mean.dot(item.surface, zero + 1))
            dual = energy_norm(mean, z) + item.junction_norm + math.sqrt(transfer)
            # A flux that conservation fixes has ‖z₀‖ = 0, and is only as good as the load.
            data = mean.dot(sizes, np.abs(z)) + abs(item.offset) + abs(datum) * transfer
            noise = rounding(mean.apply(z)) + rounding(item.junction) + rounding(item.surface)
            noise += rounding_norm(mean, u0) * rounding_norm(mean, z)
            rows.append(
                (norm, size * (dual + item.junction_ratio), size * dual + data, noise + drift)
            )
        else:
            noise = ROUNDING * mean.dot(np.abs(item), np.abs(u0) + abs(datum))
            rows.append((norm, size * norm, size * norm, noise + drift))
    norms, constants, responses, roundings = np.array(rows).reshape(-1, 4).T
    # A gradient is a difference of neighbours, and loses as many digits as the mesh has steps.
    steps = mean.dot(zero + 1, zero + 1) ** (1 / mean.dimension)
    roundings += (ROUNDING + steps * np.finfo(float).eps) * responses
    return Sensitivity(u0, load, lifts, size, norms, constants, responses, roundings)


def energy_norm(mean: MeanProblem, x: Floats) -> float:
    """Return ‖x‖."""
    return math.sqrt(max(mean.dot(x, mean.apply(x)), 0))


def rounding_norm(mean: MeanProblem, x: Floats) -> float:
    """Return the norm of the error that rounding leaves in x. High contrast makes it matter."""
    return ROUNDING * math.sqrt(mean.dot(x, np.abs(mean.diagonal) * x))
