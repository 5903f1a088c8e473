"""The user's formulas and arrays as functions that can be sampled in a mesh's cells."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NoReturn, Self

import numpy as np

from puq_hpc.expressions.fused import Fused, fused
from puq_hpc.expressions.lowering import without_ripples
from puq_hpc.expressions.programs import Program, combined
from puq_hpc.mesh.cells import basis
from puq_hpc.mesh.data import MeshData
from puq_hpc.mesh.geometry import in_brackets, map_points, placed
from puq_hpc.mesh.tags import region_cells
from puq_hpc.problem import ArrayModes, Centre, Formula, Kriged, Modes, Piecewise
from puq_hpc.support.errors import InputError
from puq_hpc.support.types import Bools, Floats, Ints

type Values = Callable[[int], Floats]


@dataclass(frozen=True, eq=False)
class CellFunction:
    """`bind(cells, reference)` maps j to the values at the reference points, (cells, points).

    The points are the same in every cell, (points, d), or each cell's own, (cells, points, d). The
    values are only to be read, and only until the next call.
    """

    key: str
    mesh: MeshData
    bind: Callable[[Ints, Floats], Values]
    smooth: bool  # within every cell
    constant: bool  # within every cell
    continuous: bool  # from cell to cell
    programs: tuple[tuple[Program, Bools | None], ...] = ()  # its expressions, with their cells
    opaque: bool = False  # some part is a Python function, which can only be sampled
    numbers: tuple[int, ...] | None = None  # what its formulas take for j = 1, 2, …
    array: ArrayModes | None = None  # the modes that it interpolates, if it is no formula
    fused: Fused | None = None  # a quicker way to the same values, which some modes have

    def number(self, j: int) -> int:
        """Return what the formulas take for j."""
        return self.numbers[j - 1] if self.numbers else j

    def rippling(self) -> Self:
        """Return it with its sines counted as resolved, so that no search subdivides for them."""
        programs = tuple((without_ripples(program), among) for program, among in self.programs)
        return replace(self, programs=programs)

    def stacks(self, js: Sequence[int], cells: Ints, reference: Floats) -> Iterator[Floats]:
        """Yield what `bind` gives for each j in turn, stacked for one or more j at a time."""
        if self.fused is None:
            yield from (values[None] for values in map(self.bind(cells, reference), js))
            return
        x = np.ascontiguousarray(_points(self.mesh, cells, reference)[: self.mesh.dimension].T)
        for values in self.fused.at(list(map(self.number, js)), x):
            yield values.reshape(len(values), len(cells), reference.shape[-2])

    def refuse(self, cells: Ints, reference: Floats, j: int) -> NoReturn:
        """Name the first point at which function j is not finite."""
        x = _points(self.mesh, cells, reference)[: self.mesh.dimension]
        _refuse(self.key, self.bind(cells, reference)(j).ravel(), x, self.number(j))


def values_at(formula: Formula, x: Floats, dimension: int) -> Floats:
    """Return a formula's values at the points x of shape (3, n), all finite."""
    _check_dimension(formula, dimension)
    values = np.broadcast_to(formula.bind(x)(0) if x.size else 0.0, x.shape[1]).astype(float)
    if not np.isfinite(values).all():
        _refuse(formula.key, values, x[:dimension], 0)
    return values


def passing_facets(test: Formula, x: Floats, dimension: int) -> Bools:
    """Tell which facets a `where` takes. x is (3, facets, points): the middle, then the corners."""
    holds = values_at(test, x.reshape(3, -1), dimension).reshape(x.shape[1:]) != 0
    return holds[:, 0] | holds[:, 1:].all(axis=1)  # on a round boundary only corners lie on it


def cell_function(
    function: Centre, mesh: MeshData, numbers: tuple[int, ...] | None = None
) -> CellFunction:
    """Return `function` on a mesh, having checked that its regions fit the mesh."""
    if isinstance(function, Kriged):
        return _kriged(function, mesh)
    formulas, owner = formula_numbers(function, mesh)

    def bind_one(formula: Formula, cells: Ints, reference: Floats) -> Values:
        shape = (len(cells), reference.shape[-2])
        x = np.zeros((3, 1)) if formula.constant else _points(mesh, cells, reference)
        at = formula.bind(x)

        def values(j: int) -> Floats:
            flat = np.asarray(at(numbers[j - 1] if numbers else j))
            return flat.reshape(shape) if flat.size > 1 else np.broadcast_to(flat, shape)

        return values

    def bind(cells: Ints, reference: Floats) -> Values:
        if owner is None:
            return bind_one(formulas[0], cells, reference)
        members = {i: np.flatnonzero(owner[cells] == i) for i in np.unique(owner[cells])}
        parts = {
            i: bind_one(
                formulas[i], cells[rows], reference[rows] if reference.ndim > 2 else reference
            )
            for i, rows in members.items()
        }

        def values(j: int) -> Floats:
            whole = np.empty((len(cells), reference.shape[-2]))
            for i, rows in members.items():
                whole[rows] = parts[i](j)
            return whole

        return values

    constant = all(formula.constant for formula in formulas)
    smooth = all(formula.smooth or formula.constant for formula in formulas)
    programs = tuple(
        (formula.program, None if owner is None else owner == i)
        for i, formula in enumerate(formulas)
        if formula.program and not formula.constant
    )
    opaque = any(formula.program is None for formula in formulas)
    continuous = smooth and owner is None
    return CellFunction(
        function.key, mesh, bind, smooth, constant, continuous, programs, opaque, numbers
    )


def formula_numbers(function: Piecewise, mesh: MeshData) -> tuple[list[Formula], Ints | None]:
    """Return a function's formulas, and the number of each cell's if it has regions."""
    formulas = [formula for _, formula in function.regions]
    formulas += [] if function.rest is None else [function.rest]
    for formula in formulas:
        _check_dimension(formula, mesh.dimension)
    return formulas, _owners(function, mesh) if function.regions else None


def value_stacks(
    functions: Sequence[CellFunction], cells: Ints, reference: Floats, first: int = 1
) -> Iterator[Floats]:
    """Yield the `stacks` of functions numbered from `first`, each to be read until the next."""
    numbers = range(first, first + len(functions))
    for function, js in itertools.groupby(numbers, lambda j: functions[j - first]):
        yield from function.stacks(list(js), cells, reference)


def mode_functions(modes: Modes, mesh: MeshData) -> list[CellFunction]:
    """Return the function that holds ψ_j at index j − 1. A family is one object, repeated."""
    if isinstance(modes, ArrayModes):
        return [_sampled_array(modes, mesh)] * len(modes.values)
    distinct = {id(term): term for term in modes.terms}
    functions = {name: _mode(term, mesh, modes.numbers) for name, term in distinct.items()}
    return [functions[id(term)] for term in modes.terms]


def multiplied(first: CellFunction, second: CellFunction) -> CellFunction:
    """Return the product with a function that does not depend on j."""

    def bind(cells: Ints, reference: Floats) -> Values:
        values, factor = first.bind(cells, reference), np.array(second.bind(cells, reference)(0))
        return lambda j: values(j) * factor

    def regions(function: CellFunction) -> list[tuple[Program | float, Bools]]:
        everywhere = np.ones(len(first.mesh.cells), dtype=bool)
        found = [(p, everywhere if among is None else among) for p, among in function.programs]
        return [*found, (1.0, ~np.any([~everywhere, *(among for _, among in found)], axis=0))]

    programs = tuple(
        (combined("*", p, q), among)
        for p, here in regions(first)
        for q, there in regions(second)
        if (p, q) != (1.0, 1.0) and (among := here & there).any()
    )
    return CellFunction(
        second.key,
        first.mesh,
        bind,
        first.smooth and second.smooth,
        first.constant and second.constant,
        first.continuous and second.continuous,
        programs,
        first.opaque or second.opaque,
        first.numbers,
    )


def _mode(term: Piecewise, mesh: MeshData, numbers: tuple[int, ...] | None) -> CellFunction:
    function = cell_function(term, mesh, numbers).rippling()  # ripples have their own account
    program = term.rest.program if term.rest and not term.regions else None
    return replace(function, fused=fused(program) if program else None)


def _kriged(function: Kriged, mesh: MeshData) -> CellFunction:
    prior, shift = cell_function(function.prior, mesh), _sampled_array(function.shift, mesh)

    def bind(cells: Ints, reference: Floats) -> Values:
        values, g = prior.bind(cells, reference), shift.bind(cells, reference)(1)
        return lambda j: function.link.coefficient(values(j), g)

    constant, continuous = prior.constant and shift.constant, prior.continuous and shift.continuous
    return replace(prior, bind=bind, constant=constant, continuous=continuous)


def _sampled_array(modes: ArrayModes, mesh: MeshData) -> CellFunction:
    def bind(cells: Ints, reference: Floats) -> Values:
        if modes.at == "cells":
            shape = (len(cells), reference.shape[-2])
            return lambda j: np.broadcast_to(modes.values[j - 1, cells, None], shape)
        nodes = mesh.cells[cells]
        table = basis(mesh.cell, mesh.order, reference.reshape(-1, mesh.dimension))
        if reference.ndim == 2:
            return lambda j: modes.values[j - 1][nodes] @ table.T
        table = table.reshape(*reference.shape[:2], nodes.shape[1])
        return lambda j: np.einsum("cn,cqn->cq", modes.values[j - 1][nodes], table)

    nodal = modes.at == "nodes"
    return CellFunction("field", mesh, bind, True, not nodal, nodal, array=modes)


def _points(mesh: MeshData, cells: Ints, reference: Floats) -> Floats:
    """Return the images of reference points in cells, as (3, cells · points)."""
    if reference.ndim == 2:
        return map_points(mesh, reference, cells)
    x = np.zeros((3, reference.shape[0] * reference.shape[1]))
    x[: mesh.dimension] = placed(mesh, cells, reference).reshape(-1, mesh.dimension).T
    return x


def _owners(function: Piecewise, mesh: MeshData) -> Ints:
    """Return the number of each cell's formula."""
    rest = len(function.regions)
    owner = np.full(len(mesh.cells), rest, dtype=np.int32)
    for number, (tag, formula) in enumerate(function.regions):
        cells = region_cells(mesh, tag, function.key)
        for other in np.unique(owner[cells]):
            if other != rest and function.regions[other][1] is not formula:
                raise InputError(
                    f"{function.key}: the regions '{function.regions[other][0]}' and '{tag}' "
                    "share cells, so their value is ambiguous. Name only one of them."
                )
        owner[cells] = number
    if function.rest is None and (bare := owner == rest).any():
        names = {number: name for name, number in mesh.region_names.items()}
        left = [str(names.get(n, n)) for n, cells in mesh.regions.items() if bare[cells].any()]
        raise InputError(
            f"{function.key}: has no value on {bare.sum():,} cells"
            f"{', in the regions ' + ', '.join(left) if left else ''}. "
            "Name their regions too, or give a value for the rest."
        )
    return owner


def _check_dimension(formula: Formula, dimension: int) -> None:
    if formula.dimensions > dimension:
        raise InputError(
            f"{formula.key}: uses x{formula.dimensions}, but the domain has {dimension} "
            f"dimension{'s' if dimension > 1 else ''}. Remove it, or change the domain."
        )


def _refuse(key: str, values: Floats, x: Floats, j: int) -> NoReturn:
    bad = int(np.argmax(np.where(np.isnan(values), np.inf, np.abs(values))))
    what = "NaN" if np.isnan(values[bad]) else "infinite"
    raise InputError(
        f"{key}: is {what} at {in_brackets(x[:, bad])}{f' for j = {j}' if j else ''}. "
        "Look for a division by zero, or a root or logarithm of a negative number; "
        "where(test, a, b) can leave such points out."
    )
