"""A problem on the unmapped mesh that resembles a mapped one with its inputs at their centre.

It has the same boundary parts, matrix pattern and features within cells, which is all that is
taken from it. It leaves out how the map distorts the cells.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache, partial
from typing import TYPE_CHECKING

import numpy as np

from puq_hpc.expressions.formulas import random_formula
from puq_hpc.expressions.programs import Builder, Program, combined
from puq_hpc.problem import Condition, Formula, Integral, Piecewise, Robin, Vector
from puq_hpc.support.types import Floats

if TYPE_CHECKING:
    from puq_hpc.pde.fem.discrete import Problem


def stand_in(problem: "Problem", scale: float) -> "Problem":
    """Return the problem with its data at the images of the mesh's points, under `domain.map`.

    If that only multiplies lengths by `scale`, u is the same, and so are the integrals.
    """
    if not problem.mapping or not (position := problem.mapping.position):
        return problem

    centre = {parameter.name: parameter.centre for parameter in problem.parameters}

    @cache
    def at(given: Formula, power: int) -> Formula:
        return _composed(given, position, scale**power, centre)

    def regions(function: Piecewise, power: int) -> Piecewise:
        parts = tuple((tag, at(given, power)) for tag, given in function.regions)
        return Piecewise(function.key, parts, function.rest and at(function.rest, power))

    equation, d = problem.equation, problem.mesh.dimension
    equation = replace(
        equation,
        source=regions(equation.source, 2),
        reaction=equation.reaction and regions(equation.reaction, 2),
        dirichlet=equation.dirichlet
        and tuple(Condition(c.patch, at(c.value, 0)) for c in equation.dirichlet),
        neumann=tuple(Condition(c.patch, at(c.value, 1)) for c in equation.neumann),
        robin=tuple(Robin(c.patch, at(c.transfer, 1), at(c.value, 0)) for c in equation.robin),
    )
    quantities = {
        name: Integral(regions(item.weight, d)) if isinstance(item, Integral) else item
        for name, item in problem.quantities.items()
    }
    return replace(problem, equation=equation, quantities=quantities)


def _composed(
    given: Formula, position: Vector, factor: float, centre: Mapping[str, float]
) -> Formula:
    outer, inner = given.random or given.program, [p.random or p.program or () for p in position]
    if not outer or (outer[-1].spatial and not all(inner)):
        return Formula(given.key, partial(_bind, given, position, factor))
    program = _substituted(outer, inner)
    return random_formula(
        combined("*", program, factor) if factor != 1 else program, given.key, centre
    )


def _substituted(program: Program, position: list[Program]) -> Program:
    builder, places = Builder(), list[int]()
    for step in program:
        if step.inputs:
            places.append(builder.apply(step.name, *(places[i] for i in step.inputs)))
        else:
            places.append(
                builder.include(position[int(step.name[1]) - 1] if step.spatial else (step,))
            )
    return builder.program(places[-1])


def _bind(
    given: Formula, position: Vector, factor: float, x: Floats
) -> Callable[[int], Floats | float]:
    moved = np.zeros(x.shape)
    for axis, part in zip(moved, position, strict=False):
        axis[:] = part.bind(x)(0)
    values = given.bind(moved)
    return lambda j: factor * values(j)
