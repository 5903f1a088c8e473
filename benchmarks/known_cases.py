"""A case with its known answer, and a short way to write one."""

from collections.abc import Callable
from dataclasses import dataclass

ONE, ENDS = {"integral": "1"}, {"left": "0", "right": "0"}
FED = {"source": "0", "dirichlet": {"left": "0"}, "neumann": {"right": "1"}}  # so a u′ = 1
END = {"point": [1.0]}


@dataclass(frozen=True)
class Known:
    name: str
    case: dict
    answer: Callable[[], list[float]]
    tolerances: tuple[float, ...]
    absolute: bool = False
    small: bool = False  # whether it has a feature that may be smaller than a cell


def make(domain, model, mean, modes, source, quantities, terms=None, **pde):
    if isinstance(domain, tuple):
        domain = dict(zip(("shape", "cells", "degree", "cell"), domain, strict=False))
    field = {"model": model, "mean": mean, "modes": modes} | ({"terms": terms} if terms else {})
    named = {f"q{i}": quantity for i, quantity in enumerate(quantities)}
    return {"domain": domain, "field": field, "pde": {"source": source, **pde}, "quantities": named}
