"""The columns of y: the field's modes, the domain's modes, then the named parameters."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from puq_hpc.fields.laws import LAWS, NORMAL, PERIODIC
from puq_hpc.problem import SUM, DomainMap, Parameter, ParameterLaw
from puq_hpc.support.types import Floats, Ints


@dataclass(frozen=True)
class Inputs:
    """All that is random in a problem."""

    field: ParameterLaw
    terms: int  # the field's modes
    shapes: int = 0  # the domain's modes
    named: tuple[tuple[str, ParameterLaw], ...] = ()
    series: bool = False  # the domain's modes are a family in j

    @classmethod
    def of(
        cls,
        law: ParameterLaw,
        terms: int,
        mapping: DomainMap | None,
        parameters: tuple[Parameter, ...],
    ) -> Self:
        """Return those of a field with that many modes, on this domain."""
        named = tuple((parameter.name, parameter.law) for parameter in parameters)
        shapes, series = (len(mapping.modes), mapping.series) if mapping else (0, False)
        return cls(law, terms, shapes, named, series)

    @property
    def others(self) -> int:
        """Return the number of columns after the field's."""
        return self.shapes + len(self.named)

    @property
    def count(self) -> int:
        """Return the number of columns."""
        return self.terms + self.others

    @property
    def names(self) -> tuple[str, ...]:
        """Return each column's name, such as "field.1", "domain.1" or "rain"."""
        counts = ("field", self.terms), ("domain", self.shapes)
        modes = (f"{table}.{j + 1}" for table, count in counts for j in range(count))
        return (*modes, *(name for name, _ in self.named))

    @cached_property
    def laws(self) -> tuple[ParameterLaw, ...]:
        """Return each column's law."""
        named = tuple(law for _, law in self.named)
        return (self.field,) * self.terms + (PERIODIC,) * self.shapes + named

    @cached_property
    def law(self) -> ParameterLaw:
        """Return the law that a rule must suit: that of the column which asks the most.

        A rule for normal parameters serves any, and one for uniform parameters periodic ones too.
        """
        if not self.others:
            return self.field
        link = self.field.link if self.terms else SUM
        wanted = all(law.bounded for law in self._columns), all(x.periodic for x in self._columns)
        alike = (x for x in (*LAWS.values(), NORMAL) if (x.bounded, x.periodic) == wanted)
        return replace(next(x for x in alike if x.link == link), has_bound=False, stand_in=True)

    def theta(self, y: Floats) -> Floats:
        """Return Θ for rows of y, which may lack their last columns."""
        if not self.others:
            return self.field.theta(y)
        thetas = np.empty_like(y, dtype=float)
        for law, columns in self._columns.items():
            given = columns[columns < y.shape[1]]
            thetas[:, given] = law.theta(y[:, given])
        return thetas

    def typical(self, count: int) -> Floats:
        """Return typical rows of Θ, the same in every run."""
        return self.theta(np.random.default_rng(0).uniform(-0.5, 0.5, (self.count, count)).T)

    def with_others(self, modes: Ints) -> Ints:
        """Return the columns of these modes of the field, and of all that is not the field's."""
        return np.concatenate([modes, np.arange(self.terms, self.count)])

    @cached_property
    def _columns(self) -> dict[ParameterLaw, Ints]:
        columns: dict[ParameterLaw, list[int]] = {}
        for column, law in enumerate(self.laws):
            columns.setdefault(law, []).append(column)
        return {law: np.array(own) for law, own in columns.items()}
