"""The arguments that stand for a case when the user brings a function of the parameters."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from puq_hpc.case import limits
from puq_hpc.case.keys import KEYS
from puq_hpc.case.paths import anchored
from puq_hpc.case.readers.settings import read_rule
from puq_hpc.case.tables import Table
from puq_hpc.case.values import Scope
from puq_hpc.fields.laws import LAWS, LOGNORMAL
from puq_hpc.problem import ParameterLaw
from puq_hpc.rules.construction import check_rule
from puq_hpc.rules.spec import RuleSpec
from puq_hpc.rules.weights import checked_sequence
from puq_hpc.support.errors import about
from puq_hpc.support.types import Floats

_MODELS = {**LAWS, "normal": LOGNORMAL}  # the function gets Θ, and makes of it what it will


@dataclass(frozen=True, eq=False)
class FunctionCase:
    """The validated arguments of `puq_hpc.estimate`."""

    function: Callable[[Floats], ArrayLike]
    sizes: Floats
    names: tuple[str, ...]
    law: ParameterLaw
    rule: RuleSpec
    resolved: Mapping[str, Any]  # fit for JSON; without the function


def function_case(
    function: Callable[[Floats], ArrayLike],
    sizes: ArrayLike,
    names: Sequence[str],
    model: str,
    rule: Mapping[str, Any],
) -> FunctionCase:
    """Return the arguments as a record, or refuse them."""
    scope = Scope("estimate")
    if not callable(function):
        raise scope.error("function", "must be callable, with one array of parameters.")
    listed = (names,) if isinstance(names, str) else tuple(names)
    if not listed or len({name for name in listed if isinstance(name, str)}) < len(listed):
        raise scope.error("names", "must be distinct texts, one for each value of the function.")
    if not isinstance(model, str) or model not in _MODELS:
        raise scope.error("model", f"is {model!r}. Give {' or '.join(map(repr, _MODELS))}.")
    law = _MODELS[model]
    checked = np.array(checked_sequence(sizes, "sizes"))
    if len(checked) > limits.TERMS:
        raise scope.error("sizes", f"has over {limits.TERMS:,} entries. Leave the smallest out.")
    table = Table(rule, "rule", KEYS["rule"], scope)
    if "file" in table:
        table.values["file"] = anchored(table.values["file"], Path())
    spec = read_rule(table, law)
    with about(scope.name):
        check_rule(spec, law, len(checked))
    resolved: dict[str, Any] = {"sizes": checked.tolist(), "names": listed, "model": law.name}
    resolved["rule"] = table.resolved
    return FunctionCase(function, checked, listed, law, spec, resolved)
