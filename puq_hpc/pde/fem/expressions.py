"""The expressions in a problem's records, wherever they stand."""

from collections.abc import Iterator, Mapping
from dataclasses import is_dataclass, replace
from typing import Any

from puq_hpc.expressions.formulas import program_formula
from puq_hpc.expressions.programs import substituted
from puq_hpc.expressions.separation import separated
from puq_hpc.problem import Formula


def formulas_in(record: object) -> Iterator[Formula]:
    """Yield the formulas in records, and in tuples and tables of them; a family's only once."""
    if isinstance(record, Formula):
        yield record
    for part in {id(part): part for part in _parts(record)}.values():
        yield from formulas_in(part)


def is_random(record: object) -> bool:
    """Tell whether a parameter stands anywhere in a record."""
    return any(function.random for function in formulas_in(record))


def separates(function: Formula) -> bool:
    """Tell whether a formula is a sum of functions of the parameters times those of position."""
    return not function.random or separated(function.random) is not None


def with_values(record: Any, values: Mapping[str, float]) -> Any:
    """Return a record with numbers in place of its parameters. A family stays one object."""
    if not is_random(record):
        return record
    if isinstance(record, Formula) and record.random:
        return program_formula(substituted(record.random, values), record.key)
    parts = _parts(record)
    done = {name: with_values(part, values) for name, part in {id(p): p for p in parts}.items()}
    new = [done[id(part)] for part in parts]
    if isinstance(record, tuple):
        return tuple(new)
    if isinstance(record, Mapping):
        return dict(zip(record, new, strict=True))
    return replace(record, **dict(zip(vars(record), new, strict=True)))


def _parts(record: object) -> list[Any]:
    if isinstance(record, Mapping):
        return list(record.values())
    if is_dataclass(record) and not isinstance(record, Formula):
        return list(vars(record).values())
    return list(record) if isinstance(record, tuple) else []
