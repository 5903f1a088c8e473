"""The user's functions at given points, for many samples at once.

Values have the shape (cells, points, samples), with 1 in place of what they do not depend on.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from puq_hpc.expressions.evaluation import evaluate
from puq_hpc.expressions.operations import OPERATIONS
from puq_hpc.expressions.programs import PARAMETER_MARK, Program
from puq_hpc.expressions.vectorised import sine
from puq_hpc.mesh.cells import basis
from puq_hpc.mesh.data import MeshData
from puq_hpc.mesh.geometry import in_brackets, map_points
from puq_hpc.pde.fem.cell_functions import formula_numbers
from puq_hpc.problem import Formula, Piecewise
from puq_hpc.support.errors import InputError, SolveError
from puq_hpc.support.types import Bools, Floats, Ints

if TYPE_CHECKING:
    from puq_hpc.pde.fem.discrete import Problem

type Points = Sequence[Floats]
"""The values of each coordinate."""


def _sine(x: Any, cosine: bool = False) -> Floats:
    return sine(np.ravel(x).astype(float, copy=False), cosine=cosine).reshape(np.shape(x))


_OPERATIONS = OPERATIONS | {"sin": _sine, "cos": lambda x: _sine(x, cosine=True)}


@dataclass(frozen=True, eq=False)
class Draw:
    """Some samples. The last axis of each array runs over them."""

    field_modes: Floats  # Θ
    domain_modes: Floats
    parameters: Mapping[str, Floats]  # the numbers themselves, by name
    known: dict[object, Any] = field(default_factory=dict)  # what has been computed from these

    @property
    def count(self) -> int:
        """Return the number of samples."""
        return self.field_modes.shape[1]

    def evaluate(self, program: Program, **others: Any) -> Any:
        """Return the value of a program, whose other variables are given."""
        named = {PARAMETER_MARK + name: value for name, value in self.parameters.items()}
        return evaluate(program, named | others, _OPERATIONS)

    def chosen(self, samples: list[int]) -> "Draw":
        """Return some of the samples."""
        parameters = {name: values[samples] for name, values in self.parameters.items()}
        return Draw(self.field_modes[:, samples], self.domain_modes[:, samples], parameters)

    def numbers(self, sample: int) -> dict[str, float]:
        """Return one sample's parameters."""
        return {name: float(values[sample]) for name, values in self.parameters.items()}


def draw_of(problem: "Problem", thetas: Floats, count: int | None = None) -> Draw:
    """Return the samples for rows of Θ, made up to `count`. What is missing counts as 0."""
    full = np.zeros((len(problem.laws), count or len(thetas)))
    full[: thetas.shape[1], : len(thetas)] = thetas.T
    end = len(full) - len(problem.parameters)
    start = end - len(problem.mapping.modes if problem.mapping else ())
    values = {p.name: p.value(row) for p, row in zip(problem.parameters, full[end:], strict=True)}
    return Draw(full[:start], full[start:end], values)


def unmoved(mesh: MeshData, cells: Ints, reference: Floats) -> Points:
    """Return the mesh's own points at `reference`: (points, d), or each cell's own."""
    if reference.ndim > 2:
        table = basis(mesh.cell, mesh.order, reference.reshape(-1, mesh.dimension))
        x = table.reshape(*reference.shape[:2], -1) @ mesh.nodes[mesh.cells[cells]]
        return list(np.moveaxis(x, 2, 0)[..., None])
    x = map_points(mesh, reference, cells)[: mesh.dimension]
    return list(x.reshape(len(x), len(cells), len(reference), 1))


class Datum:
    """A function of position and of the parameters, by region."""

    def __init__(self, function: Piecewise, mesh: MeshData) -> None:
        self.function, self.key = function, function.key
        self.formulas, self.owner = formula_numbers(function, mesh)
        programs = [formula.random or formula.program for formula in self.formulas]
        self.parameters = sorted({name for p in programs if p for name in p[-1].parameters})
        self.constant = all(program and not program[-1].spatial for program in programs)
        self.zero = all(p and p[-1].name == "number" and not p[-1].value for p in programs)

    def __call__(self, cells: Ints, x: Points, draw: Draw, j: int = 0) -> Floats:
        """Return the values at x, which lie in these cells of the whole mesh."""
        if self.owner is None:
            return _values(self.formulas[0], x, draw, j)
        owner = self.owner[cells]
        parts = []
        for number in np.unique(owner):
            rows = owner == number
            own = x if self.constant or rows.all() else [axis[rows] for axis in x]
            parts.append((rows, _values(self.formulas[number], own, draw, j)))
        if len(parts) == 1:
            return parts[0][1]
        whole = np.empty(
            (len(cells), *np.broadcast_shapes((1, 1), *(v.shape[1:] for _, v in parts)))
        )
        for rows, values in parts:
            whole[rows] = values
        return whole


def _values(formula: Formula, x: Points, draw: Draw, j: int) -> Floats:
    if program := formula.random or formula.program:
        coordinates = {f"x{i}": axis for i, axis in enumerate(x, start=1)}
        return np.array(
            draw.evaluate(program, j=float(j), **coordinates), float, copy=None, ndmin=3
        )
    points = np.zeros((3, *np.broadcast_shapes(*(axis.shape for axis in x))))
    for row, axis in zip(points, x, strict=False):
        row[:] = axis
    values = np.asarray(formula.bind(points.reshape(3, -1))(j) if points.size else 0.0)
    return values.reshape(points.shape[1:] if values.ndim else (1, 1, 1))


class BadSample(SolveError):
    """A sample for which the problem has no meaning."""


@contextmanager
def refusing() -> Iterator[None]:
    """Refuse the problem if a trial sample has no meaning."""
    try:
        yield
    except BadSample as error:
        raise InputError(str(error)) from None


def require(good: Bools, x: Points, draw: Draw, fault: str, remedy: str) -> None:
    """Fail unless `good` holds at all the points x. `fault` starts with the key."""
    if good.all():
        return
    bad, *axes = np.broadcast_arrays(~good, *x)
    at = np.unravel_index(bad.argmax(), bad.shape)
    sample = int(at[-1])
    place = in_brackets(np.array([float(f"{axis[at]:.5g}") for axis in axes]))
    numbers = ", ".join(f"{name} = {value:.4g}" for name, value in draw.numbers(sample).items())
    when = f" for {numbers}" if numbers else ""
    raise BadSample(f"{fault} near {place}{when}. {remedy}", sample)


def finite(values: Floats, x: Points, draw: Draw, key: str) -> Floats:
    """Return the values, or fail where they are not finite."""
    remedy = "Look for a division by zero, or a root or logarithm of a negative number."
    require(np.isfinite(values), x, draw, f"{key}: is not finite", remedy)
    return values
