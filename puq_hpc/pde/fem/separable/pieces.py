"""A problem's random expressions as sums of pieces, each a factor of the parameters times a shape.

A shape is integrated once, and a sample only weighs the integrals.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from puq_hpc.expressions.evaluation import evaluate
from puq_hpc.expressions.formulas import formula, program_formula
from puq_hpc.expressions.programs import PARAMETER_MARK, Program, Step, combined
from puq_hpc.expressions.separation import separated
from puq_hpc.problem import Formula, Parameter, Piecewise
from puq_hpc.support.types import Floats, Ints

UNITY: Program = (Step("number", value=1.0),)

type Values = Mapping[str, Any]
"""Each parameter's value, or its values in some samples, by the name of its variable."""


class Piece[T](NamedTuple):
    """factor(parameters) · shape."""

    factor: Program
    shape: T


def times(first: Program, second: Program) -> Program:
    """Return the product of two factors."""
    return first if second == UNITY else second if first == UNITY else combined("*", first, second)


def formula_pieces(function: Formula) -> list[Piece[Formula]]:
    """Return the pieces. An expression that does not separate is taken at the centre."""
    if not function.random or function.whole or (products := separated(function.random)) is None:
        return [Piece(UNITY, function)]
    return [Piece(factor, program_formula(shape, function.key)) for factor, shape in products]


def piecewise_pieces(function: Piecewise) -> list[Piece[Piecewise]]:
    """Return the pieces. Regions share one where they have the same factor."""
    given = [part for _, part in function.regions] + ([function.rest] if function.rest else [])
    if not any(part.random for part in given):
        return [Piece(UNITY, function)]
    shapes: dict[tuple[Program, int], dict[int, Formula]] = {}
    for name, part in {id(part): part for part in given}.items():
        for factor, shape in formula_pieces(part):
            repeat = sum(name in found for (f, _), found in shapes.items() if f == factor)
            shapes.setdefault((factor, repeat), {})[name] = shape
    zeros = {id(part): formula(0, part.key) for part in given}

    def whole(found: Mapping[int, Formula]) -> Piecewise:
        regions = tuple((tag, found[id(part)]) for tag, part in function.regions)
        return replace(function, regions=regions, rest=found.get(id(function.rest)))

    return [Piece(factor, whole(zeros | found)) for (factor, _), found in shapes.items()]


def parameter_values(parameters: Sequence[Parameter], first: int, thetas: Floats) -> Values:
    """Return the values for the rows of Θ, in which the parameters start at column `first`."""
    columns = np.zeros((len(parameters), len(thetas)))
    given = thetas[:, first:].T
    columns[: len(given)] = given
    return {PARAMETER_MARK + p.name: p.value(c) for p, c in zip(parameters, columns, strict=True)}


def factor_values(factors: Sequence[Program], values: Values, samples: int) -> Floats:
    """Return the factors in each sample: (factors, samples)."""
    result = np.empty((len(factors), samples))
    for row, factor in zip(result, factors, strict=True):
        row[:] = evaluate(factor, values)
    return result


@dataclass(frozen=True, eq=False)
class Separated:
    """A vector Σ_k factors[k](parameters) · shapes[k]."""

    factors: tuple[Program, ...]
    shapes: Floats  # (factors, size)

    @classmethod
    def of(cls, size: int, pieces: Iterable[Piece[Floats]]) -> Self:
        """Return the sum of some pieces."""
        sums = {UNITY: np.zeros(size)}
        for factor, shape in pieces:
            sums[factor] = sums.get(factor, 0) + shape
        return cls(tuple(sums), np.array(list(sums.values())))

    @property
    def random(self) -> bool:
        """Tell whether it depends on the parameters."""
        return any(factor[-1].parameters for factor in self.factors)

    def taken(self, entries: Ints) -> Self:
        """Return the vector of some entries."""
        return replace(self, shapes=self.shapes[:, entries])

    def one(self, values: Values) -> Floats:
        """Return the vector in one sample."""
        return (factor_values(self.factors, values, 1) * self.shapes).sum(axis=0)

    def many(self, values: Values, samples: int) -> Floats:
        """Return the vector in each sample, (size, samples). No sample's bits depend on others."""
        return self._matrix @ factor_values(self.factors, values, samples)

    @cached_property
    def _matrix(self) -> Any:
        from scipy.sparse import csr_array

        return csr_array(self.shapes.T)
