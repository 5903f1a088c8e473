"""An expression as a list of steps, each of which is computed once from earlier ones."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from puq_hpc.expressions.operations import OPERATIONS, SMOOTH

PARAMETER_MARK = "$"  # stands before the name of a random parameter, in that of its variable
_POSITION = frozenset({"x1", "x2", "x3", "y1", "y2", "y3", "r"})


class Step(NamedTuple):
    """An operation on earlier steps; with no inputs, a variable or the "number" `value`."""

    name: str
    inputs: tuple[int, ...] = ()
    uses: frozenset[str] = frozenset()  # the variables that it depends on
    value: float = 0.0

    @property
    def spatial(self) -> bool:
        """Tell whether the step depends on position."""
        return not self.uses.isdisjoint(_POSITION)

    @property
    def parameters(self) -> list[str]:
        """Return the names of the random parameters that the step depends on."""
        return sorted(name[1:] for name in self.uses if name[0] == PARAMETER_MARK)


type Program = tuple[Step, ...]
"""The last step is the result."""


class Builder:
    """Collects steps, folding numbers and sharing repeated parts. Methods return a step's place."""

    def __init__(self) -> None:
        self.steps: list[Step] = []
        self._places: dict[tuple[str, tuple[int, ...], str], int] = {}

    def number(self, value: float) -> int:
        """Add a number."""
        return self._add(Step("number", value=float(value)))

    def variable(self, name: str) -> int:
        """Add a variable."""
        return self._add(Step(name, uses=frozenset({name})))

    def apply(self, name: str, *inputs: int) -> int:
        """Add an operation."""
        steps = [self.steps[place] for place in inputs]
        if not any(step.uses for step in steps):
            with np.errstate(all="ignore"):
                return self.number(OPERATIONS[name](*(step.value for step in steps)))
        if name == "pow" and steps[1] == Step("number", value=2.0):
            return self.apply("square", inputs[0])
        return self.operation(name, inputs)

    def operation(self, name: str, inputs: tuple[int, ...]) -> int:
        """Add an operation as it stands."""
        uses = frozenset[str]().union(*(self.steps[place].uses for place in inputs))
        return self._add(Step(name, inputs, uses))

    def include(self, program: Program) -> int:
        """Add a whole program."""
        places: list[int] = []
        for step in program:
            inputs = [places[i] for i in step.inputs]
            places.append(self.apply(step.name, *inputs) if inputs else self._add(step))
        return places[-1]

    def program(self, result: int) -> Program:
        """Return the steps that `result` needs."""
        needed = {result}
        for place in range(result, -1, -1):
            if place in needed:
                needed.update(self.steps[place].inputs)
        moved = {old: new for new, old in enumerate(sorted(needed))}
        kept = (self.steps[old] for old in moved)
        return tuple(step._replace(inputs=tuple(moved[i] for i in step.inputs)) for step in kept)

    def _add(self, step: Step) -> int:
        place = self._places.setdefault((step.name, step.inputs, step.value.hex()), len(self.steps))
        if place == len(self.steps):
            self.steps.append(step)
        return place


def combined(name: str, *inputs: Program | float) -> Program:
    """Return the program that applies an operation to programs and numbers."""
    builder = Builder()
    places = [builder.include(i) if isinstance(i, tuple) else builder.number(i) for i in inputs]
    return builder.program(builder.apply(name, *places))


def substituted(program: Program, values: Mapping[str, float]) -> Program:
    """Return the program with numbers in place of its random parameters."""
    builder = Builder()
    steps = (
        Step("number", value=float(values[step.name[1:]]))
        if step.name[0] == PARAMETER_MARK
        else step
        for step in program
    )
    return builder.program(builder.include(tuple(steps)))


def switches(program: Program) -> set[str]:
    """Return the parameters in which the result may jump or have a kink."""
    found = set[str]()
    for step in program:
        if step.inputs and step.name not in SMOOTH | {"pow", "sqrt"}:
            found.update((program[step.inputs[0]] if step.name == "where" else step).parameters)
    return found


def is_smooth(program: Program) -> bool:
    """Tell whether the result is known to have no jump or kink in position, for every j."""
    for step in program:
        if not step.inputs or not step.spatial or step.name in SMOOTH:
            continue
        first, last = program[step.inputs[0]], program[step.inputs[-1]]
        whole = last.name == "j" or (last.name == "number" and last.value.is_integer())
        if not (step.name in ("where", "pow") and not first.spatial) and not (
            step.name == "pow" and whole
        ):
            return False
    return True
